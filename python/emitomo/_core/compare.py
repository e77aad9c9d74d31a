"""How alike two images are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Doubles, real_array
from .assignment import immutable
from .errors import InputError, warn
from .grid import Grid
from .image import ARBITRARY_UNIT, Image
from .units import becquerels_per_ml

# The paper's error divides by each voxel's value, so it means nothing in empty space.
_SIGNIFICANT_FRACTION = 1e-3
_PER_CM = {"1/cm": 1.0, "1/mm": 10.0}


@immutable
@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The measures that `compare` takes of an image against a reference.

    A measure that is undefined for the two images is None.

    Attributes:
        identical: Whether every voxel has the same value in both.
        correlation: The correlation coefficient of their voxels.
        smoothed_correlation: The same, after both are smoothed by a Gaussian with a sigma of one
            voxel.
        total_ratio: The sum of the image divided by that of the reference.
        rms_error_percent: The norm of the difference, as a percentage of the norm of the reference.
        max_relative_error_percent: The largest relative error in per cent, among the voxels where
            the reference is above 0.1% of its maximum.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> result = emitomo.compare(2 * image.data, image)
        >>> result.identical, round(result.total_ratio, 2)
        (False, 2.0)
    """

    identical: bool
    correlation: float | None
    smoothed_correlation: float | None
    total_ratio: float | None
    rms_error_percent: float | None
    max_relative_error_percent: float | None


def compare(image: Image | ArrayLike, reference: Image | ArrayLike) -> Comparison:
    """Measure how closely an image agrees with a reference.

    The two are compared at the same places in the patient, on the reference's grid and in its unit.

    Args:
        image: The image to judge. A plain array is taken to lie on the reference's grid.
        reference: The image to judge it against. A plain array is taken to lie on the image's grid.

    Returns:
        A `Comparison`, with correlations and errors.

    Example:
        >>> image = emitomo.read_image("image.nii.gz")
        >>> round(emitomo.compare(image.smoothed(20), image).total_ratio, 2)
        1.0
    """
    from scipy.ndimage import gaussian_filter

    image = _as_image(image, reference, "the image")
    reference = _as_image(reference, image, "the reference")
    for name, each in (("image", image), ("reference", reference)):
        if not np.isfinite(each.data).all():
            raise InputError(f"the {name} holds NaN or infinite values")
    if (
        image.grid != reference.grid
        and image.reoriented(reference.grid.axes).grid != reference.grid
    ):
        warn("the grids differ, so the image is interpolated onto the reference's")
    ours = image.resampled(reference.grid).data.astype(np.float64) * _scale(image, reference)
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


def _as_image(given: Image | ArrayLike, other: Image | ArrayLike, name: str) -> Image:
    if isinstance(given, Image):
        return given
    values = real_array(given, name)
    if values.ndim > 3:
        raise InputError(f"{name} must have at most three axes, not {values.ndim}")
    values = values.reshape(*values.shape, *[1] * (3 - values.ndim))
    grid = other.grid if isinstance(other, Image) else Grid.centred(values.shape, 1.0)
    if values.shape != grid.shape:
        raise InputError(f"{name} has the shape {values.shape}, and the other {grid.shape}")
    return Image(values, grid)


def _scale(image: Image, reference: Image) -> float:
    for size_of in (becquerels_per_ml, _PER_CM.get):
        if (own := size_of(image.unit)) and (wanted := size_of(reference.unit)):
            return own / wanted
    if len({image.unit, reference.unit} - {ARBITRARY_UNIT}) > 1:
        warn(
            f"the image is in {image.unit} and the reference in {reference.unit}; neither is scaled"
        )
    return 1.0


def _ratio(above: float | np.floating, below: float | np.floating) -> float | None:
    return float(above / below) if below else None


def _correlation(a: Doubles, b: Doubles) -> float | None:
    return float(np.corrcoef(a.ravel(), b.ravel())[0, 1]) if np.ptp(a) and np.ptp(b) else None
