"""Any prior, on the planes that this rank owns."""

import inspect
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats, as_floats, read_only
from emitomo._core.division import Division
from emitomo._core.errors import InputError
from emitomo.priors import Prior

_NEEDED = ("gradient", "hessian_diagonal")
_LEVELS = (1e-6, 1e-3, 1.0, 1e3, 1e6)


def as_prior(prior: Any) -> Prior:
    if isinstance(prior, type):
        raise InputError(f"prior must be an instance, such as {prior.__name__}(), not the class")
    if missing := [name for name in _NEEDED if not callable(getattr(prior, name, None))]:
        raise InputError(f"prior must have the method {missing[0]}; {prior!r:.40} has none")
    reach = getattr(prior, "reach", None)
    if reach is not None and not (isinstance(reach, int | np.integer) and reach >= 0):
        raise InputError(f"the prior's reach must be a number of planes or None, not {reach!r}")
    return prior


def fingerprint(prior: Prior, division: Division, threads: int) -> str:
    """A prior is known only by what it does. Its thresholds may lie at any level of the image."""
    prior = Penalty(prior, division, np.pi, threads).prior  # no peak that a user would mimic
    image, weights = np.random.default_rng(0).random(
        (2, *division.projector.grid.shape), np.float32
    )
    with np.errstate(all="ignore"):
        gradients = (prior.gradient((image + 1) * np.float32(level)) for level in _LEVELS)
        return " ".join(f"{(np.abs(each) * weights).sum(dtype=float):.4e}" for each in gradients)


class Penalty:
    """A prior need not be a `Prior`, and so may lack what that has by default."""

    def __init__(self, prior: Prior, division: Division, peak: float, threads: int) -> None:
        if prepared := getattr(prior, "prepared", None):
            takes = "threads" in inspect.signature(prepared).parameters
            prior = prepared(division.projector.grid, peak, **{"threads": threads} if takes else {})
        self.prior, self._division = as_prior(prior), division
        self._is_ours = type(prior).__module__.startswith("emitomo.")

    def gradient(self, image: Floats) -> Floats:
        return self._evaluated("gradient", image)

    def curvature(self, image: Floats) -> Floats:
        """A prior that is not convex has negative ones, which would turn a step round."""
        return np.maximum(self._evaluated("hessian_diagonal", image), 0)

    def _evaluated(self, method: str, image: Floats) -> Floats:
        prior, reach = self.prior, getattr(self.prior, "reach", None)
        count = self._division.projector.grid.shape[0]
        around, first = self._division.around(image, count if reach is None else reach)
        if not len(image):
            return image
        if len(around) < count and hasattr(prior, "of_planes"):
            prior = prior.of_planes(first, first + len(around))
        name = f"{type(prior).__name__}.{method}"
        values = getattr(prior, method)(read_only(around.view()))
        values = as_floats(values, f"the result of {name}", around.shape)
        own = values[self._division.planes.start - first :][: len(image)]
        if self._is_ours or np.isfinite(own).all():
            return own
        inside = self._division.projector.support[self._division.planes]
        if faults := np.count_nonzero(inside & ~np.isfinite(own)):
            raise InputError(f"the prior's {name} gave NaN or infinity in {faults} voxels")
        return np.where(inside, own, np.float32(0))
