"""Three sections through an image."""

import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.errors import InputError
from emitomo._core.image import Image

from .figures import save_figure

# With indices along left, anterior and superior: the axis that is cut, and the two that remain.
_SECTIONS = (("Transverse", 2, 0, 1), ("Coronal", 1, 0, 2), ("Sagittal", 0, 1, 2))
_DIRECTIONS = (("right", "left"), ("posterior", "anterior"), ("inferior", "superior"))


def show(image: Image, path: str | os.PathLike[str] | None = None, *, mip: bool = False) -> Figure:
    """Draw three sections, as radiologists view them, and save the figure if `path` is given.

    The sections cross where the smoothed image is highest. With `mip`, each shows the maximum
    along the line of sight instead.
    """
    from scipy.ndimage import uniform_filter

    if not isinstance(image, Image):
        raise InputError(f"image must be an Image, not {type(image).__name__}")
    turned = image.reoriented("LAS")
    data, grid = np.nan_to_num(turned.data, posinf=0, neginf=0), turned.grid
    middle, voxel = grid.centre_mm, np.array(grid.voxel_mm)
    low, high = (middle + sign * voxel * grid.shape / 2 for sign in (-1, 1))
    smooth = uniform_filter(data, 3)
    hottest = np.argwhere(smooth >= smooth.max() - 1e-3 * np.ptp(smooth))
    crossing = hottest[np.abs(hottest - hottest.mean(axis=0)).sum(axis=1).argmin()]
    planes = [data.max(cut) if mip else data.take(crossing[cut], cut) for _, cut, *_ in _SECTIONS]

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, 3)
    top = max(plane.max() for plane in planes)
    for panel, plane, (name, cut, across, up) in zip(panels, planes, _SECTIONS, strict=True):
        extent = (low[across], high[across], low[up], high[up])
        drawn = panel.imshow(
            plane.T, "inferno", origin="lower", extent=extent, vmin=min(top, 0), vmax=top or 1
        )
        place = low[cut] + (crossing[cut] + 0.5) * voxel[cut]
        where = f"{abs(place):.1f} mm {_DIRECTIONS[cut][int(place > 0)]}"
        panel.set_title(f"{name}, {'maximum' if mip else where}")
        panel.set_xlabel("{} \u2190 mm \u2192 {}".format(*_DIRECTIONS[across]))
        panel.set_ylabel("{} \u2190 mm \u2192 {}".format(*_DIRECTIONS[up]))
    figure.colorbar(drawn, ax=panels, shrink=0.85).set_label(image.unit, parse_math=False)
    if path is not None:
        save_figure(figure, Path(path))
    return figure
