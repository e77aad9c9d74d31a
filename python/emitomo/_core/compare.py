"""How alike two images are."""

from dataclasses import dataclass

import numpy as np

from .arrays import Doubles
from .assignment import immutable
from .errors import InputError, warn
from .image import Image

# The paper's error divides by each voxel's value, so it means nothing in empty space.
_SIGNIFICANT_FRACTION = 1e-3


@immutable
@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Measures of an image against a reference. One that is undefined for them is None."""

    identical: bool
    correlation: float | None
    smoothed_correlation: float | None
    """With both images smoothed by a Gaussian of sigma = 1 voxel."""
    total_ratio: float | None
    """The image's sum over the reference's."""
    rms_error_percent: float | None
    """The norm of the difference, over the norm of the reference."""
    max_relative_error_percent: float | None
    """Among voxels where the reference is above 0.1% of its maximum."""


def compare(image: Image, reference: Image) -> Comparison:
    """Compare two images at the same places in the patient, on the reference's grid."""
    from scipy.ndimage import gaussian_filter

    for name, each in (("image", image), ("reference", reference)):
        if not np.isfinite(each.data).all():
            raise InputError(f"the {name} holds NaN or infinite values")
    if (
        image.grid != reference.grid
        and image.reoriented(reference.grid.axes).grid != reference.grid
    ):
        warn("the grids differ, so the image is interpolated onto the reference's")
    ours = image.resampled(reference.grid).data.astype(np.float64)
    theirs = reference.data.astype(np.float64)
    difference = np.abs(ours - theirs)
    significant = theirs > _SIGNIFICANT_FRACTION * np.abs(theirs).max()
    relative = difference[significant] / theirs[significant]
    return Comparison(
        identical=not difference.any(),
        correlation=_correlation(ours, theirs),
        smoothed_correlation=_correlation(gaussian_filter(ours, 1), gaussian_filter(theirs, 1)),
        total_ratio=_ratio(ours.sum(), theirs.sum()),
        rms_error_percent=_ratio(100 * np.linalg.norm(difference), np.linalg.norm(theirs)),
        max_relative_error_percent=100 * float(relative.max()) if relative.size else None,
    )


def _ratio(above: float | np.floating, below: float | np.floating) -> float | None:
    return float(above / below) if below else None


def _correlation(a: Doubles, b: Doubles) -> float | None:
    return float(np.corrcoef(a.ravel(), b.ravel())[0, 1]) if np.ptp(a) and np.ptp(b) else None
