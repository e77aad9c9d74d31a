"""How a line of voxels spreads over the detector's columns, and a point of it over the rows.

Each spread is a convolution of boxes: the pixel's, the voxel's, and maybe a third. With the
voxel's own box, an even activity leaves no ripple at any magnification.
"""

import math

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._kernels import MAX_SPLAT, PHASES

from ..voxel_driven import WIDEST_ALIGNED_SPACING, WIDEST_SPACING
from .sight import Sight

_STEPS = 32  # in a pixel, to which widths are rounded
_BOX_POINTS = (np.arange(8) - 3.5) / 8 * np.sqrt(64 / 63)  # with a box's variance
# A third box may be narrowed by so much, if that saves a column.
_SPARED = 0.35
_COARSE_ROWS = 0.55  # points that are further apart would leave stripes near the orbit's plane


def like_bilinear(spacing: Doubles, spread: Doubles, *, aligned: bool) -> tuple[Doubles, Doubles]:
    """The two boxes that give the variance of the voxel kernel's splats.

    `spacing` is in pixels, and `spread` is the variance that is there already.
    """
    parts = np.ceil(spacing / (WIDEST_ALIGNED_SPACING if aligned else WIDEST_SPACING))
    tent = np.maximum(np.sqrt(np.maximum(1 - 12 * spread, 0)), np.minimum(spacing, 1))
    third = np.sqrt(np.maximum(1 - (spacing / parts) ** 2 - 12 * spread, 0))
    return np.where(parts > 1, spacing, tent), np.where(parts > 1, third, 0)


def row_boxes(sight: Sight, spacing: Doubles, *, blur: bool) -> tuple[Doubles, Doubles]:
    """For points that are so many rows apart."""
    if not sight.is_pinhole and sight.lines.matrix is None:  # every sheet would ripple alike
        return spacing, np.where(blur | (np.abs(spacing - 1) < 1e-4), 0.0, 1.0)
    # One rule for all sheets, since a layer's blur allows for one.
    aligned = (blur or not sight.is_pinhole) and sight.centre_spacing > _COARSE_ROWS
    return like_bilinear(spacing, sight.lines.spread * spacing**2, aligned=aligned)


def splat_tables(second: Doubles, third: Doubles) -> tuple[Floats, Indices, Indices]:
    """Weights as [phase][tap] for boxes of these widths; where each starts, and its taps.

    A third box that is wider than a pixel becomes two with the same variance.
    """
    second = np.clip(second, 1 / _STEPS, MAX_SPLAT - 6)
    over = (second + third) % 1
    third = np.where((over < _SPARED) & (over < third) & (third <= 1), third - over, third)
    keys = np.rint(second * _STEPS) * (4 * _STEPS) + np.rint(third * _STEPS)
    distinct, which = np.unique(keys.astype(np.intp), return_inverse=True)
    tables = [_splat(*np.divide(divmod(key, 4 * _STEPS), _STEPS)) for key in distinct]
    taps = np.array([each.shape[1] for each in tables])
    starts = PHASES * (taps.cumsum() - taps)
    return np.concatenate(tables, axis=None).astype(np.float32), starts[which], taps[which]


def _splat(second: float, third: float) -> Doubles:
    fourth = min(math.sqrt(max(third**2 - 1, 0)), third / math.sqrt(2))
    third = math.sqrt(third**2 - fourth**2)
    taps = max(math.ceil(1 + second + third + fourth - 1.5 / _STEPS), 2)
    offsets = np.arange(PHASES)[:, None] / PHASES + (taps - 2) / 2 - np.arange(taps)
    points = np.add.outer(third * _BOX_POINTS, fourth * _BOX_POINTS if fourth else 0).ravel()
    places = offsets[..., None] + points
    overlaps = np.minimum(places + second / 2, 0.5) - np.maximum(places - second / 2, -0.5)
    weights = np.maximum(overlaps, 0).sum(axis=2)
    return weights / weights.sum(axis=1, keepdims=True)
