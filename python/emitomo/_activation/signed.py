"""Contrast images, which unlike scans of activity have both signs and show no head."""

from collections.abc import Sequence

import numpy as np

from emitomo._core.image import Image

_BLOCK = 3  # voxels a side, over which the noise of filtered back-projection cancels
_LEAST_NET = 0.5


def are_signed(images: Sequence[Image]) -> bool:
    """Whether the negative values are more than a scan's noise would give."""
    shares = [share for each in images if (share := _net_share(each)) is not None]
    return bool(shares) and (min(shares) <= 0 or bool(np.median(shares) < _LEAST_NET))


def _net_share(image: Image) -> float | None:
    if image.data.min() >= 0:
        return 1.0
    sums = np.nan_to_num(image.data, posinf=0, neginf=0)
    for axis, side in enumerate(sums.shape):
        sums = np.add.reduceat(sums, np.arange(0, side, _BLOCK), axis, float)
    return float(sums.sum() / total) if (total := np.abs(sums).sum()) else None


def without_outer_zeros(image: Image) -> Image:
    """Programs write zeros beyond the subject's own mask, where there is no estimate."""
    from scipy.ndimage import binary_fill_holes

    held = np.nan_to_num(image.data) != 0
    if held.all() or not held.any():
        return image
    return Image(np.where(binary_fill_holes(held), image.data, np.nan), image.grid, unit=image.unit)
