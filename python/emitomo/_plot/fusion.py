"""An image of activity over its CT."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from emitomo._core.image import Image

from .planes import AXES, CUTS, draw_plane, place_of

_CT_WINDOW_HU = (-700, 700)
_OPAQUE_ABOVE = 0.25  # of the colours' range


def over_ct(image: Image, ct: Image, *, through_mm: Sequence[float]) -> Figure:
    """Three sections through a point, towards left, posterior and inferior, and the maximum."""
    ct = ct.reoriented(AXES)
    grid, data = ct.grid, image.resampled(ct.grid).data
    point = np.multiply(through_mm, -1)
    crossing = np.rint(np.linalg.solve(grid.affine, [*point, 1])).astype(int)
    top = float(np.percentile(data, 99.97))
    figure = Figure(figsize=(14, 5.6), layout="constrained")
    *panels, last = figure.subplots(1, 4)
    low, high = _CT_WINDOW_HU
    for panel, (cut, name) in zip(panels, CUTS.items(), strict=True):
        anatomy, plane = (each.take(crossing[cut], cut) for each in (ct.data, data))
        draw_plane(panel, anatomy, grid, cut, cmap="gray", vmin=low, vmax=high)
        alpha = 0.85 * np.clip(plane.T / (_OPAQUE_ABOVE * top), 0, 1)
        draw_plane(panel, plane, grid, cut, cmap="inferno", vmin=0, vmax=top, alpha=alpha)
        panel.set_title(f"{name}, {place_of(grid, cut, crossing[cut])}")
    drawn = draw_plane(last, data.max(axis=1), grid, 1, cmap="inferno", vmin=0, vmax=top)
    last.set_title("Coronal, maximum")
    figure.colorbar(drawn, ax=last, shrink=0.7).set_label(image.unit, parse_math=False)
    return figure
