"""The linear map from an image to data."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .arrays import (
    Doubles,
    Floats,
    Indices,
    Mask,
    as_floats,
    output_array,
    positive_integer,
    positive_integers,
    read_only,
    real_array,
)
from .assignment import Assignable, immutable
from .blocks import PatchKernel
from .errors import InputError
from .grid import Grid
from .image import Image, as_grid
from .kernel import Step
from .machine import active_kernel, choose_threads
from .support import as_mask


@dataclass(frozen=True)
class Engine:
    """Any projector, as the rest of emitomo drives it: without checks, and by parts."""

    forward: Callable[[Floats, Indices, Floats, Indices | None], None]
    back: Callable[[Floats, Indices, Floats, int], None]
    column_costs: Callable[[], Doubles]
    by_views: bool  # some of the views take less time than all
    by_parts: bool  # and so do a span of columns, and a slab of planes
    method: str  # for the record
    step: Step | None = None  # of an operator from image to image that works on a slab
    patches: PatchKernel | None = None  # if it can project some blocks of the image alone
    add_back: Callable[[Floats, Indices, Floats, int], None] | None = None  # `back`, added on


class Projector(ABC):
    """The base class of linear maps from an image to data, whose first axis counts views.

    For a system model of your own, subclass this and write `forward(image)` and `adjoint(data)` for
    float32 arrays. If both also take `views`, an array of view numbers, then a subset costs only
    its share of the work. `check_adjoint` tests that the two agree.

    `a @ b` is the projector that applies `b`, such as a `Blur`, and then `a`. SciPy can use a
    projector as a matrix on flat arrays, in `aslinearoperator` and in solvers such as `lsqr`.

    Args:
        grid: The grid of the image.
        data_shape: The shape of the data. By default it is that of what `forward` returns.
        support: A mask of the voxels that may hold activity. By default all may.
        threads: The number of threads for emitomo's own work around the projector.

    Example:
        >>> class Sums(emitomo.Projector):
        ...     def forward(self, image): return image.sum(axis=2)
        ...     def adjoint(self, data): return np.repeat(data[..., None], 8, axis=2)
        >>> print(Sums(emitomo.Grid.centred(8, voxel_mm=4)).check_adjoint() < 1e-4)
        True
    """

    dtype = np.dtype(np.float32)
    grid: Grid
    support: Mask
    threads: int
    kernel: str

    def __init__(
        self,
        grid: Grid,
        data_shape: tuple[int, ...] | None = None,
        support: ArrayLike | None = None,
        threads: int | None = None,
    ) -> None:
        grid = as_grid(grid)
        mask = np.ones(grid.shape, bool) if support is None else as_mask(support, grid)
        own = vars(self)  # since some subclasses refuse assignment
        own.update(grid=grid, support=mask, threads=choose_threads(threads), kernel=active_kernel())
        if data_shape is not None:
            if not (axes := np.size(data_shape)):
                raise InputError("data_shape must have one axis or more")
            own["data_shape"] = positive_integers(data_shape, "data_shape", axes)

    @abstractmethod
    def forward(self, image: Any) -> Any:
        """Project an image."""

    @abstractmethod
    def adjoint(self, data: Any) -> Any:
        """Back-project data: the transpose of `forward`."""

    @cached_property
    def data_shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        self._require_constructed()
        try:
            data = self.forward(np.zeros(self.grid.shape, np.float32))
        except TypeError as error:
            raise InputError(f"give {type(self).__name__} its data_shape: {error}") from error
        if not (np.ndim(data) and np.size(data)):
            raise InputError(f"{type(self).__name__}.forward must give an array, not {data!r:.40}")
        return np.shape(data)

    def subsets(self, count: int) -> list[Indices]:
        """Divide the views into `count` subsets, and return the view numbers of each.

        Subset s holds the views s, s + count, s + 2 count, and so on.
        """
        return interleaved([self.data_shape[0]], count)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the projector as a matrix, which is (bins, voxels)."""
        return math.prod(self.data_shape), self.grid.size

    def matvec(self, x: ArrayLike) -> Floats:
        """Apply `forward` to a flat array, and return a flat array."""
        return project(self, _unflattened(x, self.grid.shape)).ravel()

    def rmatvec(self, x: ArrayLike) -> Floats:
        """Apply `adjoint` to a flat array, and return a flat array."""
        return back_project(self, _unflattened(x, self.data_shape)).ravel()

    def check_adjoint(self, *, tolerance: float = 1e-4, seed: int = 0) -> float:
        """Test that `adjoint` is the transpose of `forward`.

        This compares <A x, y> with <x, A'y> for random x and y, on all the views and on some.

        Args:
            tolerance: The largest relative difference that passes. More raises an `InputError`.
            seed: The seed of the random arrays.

        Returns:
            The relative difference.
        """
        random, worst = np.random.default_rng(seed), 0.0
        every = np.arange(self.data_shape[0])
        for views in (every, every[::-2]):
            # Without a mean, no error hides behind the large product of two means.
            x = random.standard_normal(self.grid.shape, np.float32)
            y = random.standard_normal((len(views), *self.data_shape[1:]), np.float32)
            left, right = project(self, x, views) * y, back_project(self, y, views) * x
            size = max(float(np.linalg.norm(each.astype(float))) for each in (left, right))
            difference = abs(left.sum(dtype=float) - right.sum(dtype=float))
            worst = max(worst, difference / size if size else 0)
        if not worst <= tolerance:
            raise InputError(
                f"the adjoint of {type(self).__name__} is not the transpose of its forward: "
                f"<A x, y> and <x, A'y> differ by {worst:.2g} of their usual size"
            )
        return worst

    def __matmul__(self, first: "Projector") -> "Projector":
        if not isinstance(first, Projector):
            return NotImplemented
        return _Composition(self, first)

    def _require_constructed(self) -> None:
        if not hasattr(self, "support"):
            raise InputError(f"{type(self).__name__}.__init__ must call super().__init__(grid)")

    def _engine(self) -> Engine:
        self._require_constructed()
        abilities = self._by_views, False, type(self).__name__
        return Engine(self._own_forward, self._own_adjoint, self._even_costs, *abilities)

    @cached_property
    def _by_views(self) -> bool:
        return all("views" in inspect.signature(f).parameters for f in (self.forward, self.adjoint))

    def _own_forward(self, image: Floats, views: Indices, out: Floats, _: Indices | None) -> None:
        within = np.where(self.support, image, np.float32(0))
        if self._by_views:
            out[:] = self._checked("forward", out.shape, within, views=views)
        else:
            out[:] = self._checked("forward", self.data_shape, within)[views]

    def _own_adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        if self._by_views:
            image = self._checked("adjoint", self.grid.shape, read_only(data.view()), views=views)
        else:
            np.add.at(every := np.zeros(self.data_shape, np.float32), views, data)
            image = self._checked("adjoint", self.grid.shape, every)
        planes = slice(first_plane, first_plane + len(slab))
        slab[:] = np.where(self.support[planes], image[planes], 0)

    def _checked(self, method: str, shape: tuple[int, ...], given: Floats, **views: Any) -> Floats:
        name = f"the result of {type(self).__name__}.{method}"
        values = as_floats(getattr(self, method)(given, **views), name, shape)
        if not np.isfinite(values).all() and np.isfinite(given).all():
            raise InputError(f"{name} holds NaN or infinity")
        return values

    def _even_costs(self) -> Doubles:
        return np.ones((self.data_shape[0], self.data_shape[-1]))


