"""One plane of an image, as radiologists view it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from emitomo._core.grid import Grid

AXES = "LAS"  # of the arrays that are drawn
CUTS = {2: "Transverse", 1: "Coronal", 0: "Sagittal"}
_DIRECTIONS = (("right", "left"), ("posterior", "anterior"), ("inferior", "superior"))


def draw_plane(panel: Axes, plane: Any, grid: Grid, cut: int, **style: Any) -> AxesImage:
    """`plane` is the array without the axis `cut`, and may have colours along a last axis."""
    across, up = (axis for axis in range(3) if axis != cut)
    edges = grid.centre_mm + np.outer([-0.5, 0.5], np.multiply(grid.voxel_mm, grid.shape))
    edges[:, 0] *= -1  # the ticks are patient coordinates, which grow to the right
    panel.set_xlabel("{} \u2190 mm \u2192 {}".format(*_DIRECTIONS[across]))
    panel.set_ylabel("{} \u2190 mm \u2192 {}".format(*_DIRECTIONS[up]))
    extent: Any = (*edges[:, across], *edges[:, up])
    return panel.imshow(plane.swapaxes(0, 1), origin="lower", extent=extent, **style)


def mark_sides(panel: Axes, cut: int, *, known: bool) -> None:
    """R and L on a drawn plane. A sagittal one has neither."""
    if not cut:
        return
    box = {"facecolor": "black", "edgecolor": "none", "pad": 1.5}
    for x, letter, side in ((0.02, "R", "left"), (0.98, "L", "right")):
        place = {"transform": panel.transAxes, "ha": side, "va": "top"}
        panel.text(x, 0.98, letter if known else "?", color="white", bbox=box, **place)  # type: ignore[arg-type]
    if not known:
        panel.set_xlabel("mm; left and right unknown")


def place_of(grid: Grid, cut: int, index: int, *, known: bool = True) -> str:
    place = grid.centre_mm[cut] + (index - (grid.shape[cut] - 1) / 2) * grid.voxel_mm[cut]
    if not (cut or known):
        return f"{abs(place):.1f} mm from the middle"
    return f"{abs(place):.1f} mm {_DIRECTIONS[cut][int(place > 0)]}"
