"""What a reconstruction asks of a prior."""

from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats
from emitomo._core.grid import Grid


class Prior(ABC):
    """A penalty R(x) on an image x. A reconstruction maximises the log-likelihood less beta R.

    A prior of your own needs `value`, `gradient` and `hessian_diagonal`. Each takes a 3D array or
    an `Image`. To share its work among MPI ranks, set `reach` to the number of planes along the
    first axis that a voxel's gradient looks either way. None means the whole image.
    """

    reach: int | None = None

    @abstractmethod
    def value(self, image: ArrayLike) -> float:
        """The penalty R."""

    @abstractmethod
    def gradient(self, image: ArrayLike) -> Floats:
        """The derivative of R by each voxel."""

    @abstractmethod
    def hessian_diagonal(self, image: ArrayLike) -> Floats:
        """The second derivative of R by each voxel."""

    def prepared(self, grid: Grid, peak: float, *, threads: int | None = None) -> "Prior":
        """The prior for a reconstruction on `grid`, whose first image has the maximum `peak`.

        All that was left open is settled in the result. This prior does not change.
        """
        return self

    def of_planes(self, first: int, end: int) -> "Prior":
        """The same prior, for arrays that hold only the planes `first:end` of the image."""
        return self
