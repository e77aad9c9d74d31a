"""Fitting the blur of parallel holes to pictures of a point or a line at several distances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr, xlogy

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Floats
from emitomo._core.assignment import immutable
from emitomo._core.errors import InputError, warn

from .camera import ParallelHoleCollimator

_MOST_TAILS = 3
_GOOD_MISFIT, _POOR_MISFIT, _WORTH_A_TAIL = 0.01, 0.05, 0.8
_LINE_ASPECT = 3  # a source so much longer than it is wide is a line
_FLOOR = 1e-4  # of the counts, spread evenly, so that a stray one does not steer the fit
_RINGS = 60


@immutable
@dataclass(frozen=True)
class PsfFit:
    """The point-spread function that `fit_psf` has fitted.

    Attributes:
        collimator: A `ParallelHoleCollimator` with the fitted blur, and no size of holes.
        distances_mm: The distance of the source in each picture, in mm.
        fwhm_mm: The model's full width at half maximum at each of those distances, in mm.
        misfit: For each picture, how far the model is from it. This is the largest difference, over
            all radii, in the share of the counts that lie within that radius of the source.

    Example:
        >>> fit = emitomo.fit_psf(["near.npy", "far.npy"], [50, 150], pixel_mm=2)
        >>> [round(width) for width in fit.fwhm_mm]
        [7, 12]
    """

    collimator: ParallelHoleCollimator
    distances_mm: tuple[float, ...]
    fwhm_mm: tuple[float, ...]
    misfit: tuple[float, ...]


class _Picture:
    """`offsets_mm` are the pixels' from the source: along both axes, or only across a line."""

    def __init__(self, counts: Floats, pixel_mm: Doubles, distance_mm: float) -> None:
        self.distance_mm = distance_mm
        values = np.maximum(counts, 0).astype(float)
        sides = np.array([_bright(values.sum(axis=axis)).size for axis in (0, 1)]) * pixel_mm
        if sides[0] > _LINE_ASPECT * sides[1]:
            values, pixel_mm, sides = values.T, pixel_mm[::-1], sides[::-1]
        self.is_line = bool(sides[1] > _LINE_ASPECT * sides[0])
        self.sigma_mm = float(sides.min()) / FWHM_PER_SIGMA
        columns, rows = (np.arange(float(count)) for count in values.shape[::-1])
        if self.is_line:  # its middle half, which may be a little tilted
            along = _bright(values.sum(axis=1))
            quarter = len(along) // 4
            along = along[quarter : len(along) - quarter]
            values = values[along]
            path = np.polynomial.Polynomial.fit(along, [_centre(row) for row in values], 1)
            offsets = [columns - path(along)[:, None]]
        else:
            x, z = _centre(values.sum(axis=0)), _centre(values.sum(axis=1))
            offsets = [(columns - x)[None], (rows - z)[:, None]]
        self.shares, self.pixel_mm = values / values.sum(), pixel_mm[: len(offsets)]
        self.offsets_mm = [each * mm for each, mm in zip(offsets, self.pixel_mm, strict=True)]

    def model(self, gaussians: Doubles) -> Doubles:
        """From rows of (share, slope, intercept), with a sum of 1."""
        total = np.zeros_like(self.shares)
        for share, slope, intercept in gaussians:
            sigma, term = slope * self.distance_mm + intercept, share
            for offsets, pixel in zip(self.offsets_mm, self.pixel_mm, strict=True):
                near = pixel / 2 - np.abs(offsets)
                term = term * (ndtr(near / sigma) - ndtr((near - pixel) / sigma))
            total += term
        return total / total.sum()

    def deviances(self, gaussians: Doubles) -> Doubles:
        """Their squares add up to Poisson's deviance, which gives the faint tails their weight."""
        model, data = self.model(gaussians) + _FLOOR / self.shares.size, self.shares
        deviance = 2 * (xlogy(data, data / model) - data + model)
        return (np.sign(data - model) * np.sqrt(np.maximum(deviance, 0))).ravel()

    def misfit(self, gaussians: Doubles) -> float:
        radii = np.sqrt(sum(each**2 for each in self.offsets_mm))
        rings = np.geomspace(self.pixel_mm.max(), radii.max() + self.pixel_mm.max(), _RINGS)
        excess = self.model(gaussians) - self.shares
        by_ring = np.bincount(rings.searchsorted(radii.ravel()), excess.ravel())
        return float(np.abs(by_ring.cumsum()).max())


def _bright(profile: Doubles) -> Any:
    """The places that are over half way from the lowest value to the highest."""
    return np.flatnonzero(profile >= (profile.max() + profile.min()) / 2)


