"""A made-up brain, with a folded cortex, deep nuclei, ventricles and a cerebellum."""

from typing import Any

import numpy as np
from scipy import ndimage

from emitomo._core.grid import Grid
from emitomo._core.image import Image

GRID = Grid.centred((80, 100, 72), 2.0, axes="RAS", centre_mm=(0, -16, 8))


def blob(centre_mm: Any, radii_mm: Any, grid: Grid = GRID) -> Any:
    """The distance from a centre, in units of an ellipsoid's radii."""
    parts = zip(grid.coordinates("RAS"), centre_mm, radii_mm, strict=True)
    return np.sqrt(sum(((along - middle) / radius) ** 2 for along, middle, radius in parts))


def tissues() -> tuple[Image, Image]:
    """The shares of grey matter and of white matter. The two halves differ."""
    x, y, z = GRID.coordinates()
    field = ndimage.gaussian_filter(np.random.default_rng(4).normal(size=GRID.shape), 3.2)
    folds = np.abs(field / field.std())
    cerebrum = (blob((0, -16, 16), (62 - 0.06 * y, 80, 54)) < 1) & (z > -12 + 0.1 * np.abs(y + 5))
    for side in (-1, 1):
        cerebrum |= blob((41 * side, -14, -12), (19, 42, 19)) < 1
    cerebellum = (blob((0, -60, -27), (45, 26, 19)) < 1) & ~cerebrum
    depth = 2 * ndimage.distance_transform_edt(cerebrum)
    grey = cerebrum & ((depth < 6) | (folds < 0.5 * (1 - depth / 30)) | ((abs(x) < 5) & (z > 30)))
    fluid = (abs(x) < 1.5) & (z > 32)
    for side in (-1, 1):
        for centre, radii in (((10, -18, 6), (8, 13, 8)), ((24, 4, 2), (7, 14, 10))):
            grey |= blob(np.multiply(centre, (side, 1, 1)), radii) < 1
        fluid = fluid | (blob((11 * side, -10 - 2 * side, 21), (6 + side, 32, 6)) < 1)
    grey = (grey | (cerebellum & (folds < 1.1))) & ~fluid
    white = (cerebrum | cerebellum | (blob((0, -26, -26), (10, 11, 26)) < 1)) & ~grey & ~fluid
    return Image(grey, GRID), Image(white, GRID)
