"""Runs of planes that are projected one by one.

They depend on the support alone. So a view that is the sum of their parts, in order, has the same
bits whichever rank or thread made each.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from emitomo import _kernels

from .arrays import Doubles, Floats, Indices, Mask
from .support import support_runs

# Thin blocks cost time at their edges, but a large image needs many for its ranks.
_USUAL_PLANES, _PLANES_SQUARED_A_BLOCK = 16, 4096
_COST_OF_A_PLANE = 0.25  # beside its voxels, in those of the fullest one


class Buffers:
    """Memory that is kept between calls, since new pages are slow. Each thread gets its own."""

    def __init__(self) -> None:
        self._spare: list[Floats] = []

    @contextmanager
    def borrowed(self, floats: int) -> Iterator[Floats]:
        """Padded, and aligned to 64 bytes."""
        try:
            memory = self._spare.pop()
        except IndexError:
            memory = np.empty(0, np.float32)
        if len(memory) < floats + _kernels.PADDING:
            del memory
            memory = np.zeros(floats + floats // 8 + 2 * _kernels.PADDING, np.float32)
            memory = memory[-memory.ctypes.data % 64 // 4 :]
        yield memory
        self._spare.append(memory)


class Blocks:
    """Block b has the planes from `bounds[b]` up to `bounds[b + 1]`, and about as much work."""

    def __init__(self, support: Mask) -> None:
        self.runs = support_runs(support)
        self.lattice = _kernels.Lattice(self.runs, support.shape[2], False)
        self.buffers = Buffers()
        voxels = (self.runs[..., 1] - self.runs[..., 0]).sum(axis=1, dtype=np.int64)
        # The kernels know one run of voxels a line. Gaps within runs are masked here.
        self._gaps = None if voxels.sum() == np.count_nonzero(support) else ~support
        costs = voxels + _COST_OF_A_PLANE * voxels.max() * (voxels > 0)
        planes, ends = np.count_nonzero(voxels), costs.cumsum()
        wanted = max(planes / _USUAL_PLANES, planes**2 / _PLANES_SQUARED_A_BLOCK, 1)
        count = min(2 ** round(math.log2(wanted)), planes // 4 + 1)
        inner = np.searchsorted(ends - costs / 2, ends[-1] * np.arange(1, count) / count)
        self.bounds: Indices = np.array(sorted({0, *inner, len(support)}))
        self.costs: Doubles = np.add.reduceat(costs, self.bounds[:-1])

    def touching(self, first: int, end: int) -> slice:
        """The blocks that have any of these planes."""
        return slice(
            int(self.bounds.searchsorted(first, "right")) - 1, int(self.bounds.searchsorted(end))
        )

    def masked(self, slab: Floats, first: int) -> Floats:
        if self._gaps is None:
            return slab
        return np.where(self._gaps[first : first + len(slab)], np.float32(0), slab)

    def mask(self, slab: Floats, first: int) -> None:
        if self._gaps is not None:
            np.copyto(slab, 0, where=self._gaps[first : first + len(slab)])


class PatchKernel(Protocol):
    """A kernel in two halves. `starts` says where each [view, block]'s patches lie in a buffer."""

    @property
    def blocks(self) -> Blocks: ...

    def patch_sizes(self, views: Indices) -> Indices: ...

    def prepare(self, first: int, end: int) -> None:
        """Make the tables for these planes."""

    def to_patches(
        self, slab: Floats, first: int, views: Indices, starts: Indices, buffer: Floats
    ) -> None:
        """The slab is whole blocks."""

    def join(self, buffer: Floats, views: Indices, starts: Indices, out: Floats) -> None: ...

    def split(self, data: Floats, views: Indices, starts: Indices, buffer: Floats) -> None:
        """The adjoint of `join`."""

    def from_patches(
        self,
        buffer: Floats,
        views: Indices,
        starts: Indices,
        slab: Floats,
        first: int,
        add: bool = False,
    ) -> None: ...


def patch_starts(sizes: Indices, blocks: slice) -> tuple[Indices, int]:
    """[view, block]: where the patches of some blocks lie in a buffer, or -1; and its length."""
    own, starts = sizes[:, blocks], np.full(sizes.shape, -1, np.intp)
    starts[:, blocks] = own.cumsum().reshape(own.shape) - own
    return starts, int(own.sum())
