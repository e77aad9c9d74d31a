"""What is tested in each relabelling, and what is enough to reject."""

from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Mask, positive_integer, positive_number
from emitomo._core.errors import InputError, warn
from emitomo._core.machine import require_memory

from .model import Model
from .spatial import CLUSTER_STATISTICS, Clusters, Enhancement, Neighbourhood, Spatial
from .variance import KERNELS

# Beyond this correlation of covariates and effect, shuffled labels no longer resemble the true.
_MOST_CONFOUNDING, _CHANCE = 0.5, 0.05


@dataclass(frozen=True)
class Settings:
    """The arguments of `activation` that have these names."""

    permutations: int
    seed: int
    alpha: float
    two_sided: bool
    variance_kernel: str
    cluster_threshold: float | None
    cluster_p: float | None
    cluster_statistic: str
    tfce: bool

    def __post_init__(self) -> None:
        positive_integer(self.permutations, "permutations")
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"seed must be a whole number from 0, not {self.seed!r}")
        for name in ("alpha", "cluster_p"):
            if (value := getattr(self, name)) is not None and positive_number(value, name) >= 0.5:
                raise InputError(f"{name} must be a probability below 0.5, not {value}")
        if self.cluster_threshold is not None:
            positive_number(self.cluster_threshold, "cluster_threshold")
            if self.cluster_p is not None:
                raise InputError("give `cluster_threshold` or `cluster_p`, and not both")
        choices = {"cluster_statistic": CLUSTER_STATISTICS, "variance_kernel": KERNELS}
        for name, own in choices.items():
            if getattr(self, name) not in own:
                raise InputError(f"{name} must be {' or '.join(own)}")

    def require_enough(self, model: Model) -> None:
        """A relabelling and its opposite give the same F, and the same size of t."""
        possible = model.relabelling.count()
        count = min(possible, self.permutations)
        paired = (self.two_sided or model.tested > 1) and model.relabelling.blocks is None
        least = (1 + (paired and count == possible)) / self.alpha
        if count <= least + 1e-9:
            asked = self.permutations < possible
            cause = "`permutations` asks for" if asked else "the design and its blocks allow"
            raise InputError(
                f"too few relabellings to reach p < {self.alpha:g} (`alpha`): {cause} {count}, "
                f"and over {least:.4g} are needed"
            )
        require_memory(24 * count * len(model.fixed), f"a list of {count} relabellings")

    def threshold(self, model: Model, pseudo: bool) -> float | None:
        """Of the clusters. A pseudo-t has no known distribution, so a normal one stands in."""
        from scipy import special

        if self.cluster_p is None:
            return self.cluster_threshold
        if model.tested > 1:
            if pseudo:
                return float(special.chdtri(model.tested, self.cluster_p) / model.tested)
            return float(special.fdtri(model.tested, model.freedom, 1 - self.cluster_p))
        tail = self.cluster_p / (1 + self.two_sided)
        return -float(special.ndtri(tail) if pseudo else special.stdtrit(model.freedom, tail))

    def spatial(self, model: Model, mask: Mask, threshold: float | None) -> dict[str, Spatial]:
        is_f, found = model.tested > 1, dict[str, Spatial]()
        within = Neighbourhood(mask, (1, -1) if self.two_sided and not is_f else (1,))
        if threshold is not None:
            found["cluster"] = Clusters(within, threshold, self.cluster_statistic == "mass")
        return found | ({"tfce": Enhancement(within, is_f)} if self.tfce else {})

    def warn_of_idle(self, model: Model, pseudo: bool) -> None:
        if self.two_sided and model.tested > 1:
            warn("`two_sided` has no effect on an F test, which has no sides")
        if self.cluster_statistic != "size" and not (self.cluster_threshold or self.cluster_p):
            warn("`cluster_statistic` has no effect without `cluster_threshold` or `cluster_p`")
        if self.variance_kernel != KERNELS[0] and not pseudo:
            warn("`variance_kernel` has no effect without `variance_smoothing_mm`")


def review_covariates(model: Model, covariates: list[str], method: str) -> None:
    """Labels that were dealt at random correlate with a covariate only by chance."""
    from scipy.special import betainc

    if method == "freedman-lane":
        if not covariates:
            warn("`covariate_method` has no effect without covariates")
        return
    terms = max(len(covariates), model.tested)
    by_chance = betainc(model.freedom / 2, terms / 2, max(1 - model.confounding**2, 0))
    if model.confounding > _MOST_CONFOUNDING and by_chance < _CHANCE:
        warn(
            f"the tested effect has a correlation of {model.confounding:.2f} with "
            f"{' and '.join(covariates)}, so relabelling it alone may give wrong p-values; "
            "`covariate_method='freedman-lane'` is safer"
        )
