"""The counts of an acquisition, and their mean for any image."""

import numpy as np

from emitomo import _kernels

from .arrays import Floats, Indices
from .operator import Acquisition, Projector

# A bin whose mean is below this fraction of the mean count is one that the model cannot reach.
_UNREACHED = 1e-12


class PoissonModel:
    def __init__(self, scan: Acquisition, projector: Projector) -> None:
        self.projector = projector
        self.counts = scan.counts.reshape(len(scan.counts), -1)
        self.factors = scan._view_factors()
        self.view_totals = self.counts.sum(axis=1).astype(float)
        self.total = float(self.view_totals.sum())
        self.floor = _UNREACHED * self.total / self.counts.size

    def factor_maps(self, views: Indices) -> Floats:
        """The factor of every bin of these views. Back-projected, it is their sensitivity."""
        shape = (len(views), *self.projector.data_shape[1:])
        return np.repeat(self.factors[views], self.counts.shape[1]).reshape(shape)

    def to_ratio(self, projected: Floats, views: Indices) -> None:
        """Turn a projected image into what EM back-projects: factor * counts / mean."""
        rows, threads = projected.reshape(len(views), -1), self.projector.threads
        _kernels.em_ratio(rows, self.counts, self.factors, views, self.floor, threads)

    def update(self, image: Floats, planes: slice, correction: Floats, sensitivity: Floats) -> None:
        """EM's step for some planes of the image, which are all that the other two arrays hold."""
        arrays = image[planes].ravel(), correction.ravel(), sensitivity.ravel()
        _kernels.em_update(*arrays, self.projector.threads)

    def log_likelihood(self, image: Floats) -> float:
        """The sum of counts * log(mean) - mean, over the bins that the image reaches."""
        total = 0.0
        projected = self.projector.forward(image)
        for counts, factor, view in zip(self.counts, self.factors, projected, strict=True):
            mean = float(factor) * view.ravel().astype(np.float64)
            reached = mean > self.floor
            total += (counts[reached] * np.log(mean[reached])).sum() - mean.sum()
        return float(total)
