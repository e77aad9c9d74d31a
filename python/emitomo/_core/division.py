"""How a model's work is divided. Here one process does it all; `_cluster` has the other ways."""

from collections.abc import Callable

import numpy as np

from .arrays import Doubles, Floats, Indices
from .filtering import Filter
from .likelihood import Likelihood
from .projector import Projector, engine_of

# Changes the projections of some views in place.
Weigh = Callable[[Floats, Indices], None]


class Division:
    """A rank owns some planes of the image, and every image that it holds has only those.

    All ranks make the same calls in the same order.
    """

    name = "none"
    shares_data = False  # each rank has only some bins of every view

    def __init__(self, projector: Projector) -> None:
        self.projector, self.engine = projector, engine_of(projector)
        self.planes = slice(0, projector.grid.shape[0])

    def empty(self) -> Floats:
        return np.empty(self.projector.support[self.planes].shape, np.float32)

    def back_project(self, data: Callable[[Indices], Floats], views: Indices, out: Floats) -> None:
        """`data` gives the values of some of the views."""
        self.engine.back(data(views), views, out, 0)

    def project(self, image: Floats, views: Indices) -> Floats:
        """On every rank."""
        projected = np.empty((len(views), *self.projector.data_shape[1:]), np.float32)
        self.engine.forward(self.whole(image), views, projected, None)
        return projected

    def round_trip(self, image: Floats, views: Indices, weigh: Weigh, out: Floats) -> None:
        """Project, weigh and back-project."""
        weigh(projected := self.project(image, views), views)
        self.back_project(lambda _: projected, views, out)

    def around(self, image: Floats, reach: int) -> tuple[Floats, int]:
        """The planes with so many more on either side, and the number of the first."""
        return image, 0

    def whole(self, image: Floats) -> Floats:
        """On every rank."""
        return image

    def to_leader(self, image: Floats) -> Floats:
        """The whole on rank 0, and no plane on the others."""
        return image

    def from_leader(self, image: Floats | None) -> Floats:
        """A copy of the own planes of an image that only rank 0 has."""
        assert image is not None
        return image.copy()

    def of_all_planes(self, values: Doubles) -> Doubles:
        """From a value for each own plane."""
        return values

    def rebalanced(self, images: list[Floats]) -> list[Floats]:
        """The planes may change owners here. These must be all the images that are still needed."""
        return images

    def pooled(self, likelihood: Likelihood) -> Likelihood:
        """With the totals of all ranks' data."""
        return likelihood

    def of_all_shares(self, value: float | None) -> list[float | None]:
        """From a value for this rank's data, one for each different share."""
        return [value]

    def total(self, image: Floats, times: Floats | None = None) -> float:
        """The sum of an image, or of a product. It does not depend on who owns which planes."""
        rows = image.sum(axis=2) if times is None else np.einsum("ijk,ijk->ij", image, times)
        return float(self.of_all_planes(rows.sum(axis=1, dtype=float)).sum())

    def maximum(self, image: Floats) -> float:
        return float(self.of_all_planes(image.max(axis=(1, 2)).astype(float)).max())

    def filtered(self, image: Floats, filter: Filter) -> Floats:
        around, _ = self.around(image, filter.radii[0])
        filter.fill(out := self.empty(), self.planes.start, lambda held, _: np.copyto(held, around))
        return out
