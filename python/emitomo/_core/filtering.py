"""Separable filters that can work on a slab, and give it the bits that it has in the whole."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from emitomo import _kernels

from .arrays import FWHM_PER_SIGMA, Floats, finite_numbers, non_negative_number
from .errors import InputError
from .grid import Grid

_SMALLEST_TAP = 1e-3  # of the largest


class Filter:
    """A Gaussian, or with a `power` the Metz filter (1 - (1 - G^2)^(power + 1)) / G on each axis.

    The image is mirrored beyond its sides, so the filter keeps its sum and is its own adjoint.
    """

    def __init__(
        self, grid: Grid, fwhm_mm: ArrayLike, kernel: str, threads: int, *, power: float = 0.0
    ) -> None:
        sigmas = finite_numbers(fwhm_mm, "a filter's FWHM", 3) / FWHM_PER_SIGMA / grid.voxel_mm
        if sigmas.min() < 0 or sigmas.max() > _kernels.MAX_FILTER / 4:
            raise InputError(f"a filter's FWHM must be from 0 to 58 voxels, not {fwhm_mm!r} mm")
        power = non_negative_number(power, "the Metz filter's power")
        self._taps = [_taps(sigma, power) for sigma in sigmas]
        self._shape, self._setting = grid.shape, (kernel, threads)
        self.radii = [len(taps) // 2 for taps in self._taps]

    def __call__(self, image: Floats, planes: slice = slice(None)) -> Floats:
        def copy(held: Floats, first: int) -> None:
            held[:] = image[first : first + len(held)]

        slab = np.empty_like(image[planes])
        self.fill(slab, planes.start or 0, copy)
        return slab

    def fill(self, slab: Floats, first_plane: int, source: Callable[[Floats, int], None]) -> None:
        """`source` puts the unfiltered planes, from a given one on, in an array."""
        if not len(slab):
            return
        low = max(first_plane - self.radii[0], 0)
        high = min(first_plane + len(slab) + self.radii[0], self._shape[0])
        flat = np.empty((high - low) * slab[0].size + _kernels.PADDING, np.float32)
        flat[-_kernels.PADDING :] = 0
        source(flat[: -_kernels.PADDING].reshape(-1, *slab.shape[1:]), low)
        _kernels.filter_slab(flat, low, self._shape, self._taps, slab, first_plane, *self._setting)


def _taps(sigma: float, power: float) -> Floats:
    """Blur takes the discrete Gaussian, which has the right variance however narrow it is."""
    angles = np.linspace(0, np.pi, 4 * _kernels.MAX_FILTER + 1)
    falls = angles**2 / 2 if power else 1 - np.cos(angles)
    gaussian = np.exp(-np.minimum(sigma**2 * falls, 300))
    gain = -np.expm1((power + 1) * np.log1p(-(1 - 1e-15) * gaussian**2)) / gaussian
    half = np.fft.irfft(gain)[: _kernels.MAX_FILTER + 1]
    half = half[: np.flatnonzero(np.abs(half) >= _SMALLEST_TAP * half[0])[-1] + 1]
    taps = np.concatenate([half[:0:-1], half])
    return (taps / taps.sum()).astype(np.float32)
