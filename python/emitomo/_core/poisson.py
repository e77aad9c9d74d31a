"""A likelihood as a function of the image, on the planes that this rank owns."""

from functools import partial

import numpy as np

from .arrays import Floats, Indices
from .division import Division
from .errors import GeometryError
from .kernel import batches
from .likelihood import Likelihood
from .projector import project

_BINS_AT_A_TIME = 2**21


class PoissonModel:
    """`Model` is this for one process, with checks of its arguments."""

    def __init__(self, likelihood: Likelihood, division: Division, threads: int) -> None:
        self.likelihood, self.division, self.threads = (
            division.pooled(likelihood),
            division,
            threads,
        )
        self.projector = division.projector
        self.views = np.arange(len(likelihood.counts))

    def sensitivity(self, views: Indices) -> Floats:
        out = self.division.empty()
        if self.likelihood.binned(views).any():
            self.division.back_project(self.likelihood.binned_gains, views, out)
        else:
            out[:] = 0
        for sensitivity, share in self.likelihood.list_shares(views):
            out += sensitivity[self.division.planes] * share
        return out

    def back_projected_ratio(self, image: Floats, views: Indices, out: Floats) -> Floats:
        """Of gains * counts / mean: the numerator of EM's step."""
        weigh = partial(self.likelihood.to_ratio, threads=self.threads, less_one=False)
        self.division.round_trip(image, views, weigh, out)
        return out

    def gradient(self, image: Floats, views: Indices, out: Floats) -> Floats:
        """Of the log-likelihood of these views."""
        weigh = partial(self.likelihood.to_ratio, threads=self.threads, less_one=True)
        self.division.round_trip(image, views, weigh, out)
        for sensitivity, share in self.likelihood.list_shares(views):
            out -= sensitivity[self.division.planes] * share
        return out

    def uniform_image(self, sensitivity: Floats) -> Floats:
        """The level that explains the counts, wherever the sensitivity is positive."""
        if not (total := self.division.total(sensitivity)):
            raise GeometryError(
                "no view sees any voxel of the support; check the grid and the poses"
            )
        return (sensitivity > 0) * np.float32(self.likelihood.total / total)

    def log_likelihood(self, whole: Floats, views: Indices) -> float:
        """Of a whole image, by one rank alone unless the ranks have shares of the data."""
        projected = project(self.projector, whole, views)
        parts = batches(len(views), max(1, _BINS_AT_A_TIME // projected[0].size))
        total = sum(self.likelihood.log_value(projected[part], views[part]) for part in parts)
        total = sum(each or 0 for each in self.division.of_all_shares(total))
        for sensitivity, share in self.likelihood.list_shares(views):
            total -= float(share) * (sensitivity * whole).sum(dtype=float)
        return float(total)
