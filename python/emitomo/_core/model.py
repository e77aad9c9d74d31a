"""A scan on a grid: what an algorithm needs."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Floats, Indices, read_only
from .assignment import immutable
from .errors import InputError
from .grid import Grid
from .image import Image
from .poisson import PoissonModel
from .projector import Projector, as_voxels, choose_views, project

_MOST_KEPT_SENSITIVITIES = 64


@immutable
class Model:
    """The statistical model of a scan, for writing reconstruction algorithms of your own.

    Get one from `scan.model(grid)`. The counts follow a Poisson distribution with this mean::

        gains * projector.forward(image) + background

    Images are arrays on the model's `grid`, in its `unit`. A method that has the argument `views`
    works on all the views by default, or on those of one of the `subsets`.

    In list mode each event is a bin with a count of 1. Its mean and its background are divided by
    the efficiency of its own line, and the sensitivity is that of all the lines that could count.

    Example:
        >>> model = emitomo.read_spect("scan.hs").model()
        >>> x = model.uniform_image()
        >>> for _ in range(20):  # this is MLEM
        ...     x *= model.em_factor(x)
        >>> image = model.image(x)
    """

    def __init__(self, _poisson: PoissonModel, _unit: str) -> None:
        self._poisson, self._likelihood, self._unit = _poisson, _poisson.likelihood, _unit
        self._sensitivities: dict[bytes, Floats] = {}

    @property
    def projector(self) -> Projector:
        """The part of the model that depends on the image."""
        return self._poisson.projector

    @property
    def grid(self) -> Grid:
        """The grid of the images."""
        return self.projector.grid

    @property
    def unit(self) -> str:
        """The unit of the images."""
        return self._unit

    @property
    def counts(self) -> Floats:
        """The measured counts, which are read-only."""
        return read_only(self._likelihood.counts.view())

    @property
    def background(self) -> Floats | None:
        """The mean counts that do not come from the image, such as randoms and scatter."""
        background = self._likelihood.background
        return None if background is None else read_only(background.view())

    def subsets(self, count: int) -> list[Indices]:
        """Divide the views into `count` subsets, and return the view numbers of each."""
        return self.projector.subsets(count)

    def gains(self, views: ArrayLike | None = None) -> Floats:
        """Return each bin's counts for a projection of 1, from time, decay and efficiency."""
        return self._likelihood.gains(self._chosen(views))

    def mean(self, image: ArrayLike, views: ArrayLike | None = None) -> Floats:
        """Return the counts that this image is expected to give."""
        projected = project(self.projector, self._finite(image), views)
        return self._likelihood.mean(projected, self._chosen(views))

    def sensitivity(self, views: ArrayLike | None = None) -> Floats:
        """Return the counts from one unit of activity in each voxel, as a read-only array."""
        chosen = self._chosen(views)
        if (found := self._sensitivities.get(key := chosen.tobytes())) is None:
            found = read_only(self._poisson.sensitivity(chosen))
            if len(self._sensitivities) < _MOST_KEPT_SENSITIVITIES:
                self._sensitivities[key] = found
        return found

    def log_likelihood(self, image: ArrayLike, views: ArrayLike | None = None) -> float:
        """Return the Poisson log-likelihood of an image.

        It is the sum of `counts * log(mean) - mean` over the live bins that the model reaches.
        """
        return self._poisson.log_likelihood(self._finite(image), self._chosen(views))

    def gradient(self, image: ArrayLike, views: ArrayLike | None = None) -> Floats:
        """Return the gradient of `log_likelihood`. Those of the subsets add up to the whole."""
        voxels = self._finite(image)
        return self._poisson.gradient(voxels, self._chosen(views), np.empty_like(voxels))

    def em_factor(self, image: ArrayLike, views: ArrayLike | None = None) -> Floats:
        """Return what an EM update multiplies the image by, which is 1 in unseen voxels."""
        voxels, sensitivity = self._finite(image), self.sensitivity(views)
        ratio = self._poisson.back_projected_ratio(
            voxels, self._chosen(views), np.empty_like(voxels)
        )
        return np.divide(ratio, sensitivity, out=np.ones_like(ratio), where=sensitivity > 0)

    def uniform_image(self) -> Floats:
        """Return a uniform array that explains the total counts, with 0 in unseen voxels."""
        return self._poisson.uniform_image(self.sensitivity())

    def image(self, voxels: ArrayLike) -> Image:
        """Turn an array into an `Image` with the model's grid and unit, to save or show it."""
        return Image(as_voxels(voxels, self.grid), self.grid, unit=self.unit)

    def _finite(self, image: ArrayLike) -> Floats:
        """A bin with a mean of NaN would be left out, and so would hide the fault."""
        if not np.isfinite(voxels := as_voxels(image, self.grid)).all():
            raise InputError("the image holds NaN or infinity")
        return voxels

    def _chosen(self, views: ArrayLike | None) -> Indices:
        return choose_views(self.projector, views)

    def __repr__(self) -> str:
        return f"<Model of {self._likelihood.total:.4g} counts, unit {self.unit}, on {self.grid!r}>"
