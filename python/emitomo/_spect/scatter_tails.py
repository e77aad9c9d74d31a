"""Holds an estimate of scatter to the counts that were measured far from the sources.

Side windows give about the right amount of scatter, but a wide one below the peak holds photons
that were turned by more than those within the peak, and so are spread more widely. Around a hot
organ the estimate is then too low, and far from it above the measured counts. Poisson's model
cannot set the one error against the other, and the organ comes out too high.
"""

import numpy as np
from scipy import ndimage

from emitomo._core.acquisition import efficiencies_of
from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles, Floats

from .scan import SpectScan

_TAILS = 0.25  # the share of the estimate that lies in the faintest pixels
_COARSE_PIXELS = 4
_MOST_KEPT = 0.9  # less of a change is not worth making
_STANDARD_ERRORS = 4
_FWHM_PIXELS = 3.0  # as of the estimate itself


def within_counts(scatter: Floats, peak: SpectScan) -> tuple[Floats, float]:
    """The scatter, with a share of it moved to lie as the counts do, and that share.

    Each view keeps its total.
    """
    if not (moved := misplaced_share(scatter, peak)):
        return scatter, 0.0
    maps, heads = efficiencies_of(peak)
    sigma = _FWHM_PIXELS / FWHM_PER_SIGMA
    near = ndimage.gaussian_filter(peak.counts, (0, sigma, sigma)) * (maps > 0)[heads]
    near *= (moved * _fractions(scatter, peak.counts)).astype(np.float32)[:, None, None]
    return np.float32(1 - moved) * scatter + near, moved


def misplaced_share(scatter: Floats, peak: SpectScan) -> float:
    """The least to move that brings the tails down to their counts; 0 unless clearly above."""
    counts, estimate = _coarse(peak.counts), _coarse(scatter)
    # The neighbours choose the tails. A pixel's own noise would bias the comparison.
    around = ndimage.correlate(counts + estimate, [[[1, 1, 1], [1, 0, 1], [1, 1, 1]]])
    order = np.argsort(around, axis=None)
    sums = estimate.ravel()[order].cumsum()
    tails = around <= around.ravel()[order[sums.searchsorted(_TAILS * sums[-1])]]
    measured, estimated = ((each * tails).sum(axis=(1, 2)) for each in (counts, estimate))
    excess = _MOST_KEPT * estimated - measured
    error = excess.std() / np.sqrt(len(excess))
    if excess.mean() <= _STANDARD_ERRORS * error or estimate.sum() >= counts.sum():
        return 0.0
    after_all = _fractions(estimate, counts) * measured
    return float(np.clip((estimated - measured).sum() / (estimated - after_all).sum(), 0, 1))


def _fractions(scatter: Floats, counts: Floats) -> Doubles:
    totals = counts.sum(axis=(1, 2), dtype=float)
    return scatter.sum(axis=(1, 2), dtype=float) / np.where(totals > 0, totals, np.inf)


def _coarse(views: Floats) -> Floats:
    for axis in (1, 2):
        views = np.add.reduceat(views, np.arange(0, views.shape[axis], _COARSE_PIXELS), axis)
    return views.astype(float)
