"""What does a projector's work, and steps that prepare the image for it."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from .arrays import Doubles, Floats, Indices, Mask
from .filtering import Filter
from .grid import Grid

# Fills a slab of an image, from some plane on.
Source = Callable[[Floats, int], None]


class Kernel(Protocol):
    """As `KernelProjector._forward` and `KernelProjector._adjoint`."""

    @property
    def forward(self) -> Callable[[Floats, Indices, Floats, Indices | None], None]: ...

    @property
    def back(self) -> Callable[[Floats, Indices, Floats, int], None]: ...


class Step(Protocol):
    """A linear map from image to image, whose adjoint makes a slab from a slab."""

    def __call__(self, image: Floats, /) -> Floats: ...

    def fill(self, slab: Floats, first_plane: int, source: Source, /) -> None: ...


def batches(count: int, size: int) -> Iterator[slice]:
    """Python sees Ctrl-C only between the calls of a kernel, so long work is cut up."""
    return (slice(start, start + size) for start in range(0, count, size))


class Masked:
    """A kernel that is kept to a support."""

    def __init__(self, kernel: Kernel, support: Mask) -> None:
        self._kernel, self._support = kernel, support

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._kernel.forward(np.where(self._support, image, np.float32(0)), views, out, spans)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._kernel.back(data, views, slab, first_plane)
        np.copyto(slab, 0, where=~self._support[first_plane : first_plane + len(slab)])


class Filtered:
    """A kernel that sees the image through a symmetric filter."""

    def __init__(self, kernel: Kernel, filter: Filter) -> None:
        self._kernel, self._filter = kernel, filter

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._kernel.forward(self._filter(image), views, out, spans)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._filter.fill(slab, first_plane, lambda *held: self._kernel.back(data, views, *held))


class Slicing:
    """Slices `ratio` times as high that fill the same space, and the ways between old and new.

    Lines that run at one height in every view would beat against slices out of step with them, and
    leave stripes of a few percent in the image.
    """

    def __init__(self, grid: Grid, ratio: float) -> None:
        old, new = grid.shape[2], math.ceil(grid.shape[2] / ratio - 1e-9)
        edges = old / 2 + ratio * (np.arange(new + 1) - new / 2)
        shares = np.diff(np.clip(edges[:, None] - np.arange(old), 0, 1), axis=0) / ratio
        self.to_new, self.to_old = _Taps(shares), _Taps(shares.T)
        to_old = np.diag([1, 1, ratio, 1])
        to_old[2, 3] = edges[0] + (ratio - 1) / 2
        self.grid = Grid((*grid.shape[:2], new), grid.affine @ to_old)

    @classmethod
    def in_step(cls, grid: Grid, per_period: float, least: int = 1) -> "Slicing | None":
        """For a whole number of slices in a period that has so many now, unless it has that."""
        ratio = per_period / max(math.ceil(per_period - 1e-4), least)
        return None if abs(ratio - 1) < 1e-4 else cls(grid, ratio)


class _Taps:
    """A banded matrix, for the last axis. Unlike BLAS, it rounds alike in a slab of any size."""

    def __init__(self, matrix: Doubles) -> None:
        count = np.count_nonzero(matrix, axis=1).max()
        self.indices = np.argsort(-matrix, axis=1, kind="stable")[:, :count].T
        self.weights = matrix[np.arange(len(matrix)), self.indices].astype(np.float32)

    def __call__(self, volume: Floats) -> Floats:
        total = volume.take(self.indices[0], axis=2) * self.weights[0]
        for indices, weights in zip(self.indices[1:], self.weights[1:], strict=True):
            total += volume.take(indices, axis=2) * weights
        return total


class Resliced:
    """A kernel for the new slices, used with the old."""

    def __init__(self, kernel: Kernel, slicing: Slicing) -> None:
        self._kernel, self._slicing = kernel, slicing

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._kernel.forward(self._slicing.to_new(image), views, out, spans)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        new = np.empty((len(slab), *self._slicing.grid.shape[1:]), np.float32)
        self._kernel.back(data, views, new, first_plane)
        slab[:] = self._slicing.to_old(new)
