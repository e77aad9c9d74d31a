"""The wide tails of parallel holes' response, as a convolution of each view.

A view's tails are as wide as they are for a source on the axis. They are several times as wide as
the core, which follows each voxel's own distance.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from emitomo._core.arrays import Doubles, Floats, Indices
from emitomo._core.blocks import PatchKernel
from emitomo._core.kernel import Kernel
from emitomo._core.threads import in_threads

from .exposures import Exposures

_SMALLEST_TAP = 1e-12  # products of smaller ones would be denormal, and slow
_NARROWEST_PIXELS = 0.05


class Tails:
    """A symmetric map of each view. Without blur, the tails' counts stay in the core's pixel."""

    def __init__(self, exposures: Exposures, threads: int, *, blur: bool) -> None:
        self._threads, self._blur = threads, blur
        self._gains = exposures.tail_gains().astype(np.float32)
        self._tails = [
            [(share, sigma / np.array(optics.detector.pixel_mm)) for share, sigma in tails]
            for kind, distance in zip(exposures.kinds, exposures.centre_distances_mm, strict=True)
            for optics in [exposures.optics[kind]]
            for tails in [optics.tails_beyond_core(distance)]
        ]

    @classmethod
    def of(cls, exposures: Exposures, threads: int, *, blur: bool) -> "Tails | None":
        has_tails = any(optics.tails for optics in exposures.optics)
        return cls(exposures, threads, blur=blur) if has_tails else None

    def add(self, data: Floats, views: Indices, out: Floats) -> Floats:
        """`out` may be `data`."""
        if not self._blur:
            return np.multiply(data, self._gains[views, None, None], out=out)

        # One product for each view, on one thread, has the same bits however the work is divided.
        def work(places: Indices) -> None:
            for place in places:
                out[place] = sum(self._spread(data[place], views[place]), data[place])

        in_threads(work, np.array_split(np.arange(len(views)), self._threads), self._threads)
        return out

    def _spread(self, picture: Floats, view: int) -> Iterator[Floats]:
        rows, columns = picture.shape
        for share, (across, along) in self._tails[view]:
            yield np.float32(share) * (_matrix(rows, along) @ picture @ _matrix(columns, across))


def _matrix(count: int, sigma: float) -> Floats:
    return np.ascontiguousarray(sliding_window_view(_taps(count, round(sigma, 3)), count)[::-1])


@lru_cache(4096)
def _taps(count: int, sigma: float) -> Floats:
    """From -count to count pixels, exclusive. What lies beyond misses the detector."""
    sigma = max(sigma, _NARROWEST_PIXELS)

    def bell(reach: int) -> Doubles:
        return np.exp(-0.5 * np.minimum((np.arange(-reach, reach + 1) / sigma) ** 2, 150))

    taps = bell(count - 1) / (bell(10).sum() if sigma < 2 else sigma * math.sqrt(2 * math.pi))
    return np.where(taps > _SMALLEST_TAP, taps, 0).astype(np.float32)


class Tailed:
    """A kernel, followed by the tails."""

    def __init__(self, kernel: Kernel, tails: Tails) -> None:
        self._kernel, self._tails = kernel, tails
        self._adds: Any = getattr(kernel, "add_back", None)
        self.add_back = self._add_back if self._adds else None

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        self._kernel.forward(image, views, out, None)  # every column reaches those of the span
        self._tails.add(out, views, out)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        spread = self._tails.add(data, views, np.empty_like(data))
        self._kernel.back(spread, views, slab, first_plane)

    def _add_back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        self._adds(self._tails.add(data, views, np.empty_like(data)), views, slab, first_plane)


class TailedPatches:
    """The same for a kernel in two halves."""

    def __init__(self, kernel: PatchKernel, tails: Tails) -> None:
        self._kernel, self._tails, self.blocks = kernel, tails, kernel.blocks

    def patch_sizes(self, views: Indices) -> Indices:
        return self._kernel.patch_sizes(views)

    def prepare(self, first: int, end: int) -> None:
        self._kernel.prepare(first, end)

    def to_patches(
        self, slab: Floats, first: int, views: Indices, starts: Indices, buffer: Floats
    ) -> None:
        self._kernel.to_patches(slab, first, views, starts, buffer)

    def join(self, buffer: Floats, views: Indices, starts: Indices, out: Floats) -> None:
        self._kernel.join(buffer, views, starts, out)
        self._tails.add(out, views, out)

    def split(self, data: Floats, views: Indices, starts: Indices, buffer: Floats) -> None:
        self._kernel.split(self._tails.add(data, views, np.empty_like(data)), views, starts, buffer)

    def from_patches(
        self,
        buffer: Floats,
        views: Indices,
        starts: Indices,
        slab: Floats,
        first: int,
        add: bool = False,
    ) -> None:
        self._kernel.from_patches(buffer, views, starts, slab, first, add)
