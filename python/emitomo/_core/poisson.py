"""The counts of an acquisition, and their mean for any image."""

import numpy as np

from emitomo import _kernels

from .arrays import Floats, Indices
from .operator import Acquisition, Fill, Projector

# A bin whose mean is below this fraction of the mean count is one that the model cannot reach.
_UNREACHED = 1e-12


class PoissonModel:
    """It holds each view as one row of bins."""

    def __init__(self, scan: Acquisition, projector: Projector, fill: Fill | None = None) -> None:
        self._scan, self.projector = scan, projector
        self.counts = scan.counts.reshape(len(scan.counts), -1)
        background = scan._mean_background(projector.threads)
        self.background = None if background is None else background.reshape(self.counts.shape)
        self.sensitivity = scan._sensitivity(projector, fill) if fill else None
        self.factors = scan._view_factors()
        efficiencies, self.heads = scan._efficiencies(projector.threads)
        self.efficiencies = efficiencies.reshape(len(efficiencies), -1)
        live = (
            self.counts if efficiencies.all() else self.counts * (self.efficiencies > 0)[self.heads]
        )
        self.view_totals = live.sum(axis=1).astype(float)
        self.total = float(self.view_totals.sum())
        self.floor = _UNREACHED * abs(self.total) / self.counts.size
        self.signed = bool(self.counts.min() < 0)

    def gains(self, views: Indices) -> Floats:
        """Of every bin of these views. Back-projected, they are the sensitivity."""
        gains = self.efficiencies[self.heads[views]]
        gains *= self.factors[views, None]
        return gains.reshape(len(views), *self.projector.data_shape[1:])

    def background_total(self) -> float:
        """About how many of the counts the background explains."""
        return 0.0 if self.background is None else self._scan._background_total(self.background)

    def share(self, views: Indices) -> np.float32:
        """Of a list's events, and so of its sensitivity."""
        return np.float32(self.view_totals[views].sum() / self.total if self.total else 1)

    def to_ratio(self, projected: Floats, views: Indices) -> None:
        """Turn a projected image into what EM back-projects: gain * counts / mean."""
        _kernels.em_ratio(
            projected.reshape(len(views), -1),
            views,
            self.counts,
            self.factors,
            self.background,
            self.efficiencies,
            self.heads,
            self.floor,
            self.projector.threads,
        )

    def log_likelihood(self, image: Floats) -> float:
        """The sum of counts * log(mean) - mean, over the live bins that the model reaches."""
        total = 0.0
        for view, projected in enumerate(self.projector.forward(image)):
            gains = self.gains(np.array([view])).ravel().astype(np.float64)
            mean = gains * projected.ravel() + (
                0 if self.background is None else self.background[view]
            )
            used = (mean > self.floor) & (gains > 0)
            total += (self.counts[view, used] * np.log(mean[used])).sum()
            total -= mean[used].sum() if self.sensitivity is None else 0
        if self.sensitivity is not None:
            total -= (self.sensitivity * image).sum(dtype=np.float64)
        return float(total)
