"""Kernels whose views follow one another, as one."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from emitomo import _kernels

from .arrays import Floats, Indices
from .blocks import PatchKernel
from .kernel import Kernel

Places = slice | Indices


class Stacked:
    """`shapes` are those of the kernels' data."""

    def __init__(
        self, kernels: Sequence[Kernel], shapes: Sequence[tuple[int, ...]], threads: int
    ) -> None:
        self._kernels, self._shapes, self._threads = kernels, shapes, threads
        self.ends = np.cumsum([shape[0] for shape in shapes])

    def _parts(self, views: Indices) -> Iterator[tuple[Kernel, tuple[int, ...], Places, Indices]]:
        """Each kernel that has some of the views, their shape, their places and its numbers."""
        for n, places, own in _dealt(views, self.ends):
            yield self._kernels[n], (len(own), *self._shapes[n][1:]), places, own

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        rows = out.reshape(len(out), -1)
        for kernel, shape, places, own in self._parts(views):
            wanted = None if spans is None or shape[1:] != out.shape[1:] else spans[places]
            if isinstance(places, slice) and shape[1:] == out.shape[1:]:
                kernel.forward(image, own, out[places], wanted)
                continue
            kernel.forward(image, own, part := np.empty(shape, np.float32), wanted)
            rows[places, : part[0].size] = part.reshape(len(part), -1)
            rows[places, part[0].size :] = 0

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._back(data, views, slab, first_plane, is_filled=False)

    def add_back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._back(data, views, slab, first_plane, is_filled=True)

    def _back(
        self, data: Floats, views: Indices, slab: Floats, first_plane: int, *, is_filled: bool
    ) -> None:
        rows = data.reshape(len(data), -1)
        for kernel, shape, places, own in self._parts(views):
            part = np.ascontiguousarray(rows[places, : math.prod(shape[1:])]).reshape(shape)
            if not is_filled:
                kernel.back(part, own, slab, first_plane)
            elif add_back := getattr(kernel, "add_back", None):  # saves two passes over the image
                add_back(part, own, slab, first_plane)
            else:
                kernel.back(part, own, more := np.empty_like(slab), first_plane)
                _kernels.sum_arrays(slab.ravel(), [slab.ravel(), more.ravel()], self._threads)
            is_filled = True


class StackedPatches:
    """The two halves of a stack of kernels that have the same blocks and one shape of view."""

    def __init__(self, kernels: Sequence[PatchKernel], ends: Indices) -> None:
        self._kernels, self._ends, self.blocks = kernels, ends, kernels[0].blocks

    @classmethod
    def of(cls, kernels: Sequence[PatchKernel | None], ends: Indices) -> "StackedPatches | None":
        found = [each for each in kernels if each is not None]
        alike = all(np.array_equal(each.blocks.bounds, found[0].blocks.bounds) for each in found)
        return cls(found, ends) if alike and len(found) == len(kernels) else None

    def _parts(self, views: Indices) -> Iterator[tuple[PatchKernel, Places, Indices]]:
        return ((self._kernels[n], places, own) for n, places, own in _dealt(views, self._ends))

    def patch_sizes(self, views: Indices) -> Indices:
        sizes = np.empty((len(views), len(self.blocks.costs)), np.intp)
        for kernel, places, own in self._parts(views):
            sizes[places] = kernel.patch_sizes(own)
        return sizes

    def prepare(self, first: int, end: int) -> None:
        for kernel in self._kernels:
            kernel.prepare(first, end)

    def to_patches(
        self, slab: Floats, first: int, views: Indices, starts: Indices, buffer: Floats
    ) -> None:
        for kernel, places, own in self._parts(views):
            kernel.to_patches(slab, first, own, starts[places], buffer)

    def join(self, buffer: Floats, views: Indices, starts: Indices, out: Floats) -> None:
        for kernel, places, own in self._parts(views):
            kernel.join(buffer, own, starts[places], part := out[places])
            if not isinstance(places, slice):
                out[places] = part

    def split(self, data: Floats, views: Indices, starts: Indices, buffer: Floats) -> None:
        for kernel, places, own in self._parts(views):
            kernel.split(data[places], own, starts[places], buffer)

    def from_patches(
        self,
        buffer: Floats,
        views: Indices,
        starts: Indices,
        slab: Floats,
        first: int,
        add: bool = False,
    ) -> None:
        for done, (kernel, places, own) in enumerate(self._parts(views)):
            kernel.from_patches(buffer, own, starts[places], slab, first, add or done > 0)


def _dealt(views: Indices, ends: Indices) -> Iterator[tuple[int, Places, Indices]]:
    """The number of each part that has some of the views, their places, and its own numbers."""
    owners = ends.searchsorted(views, "right")
    for n, start in enumerate([0, *ends[:-1]]):
        if len(found := (owners == n).nonzero()[0]):
            first, end = found[0], found[-1] + 1
            yield n, slice(first, end) if end - first == len(found) else found, views[found] - start