class KernelProjector(Projector):
    """One of emitomo's own, which works on any views, columns and planes.

    Voxels outside `support` are ignored by `forward`, and get zero from `adjoint`.
    """

    _by_parts, _method = True, ""
    _patches: PatchKernel | None = None
    _add_back: Callable[[Floats, Indices, Floats, int], None] | None = None
    _DERIVED: ClassVar[tuple[str, ...]] = ("grid", "data_shape", "kernel", "support", "threads")

    def forward(
        self, image: ArrayLike, *, views: ArrayLike | None = None, out: Floats | None = None
    ) -> Floats:
        """Project an image, and return the data.

        Args:
            image: The voxel values, in the shape of the grid.
            views: The numbers of the views to use, counted from 0. By default all are used.
            out: A float32 array to write the result into.
        """
        voxels, chosen = as_voxels(image, self.grid), choose_views(self, views)
        out = output_array(out, (len(chosen), *self.data_shape[1:]), voxels)
        self._forward(voxels, chosen, out, None)
        return out

    def adjoint(
        self, data: ArrayLike, *, views: ArrayLike | None = None, out: Floats | None = None
    ) -> Floats:
        """Back-project data, and return an array in the shape of the grid.

        Args:
            data: The values of the views that are used.
            views: The numbers of the views to use, counted from 0. By default all are used.
            out: A float32 array to write the result into.
        """
        chosen = choose_views(self, views)
        values = as_floats(data, "the data", (len(chosen), *self.data_shape[1:]))
        out = output_array(out, self.grid.shape, values)
        self._adjoint(values, chosen, out, 0)
        return out

    @abstractmethod
    def _forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        """Overwrite `out`.

        With `spans`, only columns spans[n, 0] up to spans[n, 1] of view n, along the last axis, are
        needed. They must get the bits that they get without it.
        """

    @abstractmethod
    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        """Overwrite `slab`, which is the image's planes from `first_plane` on, along axis 0.

        They must get the bits that they get as a part of the whole image.
        """

    def _column_costs(self) -> Doubles:
        """The relative work of projecting into each column of each view. All are positive."""
        return self._even_costs()

    def _step(self) -> Step | None:
        return None

    def _engine(self) -> Engine:
        own, ours = type(self), KernelProjector
        if (own.forward, own.adjoint) != (ours.forward, ours.adjoint):  # a user's subclass
            return super()._engine()
        abilities = self._by_views, self._by_parts, self._method or own.__name__, self._step()
        extras = self._patches, self._add_back
        return Engine(self._forward, self._adjoint, self._column_costs, *abilities, *extras)


