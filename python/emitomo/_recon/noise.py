"""How noisy a scan is, and the subsets, the prior's weight and the tolerance that suit that."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Floats, Indices
from emitomo._core.errors import InputError
from emitomo._core.poisson import PoissonModel

from .penalty import Penalty
from .svrg import smoothed

MOST_SUBSETS = 12
# Up to so many subsets, each needs so many views, and so many counts through a voxel.
# Momentum amplifies the subsets' differences, and so the last few need far more.
_NEEDS_OF_SUBSETS = (8, 4, 10), (MOST_SUBSETS, 6, 250)
_SAMPLE_BINS = 2**17
# Differences between bins also see what the first image lacks, so a lattice is trusted within this.
_LATTICE_TRUST = 1 / 3, 10
# Fitted to keep the worst RMS errors low, and uniform regions within 2%; see docs/methods.md.
_STIFFNESS, _POWER_OF_SNR, _POWER_OF_DETAIL = 0.37, 1.2, -0.8
_DETAIL_VOXELS, _LEAST_DETAIL = 3.0, 1e-3
_HIGHEST_SNR = 30.0  # without noise, the model's own errors still need a prior
_CHANGE_BESIDE_NOISE, _LEAST_TOLERANCE, _MOST_TOLERANCE = 0.02, 0.001, 0.035


def lattice_step(counts: Floats) -> float | None:
    """The value of one count, if the data are whole numbers of something."""
    sample = counts.ravel()[:: max(1, counts.size // _SAMPLE_BINS) | 1]
    values = np.sort(np.append(sample if sample.any() else counts[counts > 0], 0)).astype(float)
    gaps = np.diff(values)
    gaps = gaps[gaps > 0]
    if not len(gaps) or values[-1] > 1e6 * gaps.min():
        return None
    step = float(gaps[gaps < 1.5 * gaps.min()].mean())
    steps = gaps[gaps < 9 * step] / step
    return step if np.abs(steps - np.rint(steps)).max() < 0.1 else None


def _one_count(model: PoissonModel) -> float | None:
    steps = model.division.of_all_shares(lattice_step(model.likelihood.counts))
    return min((each for each in steps if each), default=None)


def default_subsets(model: PoissonModel) -> int:
    """As many as leave each voxel enough counts in each."""
    likelihood, projector = model.likelihood, model.projector
    if not model.division.engine.by_views:
        return 1
    counts = likelihood.total / (_one_count(model) or 1e-30)
    through_a_voxel = 2 * counts / np.count_nonzero(projector.support) ** (2 / 3)
    count = 1
    for most, views, counts_through in _NEEDS_OF_SUBSETS:
        by_counts = max(2, through_a_voxel / counts_through)
        count = max(count, int(min(most, len(model.views) / views, by_counts)))
    while count > 1 and not all(likelihood.view_totals[v].any() for v in projector.subsets(count)):
        count //= 2
    return count


def _dispersion(counts: Floats, mean: Floats) -> float:
    """Variance over mean, from second differences of the residuals. Edges are trimmed away."""
    estimates = []
    for axis in (axis for axis, side in enumerate(counts.shape) if side >= 3):
        own, expected = (np.moveaxis(each, axis, -1) for each in (counts, mean))
        every = slice(None, None, max(1, counts.size // _SAMPLE_BINS) if counts.ndim > 1 else 1)
        own, expected = own[every].astype(float), expected[every]
        sums = own[..., :-2] + own[..., 1:-1] + own[..., 2:]
        ratios = np.diff(own - expected, 2)[sums > 0] ** 2 / (2 * sums[sums > 0])
        if len(ratios):
            middle = len(ratios) // 2  # np.median is slow to import
            usual = np.partition(ratios, middle)[middle] / 0.455  # the median of chi-squared
            estimates.append(ratios[ratios <= 9 * usual].mean() / 0.97)
    return float(min(estimates, default=0))


@dataclass(frozen=True)
class Noise:
    """Means over the activity of a first image."""

    count_value: float  # the variance of the data over their mean: 1 for plain counts
    information: float  # a voxel's value squared, times the likelihood's curvature there
    detail: float  # the share of the image's power that further smoothing takes away
    image: Floats  # smoothed

    @property
    def snr(self) -> float:
        """Of a voxel, if all others were known."""
        return math.sqrt(self.information / self.count_value)


def _random_signs(model: PoissonModel, shape: tuple[int, ...]) -> NDArray[np.int8]:
    """A share of the bins gets the signs that they have in the whole."""
    if (own := model.likelihood.own_bins) is not None:
        last = max(each or 0 for each in model.division.of_all_shares(int(own.max())))
        shape = *shape[:-1], int(last) + 1
    signs = np.random.default_rng(0).integers(2, size=shape, dtype=np.int8)
    return 2 * (signs if own is None else signs[..., own]) - 1


def measure_noise(model: PoissonModel, first: Floats, sensitivity: Floats, views: Indices) -> Noise:
    """From one subset, whose noise is imitated and back-projected."""
    likelihood, division, views = model.likelihood, model.division, np.sort(views)
    image = smoothed(model, first) * model.projector.support[division.planes]
    mean = likelihood.mean(division.project(image, views), views)
    counts, binned = likelihood.counts[views], likelihood.binned(views)

    variance = np.empty_like(mean)
    for kind in (binned, ~binned):  # the means of bins and of events have different units
        if kind.any():
            floor = 1e-3 * mean[kind].mean(dtype=float) or 1.0
            variance[kind] = np.maximum(mean[kind], np.float32(floor))
    noise = likelihood.gains(views)
    noise /= np.sqrt(variance)
    noise[~binned] *= np.sqrt(counts[~binned] / variance[~binned])
    noise *= _random_signs(model, noise.shape)
    back = division.empty()
    division.back_project(lambda own: noise[np.searchsorted(views, own)], views, back)
    back *= image
    information = _over_activity(model, back * back, image) * len(model.views) / len(views)

    step = _one_count(model) if binned.any() else 1.0
    found = _dispersion(counts[binned], mean[binned]) if binned.any() else 1.0
    low, high = _LATTICE_TRUST
    if step and (low * step < found < high * step or counts.max() < 10 * step):
        found = step
    found = division.of_all_shares(found)[0] or 0.0
    detail = _detail(model, image, sensitivity)
    return Noise(max(found, information / _HIGHEST_SNR**2), information, detail, image)


def _detail(model: PoissonModel, image: Floats, sensitivity: Floats) -> float:
    division = model.division
    image = image / np.float32(division.maximum(image))
    weights = sensitivity / np.float32(division.maximum(sensitivity))
    lost = image - smoothed(model, image, _DETAIL_VOXELS)
    share = division.total(lost * lost, weights) / division.total(image * image, weights)
    return max(share, _LEAST_DETAIL)


def _over_activity(model: PoissonModel, values: Floats, image: Floats) -> float:
    shares = image / np.float32(model.division.maximum(image))
    return model.division.total(values, shares) / model.division.total(shares)


def default_beta(model: PoissonModel, penalty: Penalty, noise: Noise) -> float:
    """The weight that gives any prior the stiffness that suits this noise."""
    image = noise.image
    own = _over_activity(model, penalty.curvature(image) * image * image, image)
    if not own > 0:
        raise InputError("the prior has no curvature, so its weight cannot be chosen; give beta")
    stiffness = _STIFFNESS * noise.snr**_POWER_OF_SNR * noise.detail**_POWER_OF_DETAIL
    # Voxels cannot fit fine detail exactly, and with many counts that error outgrows the noise.
    stiffness *= 1 + noise.snr * noise.detail
    return stiffness * noise.count_value / own


def default_tolerance(snr: float, strength: float) -> float:
    """A change that is small beside the noise. A strong prior lessens the noise and the steps."""
    tolerance = _CHANGE_BESIDE_NOISE / snr if snr else _MOST_TOLERANCE
    return max(min(tolerance, _MOST_TOLERANCE) / math.sqrt(max(strength, 1)), _LEAST_TOLERANCE)
