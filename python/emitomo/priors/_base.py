"""What a reconstruction asks of a prior."""

from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from emitomo._core.arrays import Floats
from emitomo._core.grid import Grid


class Prior(ABC):
    """The base class of priors, which are penalties R(x) on an image x.

    `reconstruct` maximises the log-likelihood minus beta times R. A prior of your own needs the
    methods `value`, `gradient` and `hessian_diagonal`, each of which takes a 3D array or an
    `Image`.

    To share its work among MPI ranks, set its attribute `reach` to the number of planes along the
    first axis that a voxel's gradient looks either way. None means the whole image.

    Example:
        >>> class Ridge(emitomo.priors.Prior):
        ...     def value(self, image): return float(np.square(image).sum() / 2)
        ...     def gradient(self, image): return np.array(image, np.float32)
        ...     def hessian_diagonal(self, image): return np.ones_like(image, np.float32)
        >>> image = emitomo.reconstruct(emitomo.read_spect("scan.hs"), prior=Ridge(), iterations=2)
    """

    reach: int | None = None

    @abstractmethod
    def value(self, image: ArrayLike) -> float:
        """Return the penalty R of an image."""

    @abstractmethod
    def gradient(self, image: ArrayLike) -> Floats:
        """Return the derivative of R with respect to each voxel."""

    @abstractmethod
    def hessian_diagonal(self, image: ArrayLike) -> Floats:
        """Return the second derivative of R with respect to each voxel."""

    def prepared(self, grid: Grid, peak: float, *, threads: int | None = None) -> "Prior":
        """Return the prior with all its defaults settled for one reconstruction.

        This prior itself does not change.

        Args:
            grid: The grid of the reconstruction.
            peak: The maximum of its first image, in the image's unit.
            threads: The number of threads to use.
        """
        return self

    def of_planes(self, first: int, end: int) -> "Prior":
        """Return the same prior for arrays that hold only the image's planes `first:end`."""
        return self