def _centre(profile: Doubles) -> float:
    """The centroid under a bell that follows it, which neither tails nor noise can pull aside."""
    places, bright = np.arange(len(profile)), _bright(profile)
    centre, sigma = float(np.median(bright)), max(len(bright), 2)
    for _ in range(8):
        weights = profile * np.exp(-0.5 * ((places - centre) / sigma) ** 2)
        centre = float((weights * places).sum() / weights.sum()) if weights.any() else centre
    return centre


def fit_gaussians(
    pictures: Sequence[Floats], distances_mm: Doubles, pixels_mm: Sequence[Doubles]
) -> PsfFit:
    """A core, and as many tails as help. Each sigma is a straight line against distance."""
    if len(set(distances_mm.tolist())) < 2:
        raise InputError("a point-spread function needs pictures at two distances or more")
    for number, picture in enumerate(pictures, 1):
        if min(picture.shape) < 5 or not picture.max() > max(picture.min(), 0):
            raise InputError(f"picture {number} of the point-spread function shows no source")
    seen = [_Picture(*each) for each in zip(pictures, pixels_mm, distances_mm, strict=True)]
    sigma, distance = np.mean([each.sigma_mm for each in seen]), distances_mm.mean()
    best = _refined(seen, np.array([[1, sigma / distance / 2, sigma / 2]]))
    while len(best) <= _MOST_TAILS and (worst := _worst(seen, best)) > _GOOD_MISFIT:
        wider = [0.2, *(3 * best[-1, 1:])]
        trial = _refined(seen, np.vstack([best[0] * [1, 0.8, 0.8], *best[1:], wider]))
        if _worst(seen, trial) > _WORTH_A_TAIL * worst:
            break
        best = trial

    (_, slope, intercept), *tails = ([float(f"{x:.4g}") for x in row] for row in best)
    _review(seen, best)
    return PsfFit(
        ParallelHoleCollimator(
            blur_slope=slope,
            blur_intercept_mm=intercept,
            blur_tails=tuple((share, slope, mm) for share, slope, mm in tails),
        ),
        tuple(distances_mm.tolist()),
        tuple(round(_fwhm_mm(best, each), 3) for each in seen),
        tuple(round(each.misfit(best), 4) for each in seen),
    )


def _worst(seen: list[_Picture], gaussians: Doubles) -> float:
    """Of the mean misfit at each distance."""
    misfits = np.array([each.misfit(gaussians) for each in seen])
    distances = np.array([each.distance_mm for each in seen])
    return max(float(misfits[distances == each].mean()) for each in set(distances.tolist()))


def _refined(seen: list[_Picture], start: Doubles) -> Doubles:
    """The narrowest comes first, and has a share of 1."""

    def gaussians(unknowns: Doubles) -> Doubles:
        return np.append(1, unknowns).reshape(-1, 3)

    def residuals(unknowns: Doubles) -> Doubles:
        return np.concatenate([each.deviances(gaussians(unknowns)) for each in seen])

    low, high = (np.tile(each, len(start))[1:] for each in ([1e-4, 0, 1e-3], [100, 2, 500]))
    first = start.ravel()[1:].clip(low + 1e-4, high - 1e-4)
    found = least_squares(
        residuals, first, bounds=(low, high), x_scale="jac", ftol=1e-5, max_nfev=60
    )
    rows = gaussians(found.x)
    rows = rows[np.argsort(rows[:, 1] * np.mean([each.distance_mm for each in seen]) + rows[:, 2])]
    return rows / [rows[0, 0], 1, 1]


def _fwhm_mm(gaussians: Doubles, picture: _Picture) -> float:
    """Of the profile through the point, or across the line."""
    sigmas = gaussians[:, 1] * picture.distance_mm + gaussians[:, 2]
    radii = np.geomspace(sigmas.min() / 10, 2 * sigmas.max(), 2000)
    heights = gaussians[:, 0] / sigmas ** len(picture.offsets_mm)
    profile = (heights * np.exp(-0.5 * (radii[:, None] / sigmas) ** 2)).sum(axis=1)
    return 2 * float(np.interp(-heights.sum() / 2, -profile, radii))


def _review(seen: list[_Picture], gaussians: Doubles) -> None:
    near, far = (pick(seen, key=lambda each: each.distance_mm) for pick in (min, max))
    if far.sigma_mm < 0.8 * near.sigma_mm:
        warn("the point-spread function is narrower far away than near; check `distances_mm`")
    elif (worst := _worst(seen, gaussians)) > _POOR_MISFIT:
        warn(
            f"the fitted point-spread function misplaces {worst:.0%} of the counts at one "
            "distance; check `distances_mm`, and that each picture shows one small source"
        )
