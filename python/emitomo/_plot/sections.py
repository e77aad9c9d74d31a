"""Three sections through an image."""

import os
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.errors import InputError
from emitomo._core.image import Image

from .figures import save_figure
from .planes import AXES, CUTS, draw_plane, place_of


def show(image: Image, path: str | os.PathLike[str] | None = None, *, mip: bool = False) -> Figure:
    """Draw three sections, as radiologists view them, and save the figure if `path` is given.

    The sections cross where the smoothed image is highest. With `mip`, each shows the maximum
    along the line of sight instead.
    """
    from scipy.ndimage import uniform_filter

    if not isinstance(image, Image):
        raise InputError(f"image must be an Image, not {type(image).__name__}")
    turned = image.reoriented(AXES)
    data, grid = np.nan_to_num(turned.data, posinf=0, neginf=0), turned.grid
    smooth = uniform_filter(data, 3)
    hottest = np.argwhere(smooth >= smooth.max() - 1e-3 * np.ptp(smooth))
    crossing = hottest[np.abs(hottest - hottest.mean(axis=0)).sum(axis=1).argmin()]
    planes = [data.max(cut) if mip else data.take(crossing[cut], cut) for cut in CUTS]

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, 3)
    top = max(plane.max() for plane in planes)
    for panel, plane, (cut, name) in zip(panels, planes, CUTS.items(), strict=True):
        drawn = draw_plane(panel, plane, grid, cut, cmap="inferno", vmin=min(top, 0), vmax=top or 1)
        panel.set_title(f"{name}, {'maximum' if mip else place_of(grid, cut, crossing[cut])}")
    figure.colorbar(drawn, ax=panels, shrink=0.85).set_label(image.unit, parse_math=False)
    if path is not None:
        save_figure(figure, Path(path))
    return figure
