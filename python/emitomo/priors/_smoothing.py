"""Priors that treat all 26 neighbours of a voxel alike."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from emitomo._core.assignment import immutable

from ._pairwise import Pairwise, checked_relative


@immutable
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quadratic(Pairwise):
    """The quadratic prior, which smooths edges as much as noise.

    The penalty is::

        R = 1/4 sum_j sum_k w_jk kappa_j kappa_k (x_j - x_k)^2

    Here k runs over those of the 26 neighbours of voxel j that are within the image. The weight w
    is the voxel's side along the first axis, divided by the distance from j to k. The unit of R is
    the square of the image's unit times the square of kappa's. These are the conventions of STIR's
    QuadraticPrior.

    Args:
        kappa: A factor for each voxel, by default 1. An `Image` is resampled to the image's grid,
            and is 0 beyond its own.
        voxel_mm: The size of a voxel in mm, by default that of the image's grid. A bare array is
            taken to lie on the grid of `prepared`, or else on that of `kappa`, or else to have
            cubic voxels.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> image = emitomo.reconstruct(scan, prior=emitomo.priors.Quadratic())
    """

    kappa: ArrayLike | None = None
    voxel_mm: ArrayLike | None = None


@immutable
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RelativeDifference(Pairwise):
    """The relative difference prior, which smooths small differences more than edges.

    With d for the difference between voxels j and k, the penalty is::

        R = 1/2 sum_j sum_k w_jk kappa_j kappa_k d^2 / (x_j + x_k + gamma |d| + epsilon)

    The other symbols are as in `Quadratic`. R has the image's unit times the square of kappa's. A
    negative voxel is read as 0, and a term of 0 / 0 is 0. The prior is from Nuyts et al., IEEE
    Trans. Nucl. Sci. 49, 56-60 (2002), in the form that the PETRIC challenge uses.

    Args:
        gamma: How well edges are kept. The larger it is, the less they are smoothed.
        epsilon: A small value in the image's unit, which keeps the curvature finite where the image
            is 0. By default it is 0.001 of a first estimate's maximum in a reconstruction, and
            otherwise 0.
        kappa: A factor for each voxel, by default 1. An `Image` is resampled to the image's grid,
            and is 0 beyond its own.
        voxel_mm: The size of a voxel in mm, as in `Quadratic`.

    Example:
        >>> prior = emitomo.priors.RelativeDifference(gamma=5)
        >>> image = emitomo.reconstruct(emitomo.read_spect("scan.hs"), prior=prior)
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
