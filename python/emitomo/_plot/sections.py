"""Sections through an image, alone or over its anatomy."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats, Indices, finite_numbers
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import SIDES_ASSUMED, Image

from .planes import AXES, CUTS, draw_plane, mark_sides, place_of

_CT_WINDOW_HU = (-700, 700)
_OPAQUE_ABOVE = 0.25  # of the colours' range
_MOST_ACROSS = 256  # voxels, beyond which an overlay gains nothing on the page


def sections(
    image: Image, *, mip: bool = False, anatomy: Image | None = None, at_mm: ArrayLike | None = None
) -> Figure:
    known = not image.record.get(SIDES_ASSUMED)
    turned = image.reoriented(AXES)
    turned = Image(np.nan_to_num(turned.data, posinf=0, neginf=0), turned.grid)
    point = _hottest_mm(turned) if at_mm is None else finite_numbers(at_mm, "at_mm", 3)
    if anatomy is not None and min(anatomy.grid.shape) == 1 < min(image.grid.shape):
        warn("the anatomy is a single slice; for a DICOM series, name its folder")
    grid = turned.grid if anatomy is None else _around(turned.grid, anatomy.reoriented(AXES).grid)
    data, crossing = turned.resampled(grid).data, _voxel_at(grid, point)
    planes = [data.max(cut) if mip else data.take(crossing[cut], cut) for cut in CUTS]
    low, top = min(plane.min() for plane in planes), max(plane.max() for plane in planes)
    scale = {"cmap": "inferno", "vmin": low if low < -0.2 * top else 0, "vmax": top or 1}
    under, grey = _underlay(anatomy, grid) if anatomy is not None else (None, {})

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, 3)
    for panel, plane, (cut, name) in zip(panels, planes, CUTS.items(), strict=True):
        drawn = draw_plane(panel, plane, grid, cut, **scale)
        if under is not None:
            drawn.set_alpha(0.75 * np.clip(plane.T / (_OPAQUE_ABOVE * (top or 1)), 0, 1))
            body = under.mean(cut) if mip else under.take(crossing[cut], cut)
            draw_plane(panel, body, grid, cut, cmap="gray", zorder=-1, **grey)
        mark_sides(panel, cut, known=known)
        place = "maximum" if mip else place_of(grid, cut, crossing[cut], known=known)
        panel.set_title(f"{name}, {place}")
    figure.colorbar(drawn, ax=panels, shrink=0.85).set_label(image.unit, parse_math=False)
    return figure


def _hottest_mm(image: Image) -> Any:
    from scipy.ndimage import uniform_filter

    smooth = uniform_filter(image.data, 3)
    hottest = np.argwhere(smooth >= smooth.max() - 1e-3 * np.ptp(smooth))
    voxel = hottest[np.abs(hottest - hottest.mean(axis=0)).sum(axis=1).argmin()]
    return (image.grid.affine @ [*voxel, 1])[:3]


def _voxel_at(grid: Grid, point_mm: Any) -> Indices:
    voxel = np.rint(np.linalg.solve(grid.affine, [*point_mm, 1])[:3]).astype(np.intp)
    if (np.abs(voxel - (np.array(grid.shape) - 1) / 2) > np.array(grid.shape) / 2 + 1).any():
        ends = (grid.affine @ np.transpose([[0, 0, 0, 1], [*np.subtract(grid.shape, 1), 1]]))[:3]
        spans = ", ".join(f"{min(each):.0f} to {max(each):.0f}" for each in ends)
        raise InputError(f"`at_mm` is outside the image, which spans {spans} mm")
    return voxel.clip(0, np.array(grid.shape) - 1)


def _around(*grids: Grid) -> Grid:
    """It holds both, so that a misplaced one is seen where it lies."""
    halves = [np.multiply(each.shape, each.voxel_mm) / 2 for each in grids]
    low = np.min([g.centre_mm - half for g, half in zip(grids, halves, strict=True)], axis=0)
    high = np.max([g.centre_mm + half for g, half in zip(grids, halves, strict=True)], axis=0)
    if (high - low >= 2 * np.sum(halves, axis=0)).any():
        warn("the image and its anatomy do not overlap")
    voxel = np.maximum(np.min([g.voxel_mm for g in grids], axis=0), (high - low) / _MOST_ACROSS)
    shape = np.ceil((high - low) / voxel - 1e-6).astype(int).tolist()
    return Grid.centred(shape, voxel.tolist(), axes=AXES, centre_mm=(low + high) / 2 * (-1, 1, 1))


def _underlay(anatomy: Image, grid: Grid) -> tuple[Floats, dict[str, float]]:
    """A CT gets its usual window, and any other image its own range."""
    values = np.nan_to_num(anatomy.data, posinf=0, neginf=0)
    is_ct = anatomy.unit == "HU" or values.min() < _CT_WINDOW_HU[0]
    low, high = _CT_WINDOW_HU if is_ct else (0, 1.3 * float(np.percentile(values, 99.9)) or 1)
    above = Image(np.maximum(values - low, 0), anatomy.grid).resampled(grid).data
    return above, {"vmin": 0, "vmax": high - low}
