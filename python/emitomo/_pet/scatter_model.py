"""Watson's model of single scatter, in a body on coarse voxels."""

from dataclasses import replace

import numpy as np

from emitomo import _kernels
from emitomo._core.arrays import FWHM_PER_SIGMA, Floats
from emitomo._core.errors import GeometryError
from emitomo._core.grid import Grid
from emitomo._core.image import Image
from emitomo._core.machine import active_kernel, choose_threads

from .compton import (
    ANNIHILATION_KEV,
    accepted,
    chance_per_steradian,
    cross_section,
    scattered_kev,
)
from .projector import Placement, matter_box_mm
from .scanner import crystal_pitch_mm
from .scatter import ScatterTable
from .time_of_flight import MM_PER_PS, TimeOfFlight

_AROUND, _TABLE_AROUND = 48, 144
_RING_STEP_MM, _MOST_RINGS = 45, 12
_VOXELS_IN_A_RADIUS, _BEYOND_RADII = 50, 0.3  # the body counts so far past the ends of the rings
_POINTS, _ANGLES = 2500, 513
_LEAST_SHARE = 0.02  # of the fullest cell's matter, for a cell to be worth a point
_WIDEST_TIME_STEP_MM = 40


class ScatterModel:
    """`grid` has the body's voxels, along the scanner's axes, with a border of air."""

    def __init__(
        self,
        place: Placement,
        mu: Image,
        window_kev: tuple[float, float],
        resolution: float,
        threads: int | None,
    ) -> None:
        x, y, z = place.scanner.positions_mm.T
        self._radius, self._threads = float(np.hypot(x, y).mean()), choose_threads(threads)
        self._voxel = self._radius / _VOXELS_IN_A_RADIUS
        length = max(np.ptp(z), crystal_pitch_mm(place.scanner)[1])
        rings = int(np.clip(np.ceil(length / _RING_STEP_MM) + 1, 3, _MOST_RINGS))
        self._heights = (z.min() + z.max()) / 2 + np.linspace(-length / 2, length / 2, rings)

        beyond = _BEYOND_RADII * self._radius
        limits = [[-self._radius] * 2 + [z.min() - beyond], [self._radius] * 2 + [z.max() + beyond]]
        low, high = (matter_box_mm(mu, place.axes) - place.centre_mm).clip(limits[0], limits[1])
        shape = np.ceil((high - low) / self._voxel).astype(int) + 3
        centre = place.centre_mm + (low + high) / 2
        self.grid = Grid.centred(shape.tolist(), self._voxel, axes=place.axes, centre_mm=centre)
        self._origin = (low + high) / 2 - (shape - 1) / 2 * self._voxel
        self._mu = self.coarse(mu)
        self._points = self._cells()

        cosines = np.linspace(-1, 1, _ANGLES)
        kev = scattered_kev(cosines)
        counted = accepted(kev, window_kev, resolution)
        counted /= accepted(ANNIHILATION_KEV, window_kev, resolution)
        chances = chance_per_steradian(cosines) * np.where(counted > 1e-3, counted, 0)
        self._square_angle = float(np.average(np.arccos(cosines) ** 2, weights=chances))
        harder = cross_section(kev) / cross_section(ANNIHILATION_KEV)
        cells = [part for v in (chances, harder) for part in (v, np.diff(v, append=v[-1]))]
        self._angles = np.column_stack(cells).astype(np.float32)

    def coarse(self, image: Image) -> Floats:
        """For each voxel of length."""
        if (finest := min(image.grid.voxel_mm)) < self._voxel:  # or samples would miss its detail
            image = image.smoothed(0.68 * np.sqrt(self._voxel**2 - finest**2))
        return np.ascontiguousarray(np.maximum(image.resampled(self.grid).data, 0) * self._voxel)

    def _cells(self) -> Floats:
        """A point at the centre of the matter in each cube of a few voxels."""
        indices = np.indices(self._mu.shape).reshape(3, -1)
        radii = np.hypot(*(indices[:2].T * self._voxel + self._origin[:2]).T)
        matter = self._mu.ravel() * (radii < 0.9 * self._radius)
        if not matter.any():
            raise GeometryError("the attenuation map has no matter within the scanner")
        filled = np.count_nonzero(matter > 0.1 * np.percentile(matter[matter > 0], 90))
        side = max(round(np.cbrt(filled / _POINTS)), 1)
        cells = np.ravel_multi_index(tuple(indices // side), self._mu.shape)
        weights = np.bincount(cells, matter)
        kept = weights > _LEAST_SHARE * weights.max()
        centres = [np.bincount(cells, matter * each)[kept] / weights[kept] for each in indices]
        return np.column_stack([*centres, weights[kept]]).astype(np.float32)

    def table(self, activity: Floats, timing: TimeOfFlight | None) -> ScatterTable:
        """Of an activity that `coarse` gave."""
        angles, heights = np.meshgrid(2 * np.pi * np.arange(_AROUND) / _AROUND, self._heights)
        outward = np.column_stack([np.sin(angles).ravel(), -np.cos(angles).ravel()])
        places = np.column_stack([self._radius * outward, heights.ravel()])
        detectors = np.column_stack([(places - self._origin) / self._voxel, outward])
        timing = timing and _own_bins(timing)
        pairs = _kernels.single_scatter(
            self._mu,
            activity,
            self._points,
            detectors.astype(np.float32),
            self._angles,
            None if timing is None else self._kernel_timing(timing),
            active_kernel(),
            self._threads,
        )
        pairs = (pairs[..., ::-1] + pairs.swapaxes(0, 1)) * np.float32(2 * _VOXELS_IN_A_RADIUS) ** 2
        values = pairs.reshape(*angles.shape * 2, -1).transpose(1, 3, 4, 0, 2)
        return ScatterTable(np.maximum(_at_both_ends(_finer(), values), 0), self._heights, timing)

    def broadened(self, table: ScatterTable) -> ScatterTable:
        """Into the shape of double scatter.

        The window limits the sum of the squared angles. Its mean is a third more for two than for
        one, half of that is in the ring's plane, and the two ends share it.
        """
        from scipy.ndimage import gaussian_filter1d

        sigma = np.sqrt(self._square_angle / 12) * _TABLE_AROUND / (2 * np.pi)
        blur = gaussian_filter1d(np.eye(_TABLE_AROUND, dtype=np.float32), sigma, mode="wrap")
        return replace(table, values=_at_both_ends(blur, table.values))

    def _kernel_timing(self, timing: TimeOfFlight) -> tuple[int, float, Floats]:
        run, phases = _kernels.SCATTER_RUN, _kernels.SCATTER_PHASES
        # In bins. A bin adds 1/12, and the kernel's interpolation between two of them adds 1/6.
        variance = (timing.fwhm_ps / FWHM_PER_SIGMA / timing.bin_ps) ** 2 - 1 / 12
        offsets = np.arange(run) - (run // 2 - 1) - (np.arange(phases)[:, None] + 0.5) / phases
        taps = np.exp(-(offsets**2) / (2 * max(variance, 0.15)))
        taps /= taps.sum(axis=1, keepdims=True)
        return timing.bins, MM_PER_PS * timing.bin_ps / self._voxel, taps.astype(np.float32)


def _finer() -> Floats:
    """Fourier interpolation, from the detectors' angles to the table's."""
    spectra = np.fft.rfft(np.eye(_AROUND), axis=0)
    spectra[-1] /= 2
    return (np.fft.irfft(spectra, _TABLE_AROUND, 0) * _TABLE_AROUND / _AROUND).astype(np.float32)


def _at_both_ends(matrix: Floats, values: Floats) -> Floats:
    """Applied to each of the first two axes."""
    new, old = matrix.shape
    halfway = (matrix @ values.reshape(old, -1)).reshape(new, old, -1)
    return (matrix @ halfway).reshape(new, new, *values.shape[2:])


def _own_bins(timing: TimeOfFlight) -> TimeOfFlight:
    """Across the window at least, and so wide that the taps hold the resolution."""
    window, run = timing.bins * timing.bin_ps, _kernels.SCATTER_RUN
    bins = run if MM_PER_PS * window / run <= _WIDEST_TIME_STEP_MM else 2 * run
    width = max(window / bins, timing.fwhm_ps / 5)
    return TimeOfFlight(fwhm_ps=timing.fwhm_ps, bin_ps=width, bins=bins)
