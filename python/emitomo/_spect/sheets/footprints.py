"""How a line of voxels spreads over the detector's columns, and a point of it over the rows.

Each spread is a convolution of boxes: the pixel's, the voxel's, and maybe a third. With the
voxel's own box, an even activity leaves no ripple at any magnification.
"""

import numpy as np

from emitomo._core.arrays import Doubles, Floats, Indices, Mask
from emitomo._kernels import MAX_SPLAT, PHASES

from ..voxel_driven import WIDEST_ALIGNED_SPACING, WIDEST_SPACING

_STEPS = 32  # in a pixel, to which widths are rounded
_THIRD_BOX = (np.arange(8) - 3.5) / 8 * np.sqrt(64 / 63)  # points with its variance
# A third box may be narrowed by so much, if that saves a column.
_SPARED = 0.35


def like_bilinear(
    spacing: Doubles, spread: Doubles, *, aligned: bool | Mask
) -> tuple[Doubles, Doubles]:
    """The two boxes that give the variance of the voxel kernel's splats.

    `spacing` is in pixels, and `spread` is the variance that is there already.
    """
    parts = np.ceil(spacing / np.where(aligned, WIDEST_ALIGNED_SPACING, WIDEST_SPACING))
    tent = np.maximum(np.sqrt(np.maximum(1 - 12 * spread, 0)), np.minimum(spacing, 1))
    third = np.sqrt(np.maximum(1 - (spacing / parts) ** 2 - 12 * spread, 0))
    return np.where(parts > 1, spacing, tent), np.where(parts > 1, third, 0)


def splat_tables(second: Doubles, third: Doubles) -> tuple[Floats, Indices, Indices]:
    """Weights as [phase][tap] for boxes of these widths; where each starts, and its taps."""
    second = np.clip(second, 1 / _STEPS, MAX_SPLAT - 3)
    over = (second + third) % 1
    third = np.where((over < _SPARED) & (over < third), third - over, third)
    keys = np.rint(second * _STEPS) * (4 * _STEPS) + np.rint(third * _STEPS)
    distinct, which = np.unique(keys.astype(np.intp), return_inverse=True)
    seconds, thirds = (each / _STEPS for each in np.divmod(distinct, 4 * _STEPS))
    taps = np.maximum(np.ceil(1 + seconds + thirds - 1.5 / _STEPS), 2).astype(np.intp)
    tables = []
    for count, box, other in zip(taps, seconds, thirds, strict=True):
        offsets = np.arange(PHASES)[:, None] / PHASES + (count - 2) / 2 - np.arange(count)
        places = offsets[..., None] + other * _THIRD_BOX
        overlaps = np.minimum(places + box / 2, 0.5) - np.maximum(places - box / 2, -0.5)
        weights = np.maximum(overlaps, 0).sum(axis=2)
        tables.append(weights / weights.sum(axis=1, keepdims=True))
    starts = PHASES * (taps.cumsum() - taps)
    return np.concatenate(tables, axis=None).astype(np.float32), starts[which], taps[which]
