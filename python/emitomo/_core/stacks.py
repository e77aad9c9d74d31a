"""Several sets of views of one image: orbits, beds, photopeaks, gates or energy windows."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .acquisition import Acquisition, Fill, identity_of, likelihood_of, review_image, settings_of
from .arrays import Doubles, Floats, Indices, as_floats
from .assignment import immutable
from .errors import GeometryError, InputError
from .grid import Grid
from .image import Image
from .likelihood import Likelihood, stacked_likelihood, stacked_views
from .projector import KernelProjector, Projector, engine_of, interleaved
from .stacked_kernels import Stacked, StackedPatches


def _common_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    views = {shape[1:] for shape in shapes}
    common = views.pop() if len(views) == 1 else (max(map(math.prod, views)),)
    return sum(shape[0] for shape in shapes), *common


@immutable
class StackedProjector(KernelProjector):
    """Several projectors on one grid, whose views follow one another.

    `stack` makes one. If the views of the parts differ in shape, each view is flattened and padded
    with zeros to the length of the longest.

    Args:
        parts: The projectors, in order.

    Example:
        >>> grid = emitomo.Grid.centred(8, voxel_mm=4)
        >>> both = emitomo.StackedProjector([emitomo.Blur(grid, 4), emitomo.Blur(grid, 8)])
        >>> [part.shape for part in both.split(both.forward(np.ones(grid.shape)))]
        [(8, 8, 8), (8, 8, 8)]
    """

    def __init__(self, parts: Sequence[Projector]) -> None:
        self._parts, engines = tuple(parts), [engine_of(part) for part in parts]
        if not parts or any(part.grid != parts[0].grid for part in parts):
            raise GeometryError("a stack needs one projector or more, all on one grid")
        shapes = [part.data_shape for part in parts]
        support = np.any([part.support for part in parts], axis=0)
        super().__init__(parts[0].grid, _common_shape(shapes), support, parts[0].threads)
        self._stacked = Stacked(engines, shapes, self.threads)
        self._add_back = self._stacked.add_back
        self._method = " and ".join(dict.fromkeys(each.method for each in engines))
        self._by_views = all(each.by_views for each in engines)
        alike = all(shape[1:] == self.data_shape[1:] for shape in shapes)
        self._by_parts = alike and all(each.by_parts for each in engines)
        if alike:
            self._patches = StackedPatches.of([e.patches for e in engines], self._stacked.ends)

    @property
    def parts(self) -> tuple[Projector, ...]:
        """The projectors, in order."""
        return self._parts

    def split(self, data: ArrayLike) -> list[Floats]:
        """Divide stacked data into a list with the data of each part, in its own shape."""
        rows = as_floats(data, "the data", self.data_shape).reshape(self.data_shape[0], -1)
        return [
            own[:, : math.prod(part.data_shape[1:])].reshape(part.data_shape)
            for part, own in zip(self.parts, np.split(rows, self._stacked.ends[:-1]), strict=True)
        ]

    def subsets(self, count: int) -> list[Indices]:
        """Return the view numbers of `count` subsets. Subset s holds subset s of each part."""
        lengths = [part.data_shape[0] for part in self.parts]
        plain = interleaved(lengths, count)
        if min(lengths) < count:
            return plain
        firsts = self._stacked.ends - lengths
        return [
            np.concatenate([views + first for views, first in zip(each, firsts, strict=True)])
            for each in zip(*(part.subsets(count) for part in self.parts), strict=True)
        ]

    def _forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._stacked.forward(image, views, out, spans)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._stacked.back(data, views, slab, first_plane)

    def _column_costs(self) -> Doubles:
        if not self._by_parts:
            return self._even_costs()
        costs = [engine_of(part).column_costs() for part in self.parts]
        return np.concatenate([each / each.mean() for each in costs])


class StackedScan(Acquisition):
    """Several scans of one image, which are reconstructed together.

    `stack` and `read_pet_beds` make one, and so does `read_study` for several photopeaks.

    Args:
        parts: The scans. They must share one time zero, and give images in one unit.

    Example:
        >>> scan = emitomo.read_spect("scan.hs")
        >>> both = emitomo.StackedScan([scan, emitomo.read_spect("repeat.hs")])
        >>> len(both.parts)
        2
    """

    _DERIVED = ("counts",)

    def __init__(self, parts: Sequence[Acquisition]) -> None:
        self.parts = tuple(parts)
        if not parts or not all(isinstance(part, Acquisition) for part in parts):
            raise InputError("a stack needs one scan or more, or one projector or more; not both")
        if len(units := {part.unit for part in parts}) > 1:
            raise InputError(
                f"the scans give images in different units: {', '.join(sorted(units))}"
            )

    @cached_property
    def _counts(self) -> Floats:
        counts = [part.counts for part in self.parts]
        return stacked_views(counts, _common_shape([each.shape for each in counts])[1:])

    @property
    def counts(self) -> Floats:  # type: ignore[override]
        """The counts of all the parts, laid out as their `StackedProjector` has them."""
        return self._counts

    @property
    def unit(self) -> str:
        return self.parts[0].unit

    def default_grid(self) -> Grid:
        """Return the first scan's default grid, enlarged to hold those of the others."""
        first, *others = (part.default_grid() for part in self.parts)
        low, high = np.zeros(3), np.array(first.shape) - 1.0
        for grid in others:
            ends = np.stack(np.meshgrid(*([0, side - 1] for side in grid.shape), 1)).reshape(4, 8)
            indices = np.linalg.solve(first.affine, grid.affine @ ends)[:3].round()
            low, high = np.minimum(low, indices.min(axis=1)), np.maximum(high, indices.max(axis=1))
        shift = np.eye(4)
        shift[:3, 3] = low
        return Grid((high - low + 1).astype(int).tolist(), first.affine @ shift)

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> StackedProjector:
        grid = self.default_grid() if grid is None else grid
        options: dict[str, Any] = {"support": support, "support_radius_mm": support_radius_mm}
        return StackedProjector([p.projector(grid, threads=threads, **options) for p in self.parts])

    def _likelihood(self, projector: Projector, fill: Fill) -> Likelihood:
        assert isinstance(projector, StackedProjector)
        pairs = zip(self.parts, projector.parts, strict=True)
        return stacked_likelihood([likelihood_of(*pair, fill) for pair in pairs], self.counts)

    def _review(self, image: Image) -> None:
        for part in self.parts:
            review_image(part, image)

    def _identity(self) -> dict[str, Any]:
        return {
            f"{name} in scan {number}": value
            for number, part in enumerate(self.parts, 1)
            for name, value in identity_of(part).items()
        }

    def _settings(self) -> dict[str, Any]:
        """The first part speaks for the whole, as to the isotope and the time."""
        parts = [settings_of(part) for part in self.parts]
        return parts[0] | {"stack": parts}

    def __repr__(self) -> str:
        return f"<StackedScan of {', '.join(map(repr, self.parts))}>"


@overload
def stack(parts: Sequence[Projector]) -> StackedProjector: ...
@overload
def stack(parts: Sequence[Acquisition]) -> StackedScan: ...
def stack(parts: Sequence[Any]) -> StackedProjector | StackedScan:
    """Join several scans of one image, or several projectors on one grid, into one.

    Args:
        parts: A list of scans, or a list of projectors. Scans may be of different kinds, but must
            share one time zero and give images in one unit.

    Returns:
        A `StackedScan` for scans, or a `StackedProjector` for projectors.

    Example:
        >>> scans = [emitomo.read_spect("scan.hs"), emitomo.read_spect("repeat.hs")]
        >>> image = emitomo.osem(emitomo.stack(scans))
    """
    if not isinstance(parts, Sequence):
        raise InputError(f"parts must be a list of scans or projectors, not {type(parts).__name__}")
    if parts and all(isinstance(part, Projector) for part in parts):
        return StackedProjector(parts)
    return StackedScan(parts)