class ScannerProjector(KernelProjector, Assignable):
    """One that is built anew when an argument of its constructor is assigned."""

    def _constructed(self, arguments: dict[str, Any]) -> None:
        self._given = arguments

    def _arguments(self) -> dict[str, Any]:
        return self._given


@immutable
class _Composition(KernelProjector):
    def __init__(self, second: Projector, first: Projector) -> None:
        if first.data_shape != second.grid.shape:
            raise InputError(
                f"the projector on the right of @ gives the shape {first.data_shape}, and the one "
                f"on the left takes {second.grid.shape}"
            )
        super().__init__(first.grid, second.data_shape, first.support, second.threads)
        self._second, self._first = second, first
        self._outer, self._inner = engine_of(second), engine_of(first)
        self._by_views, self._method = self._outer.by_views, self._outer.method
        self._by_parts = self._outer.by_parts and self._inner.step is not None

    def subsets(self, count: int) -> list[Indices]:
        return self._second.subsets(count)

    def _forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._outer.forward(project(self._first, image), views, out, spans)

    def _adjoint(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        if self._inner.step is not None:
            self._inner.step.fill(slab, first_plane, lambda *to: self._outer.back(data, views, *to))
        else:
            between = back_project(self._second, data, views)
            self._inner.back(between, np.arange(len(between)), slab, first_plane)

    def _column_costs(self) -> Doubles:
        return self._outer.column_costs()


def engine_of(projector: Projector) -> Engine:
    if not isinstance(projector, Projector):
        raise InputError(f"projector must be a Projector, not {type(projector).__name__}")
    return projector._engine()  # noqa: SLF001


def project(projector: Projector, image: ArrayLike, views: ArrayLike | None = None) -> Floats:
    """`forward` with its checks, for a user's projector too."""
    engine, chosen = engine_of(projector), choose_views(projector, views)
    out = np.empty((len(chosen), *projector.data_shape[1:]), np.float32)
    engine.forward(as_voxels(image, projector.grid), chosen, out, None)
    return out


def back_project(projector: Projector, data: ArrayLike, views: ArrayLike | None = None) -> Floats:
    engine, chosen = engine_of(projector), choose_views(projector, views)
    values = as_floats(data, "the data", (len(chosen), *projector.data_shape[1:]))
    engine.back(values, chosen, out := np.empty(projector.grid.shape, np.float32), 0)
    return out


def as_voxels(image: ArrayLike, grid: Grid) -> Floats:
    if isinstance(image, Image) and image.grid != grid:
        raise InputError("the image is not on the projector's grid; use image.resampled(grid)")
    return as_floats(image, "the image", grid.shape)


def choose_views(projector: Projector, views: ArrayLike | None) -> Indices:
    count = projector.data_shape[0]
    if views is None:
        return np.arange(count)
    chosen = real_array(views, "views")
    numbered = chosen.ndim == 1 and chosen.size > 0 and chosen.dtype.kind in "iu"
    if not numbered or chosen.min() < 0 or chosen.max() >= count:
        raise InputError(f"views must be a list of view numbers from 0 to {count - 1}")
    return chosen.astype(np.intp)


def interleaved(lengths: list[int], count: int) -> list[Indices]:
    """Subsets with every `count`th view of each of several runs of views."""
    if positive_integer(count, "subsets") > sum(lengths):
        raise InputError(f"{count} subsets are more than the {sum(lengths)} views")
    if max(lengths) < count:  # no run is long enough to give each subset a view
        lengths = [sum(lengths)]
    places = np.concatenate([np.arange(length) for length in lengths]) % count
    return [np.flatnonzero(places == subset) for subset in range(count)]


def _unflattened(x: ArrayLike, shape: tuple[int, ...]) -> Floats:
    if (vector := as_floats(x, "the vector")).size != math.prod(shape):
        raise InputError(f"the vector must have {math.prod(shape)} values, not {vector.size}")
    return vector.reshape(shape)
