"""The kernel by sheets, set up for the views of one axis and a grid."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import Floats, Indices
from emitomo._core.blocks import Blocks, patch_starts
from emitomo._core.image import Image

from ..exposures import Exposures
from ..transmission import FINEST_MM, compact
from .attenuation import attenuate, sharers, typical_mu
from .lattice import Lines
from .plan import Plan
from .sight import Sight

# Python sees Ctrl-C between calls of the kernel, so one call gets about a second's work at most.
_VOXELS_PER_CALL_AND_THREAD = 3 * 10**9
_PATCH_FLOATS_PER_CALL = 2**22


class SheetKernel:
    """`mu` is in 1/mm, about the scanner's centre, and not zero everywhere."""

    def __init__(
        self,
        exposures: Exposures,
        numbers: Indices,
        responses: Floats,
        lines: Lines,
        blocks: Blocks,
        axes: str,
        kernel: str,
        threads: int,
        *,
        blur: bool,
        mu: Image | None,
    ) -> None:
        self._axes, self.blocks = axes, blocks
        self._setting, self._shared_by = (kernel, threads), sharers.get() if blur else 1
        spacing = max(lines.spacing_mm.min(), FINEST_MM / 2)
        self._body = None if mu is None else compact(mu, spacing)
        typical = 0.0 if self._body is None else typical_mu(self._body)
        sight = Sight(exposures, lines, blocks.bounds)
        self._plan = Plan(sight, numbers, responses, blocks.bounds, blur=blur, mu_per_mm=typical)
        self._packed = blocks.lattice
        self._turn: _kernels.Turn | None = None
        if lines.matrix is not None or not blocks.lattice.is_aligned:
            self._packed = _kernels.Lattice(lines.ranges, lines.length, True)
            self._turn = _kernels.Turn(blocks.lattice, self._packed, lines.matrix, kernel, threads)
        self._plain = _kernels.SheetKernel(self._packed, self._plan, kernel, threads)
        self._attenuated = range(0), self._plain
        self._buffers = blocks.buffers

    def _kernel_for(self, first: int, end: int) -> _kernels.SheetKernel:
        """Transmissions are worked out for the blocks that are used, which on a rank are few."""
        if self._body is None:
            return self._plain
        wanted, (known, kernel) = self.blocks.touching(first, end), self._attenuated
        if wanted.start not in known or wanted.stop - 1 not in known:
            self._attenuated, kernel = (range(0), self._plain), self._plain  # frees the old tables
            kernel = _kernels.SheetKernel(self._packed, self._plan, *self._setting)
            attenuate(kernel, self._plan, wanted, self._body, self._axes, self._shared_by)
            self._attenuated = range(wanted.start, wanted.stop), kernel
        return kernel

    def _packed_floats(self, first: int, end: int) -> int:
        return int(self._packed.starts[end] - self._packed.starts[first])

    def _batches(
        self, views: Indices, first: int, end: int
    ) -> Iterator[tuple[slice, Indices, int]]:
        """Some of the views at a time, where their patches start, and the floats that they take."""
        own, threads = self.blocks.touching(first, end), self._setting[1]
        exposures = np.diff(self._plan.view_exposures).max()
        by_time = (
            threads
            * _VOXELS_PER_CALL_AND_THREAD
            // (exposures * self._packed_floats(first, end) + 1)
        )
        by_size = _PATCH_FLOATS_PER_CALL // (self._plan.sizes[views, own].sum(axis=1).max() + 1)
        count = int(max(min(by_time, by_size), threads))
        for start in range(0, len(views), count):
            batch = slice(start, start + count)
            yield batch, *patch_starts(self.patch_sizes(views[batch]), own)

    @contextmanager
    def _packing(self, slab: Floats, first: int) -> Iterator[Floats]:
        values, end = self.blocks.masked(slab, first).ravel(), first + len(slab)
        if self._turn is None:
            yield values
            return
        with self._buffers.borrowed(self._packed_floats(first, end)) as packed:
            self._turn.pack(values, packed, first, end)
            yield packed

    @contextmanager
    def _unpacking(self, slab: Floats, first: int, add: bool) -> Iterator[tuple[Floats, bool]]:
        """Where to back-project to, and whether that holds values already."""
        if self._turn is None:
            yield slab.reshape(-1), add
        else:
            with self._buffers.borrowed(self._packed_floats(first, first + len(slab))) as packed:
                yield packed, False
                self._turn.unpack(packed, slab.reshape(-1), first, first + len(slab), add)
        self.blocks.mask(slab, first)

    def patch_sizes(self, views: Indices) -> Indices:
        return self._plan.sizes[views]

    def prepare(self, first: int, end: int) -> None:
        self._kernel_for(first, end)

    def to_patches(
        self, slab: Floats, first: int, views: Indices, starts: Indices, buffer: Floats
    ) -> None:
        kernel = self._kernel_for(first, end := first + len(slab))
        with self._packing(slab, first) as packed:
            kernel.sheets(packed, first, end, views, starts, buffer, back=False)

    def join(self, buffer: Floats, views: Indices, starts: Indices, out: Floats) -> None:
        self._plain.views(views, starts, buffer, out, back=False)

    def split(self, data: Floats, views: Indices, starts: Indices, buffer: Floats) -> None:
        self._plain.views(views, starts, buffer, data, back=True)

    def from_patches(
        self,
        buffer: Floats,
        views: Indices,
        starts: Indices,
        slab: Floats,
        first: int,
        add: bool = False,
    ) -> None:
        kernel = self._kernel_for(first, end := first + len(slab))
        with self._unpacking(slab, first, add) as (packed, is_filled):
            kernel.sheets(packed, first, end, views, starts, buffer, back=True, add=is_filled)

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        kernel = self._kernel_for(0, len(image))
        with self._packing(image, 0) as packed:
            for batch, starts, size in self._batches(views, 0, len(image)):
                with self._buffers.borrowed(size) as patches:
                    kernel.sheets(packed, 0, len(image), views[batch], starts, patches, back=False)
                    kernel.views(views[batch], starts, patches, out[batch], back=False)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._back(data, views, slab, first_plane, add=False)

    def add_back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._back(data, views, slab, first_plane, add=True)

    def _back(self, data: Floats, views: Indices, slab: Floats, first: int, *, add: bool) -> None:
        kernel = self._kernel_for(first, end := first + len(slab))
        with self._unpacking(slab, first, add) as (packed, is_filled):
            for batch, starts, size in self._batches(views, first, end):
                with self._buffers.borrowed(size) as patches:
                    kernel.views(views[batch], starts, patches, data[batch], back=True)
                    own = views[batch], starts, patches
                    kernel.sheets(packed, first, end, *own, back=True, add=is_filled)
                is_filled = True
