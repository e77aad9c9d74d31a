"""Priors that treat all 26 neighbours of a voxel alike."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from emitomo._core.assignment import immutable

from ._pairwise import Pairwise, checked_relative


@immutable
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quadratic(Pairwise):
    """The quadratic prior, which smooths edges as much as noise.

        R = 1/4 sum_j sum_k w_jk kappa_j kappa_k (x_j - x_k)^2

    k runs over those of the 26 neighbours of voxel j that are within the image. w is the voxel's
    side along the first axis, over the distance from j to k. R has the square of the image's unit,
    times that of kappa. These are the conventions of STIR's QuadraticPrior.

    Args:
        kappa: A factor for each voxel, by default 1. An `Image` is resampled to the image's grid,
            and is 0 beyond its own.
        voxel_mm: By default that of the image's grid. A bare array is taken to be on the grid of
            `prepared`, or else of `kappa`, or else to have cubic voxels.
    """

    kappa: ArrayLike | None = None
    voxel_mm: ArrayLike | None = None


@immutable
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RelativeDifference(Pairwise):
    """The relative difference prior, which smooths small differences more than edges.

        R = 1/2 sum_j sum_k w_jk kappa_j kappa_k d^2 / (x_j + x_k + gamma |d| + epsilon)

    Here d = x_j - x_k, and the rest is as in `Quadratic`. R has the image's unit, times the square
    of kappa's. A negative voxel is read as 0, and a term of 0 / 0 is 0. The prior is from Nuyts et
    al., IEEE Trans. Nucl. Sci. 49, 56-60 (2002), in the form that the PETRIC challenge uses.

    Args:
        gamma: The larger it is, the better edges are kept.
        epsilon: In the image's unit. It keeps the curvature finite where the image is 0. By
            default it is 0.001 of a first estimate's maximum in a reconstruction, and otherwise 0.
        kappa: As in `Quadratic`.
        voxel_mm: As in `Quadratic`.
    """

    gamma: float = 2.0
    epsilon: float | None = None
    kappa: ArrayLike | None = None
    voxel_mm: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(checked_relative(self.gamma, self.epsilon))

    def _relative(self) -> tuple[float, float]:
        return self.gamma, self.epsilon or 0.0
