"""The kernels for sinograms and for events, set up for a grid about the scanner's centre."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emitomo import _kernels
from emitomo._cluster.balance import divide
from emitomo._core.arrays import Doubles, Floats, Indices, padded
from emitomo._core.grid import Grid, affine_along, corner_indices
from emitomo._core.kernel import batches

from .gains import faces
from .layout import Lines
from .scanner import Scanner
from .time_of_flight import TimeOfFlight, kernel_timing

# For each call; about a second's work. The bits of events depend on where they are cut, so only
# the samples of sinograms are for each thread.
_SAMPLES, _EVENT_STEPS, _PAIRS = 2 * 10**9, 5 * 10**8, 10**7


@dataclass(frozen=True)
class Space:
    """The voxels that a kernel works on."""

    grid: Grid
    axes: str
    radius_mm: float  # there is nothing further from the axis
    plane_costs: Doubles
    kernel: str
    threads: int

    def indices(self, points_mm: Doubles) -> Doubles:
        to_index = np.linalg.inv(affine_along(self.grid, self.axes))
        return np.einsum("ab,nb->na", to_index[:3, :3], points_mm) + to_index[:3, 3]

    def rays(self, mu: Floats | None = None) -> _kernels.RayKernel:
        grid, attenuation = self.grid, None if mu is None else padded(mu)
        return _kernels.RayKernel(
            grid.shape, grid.affine[:3, :3], attenuation, self.kernel, self.threads
        )

    def bounds(self, slab: Floats, first_plane: int) -> NDArray[np.int32]:
        """Of each thread's part of a slab."""
        costs = self.plane_costs[first_plane : first_plane + len(slab)]
        bounds, _ = divide(costs, np.full(self.threads, 1 / self.threads))
        return (first_plane + bounds).astype(np.int32)


class SinogramKernel:
    """The grid's slices lie across z, and a whole number of them make a ring."""

    def __init__(self, lines: Lines, space: Space) -> None:
        self._space, affine = space, affine_along(space.grid, space.axes)
        per_ring = lines.scanner.ring_pitch_mm / affine[2, 2]
        groups = np.zeros(len(lines.groups), _kernels.LOR_GROUP)
        ring_sums, differences, planes, steps, counts = np.transpose(lines.groups)
        if per_ring < 0:  # the last line of a group is then the lowest
            ring_sums, planes, steps = (
                ring_sums + 2 * (counts - 1),
                planes + steps * (counts - 1),
                -steps,
            )
        rings_up = (ring_sums - (lines.scanner.rings - 1)) / 2
        groups["height"] = rings_up * per_ring - affine[2, 3] / affine[2, 2]
        groups["rise"] = differences * per_ring
        groups["plane"], groups["plane_step"], groups["count"] = planes, steps, counts
        self._paths = _paths(lines, space)
        bins, setting = len(lines.offsets_mm), (space.kernel, space.threads)
        timing = kernel_timing(lines.time_of_flight)
        self._kernel = _kernels.SinogramKernel(
            space.grid.shape, round(abs(per_ring)), groups, bins, *setting, timing
        )
        samples = int(counts.sum()) * bins * max(space.grid.shape[:2])
        self._per_call = max(1, space.threads * _SAMPLES // samples)

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        paths = self._paths[views]
        if spans is not None:
            bins = np.arange(paths.shape[1])
            paths["end"][(bins < spans[:, :1]) | (bins >= spans[:, 1:])] = 0
        for batch in batches(len(views), self._per_call):
            self._kernel.forward(paths[batch], image, _by_rows(out[batch]))

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        slab[:] = 0
        self.add_back(data, views, slab, first_plane)

    def add_back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        bounds = self._space.bounds(slab, first_plane)
        for batch in batches(len(views), self._per_call):
            self._kernel.add_back(self._paths[views[batch]], _by_rows(data[batch]), slab, bounds)

    def column_costs(self) -> Doubles:
        return np.maximum(self._paths["end"] - self._paths["first"], 0) + 4.0


def _by_rows(sinograms: Floats) -> Floats:
    """With any time bins as further planes. Both must be one array, so nothing is copied."""
    assert sinograms.flags.c_contiguous
    return sinograms.reshape(len(sinograms), -1, sinograms.shape[-1])


def _paths(lines: Lines, space: Space) -> NDArray[np.void]:
    """Each from one crystal to the other, cut to the grid and to the radius."""
    affine = affine_along(space.grid, space.axes)
    to_index = np.linalg.inv(affine[:2, :2])
    cos, sin = np.cos(lines.angles), np.sin(lines.angles)
    foot = lines.offsets_mm * np.array([cos, sin]) - affine[:2, 3, None, None]
    middle, direction = (np.einsum("ab,bvn->avn", to_index, each) for each in (foot, [-sin, cos]))
    along = np.abs(direction[1]) > np.abs(direction[0])
    (middle, across), (pace, drift), (count, width) = (
        np.where(along, pair[::-1], pair)
        for pair in (middle, direction, np.reshape(space.grid.shape[:2], (2, 1, 1)))
    )
    slope = drift / pace
    offset = across - middle * slope

    radius = min(space.radius_mm, lines.scanner.radius_mm)
    reach = np.abs(pace) * np.sqrt(np.maximum(radius**2 - lines.offsets_mm**2, 0))
    edges = (np.array([-1 + 0 * width, width]) - offset) / np.where(slope == 0, 1e-12, slope)
    first = np.ceil(np.maximum(middle - reach, edges.min(axis=0))).clip(0, count)
    end = np.floor(np.minimum(middle + reach, edges.max(axis=0)) + 1).clip(0, count)

    paths, lengths = np.zeros(along.shape, _kernels.PATH), 2 * lines.half_lengths_mm
    paths["along"], paths["first"], paths["end"] = along, first, np.where(reach > 0, end, 0)
    paths["offset"], paths["slope"], paths["middle"] = offset, slope, middle
    paths["pace"], paths["step_mm"] = 1 / (pace * lengths), 1 / np.abs(pace)
    paths["climb"] = affine[2, 2] / lengths
    return paths


class EventKernel:
    """`pairs` are [column, view, crystal], and `times` are their bins, [column, view]."""

    def __init__(
        self,
        scanner: Scanner,
        pairs: NDArray[np.int32],
        space: Space,
        timing: TimeOfFlight | None = None,
        times: NDArray[np.int16] | None = None,
    ) -> None:
        crystals, halves = np.ascontiguousarray(space.indices(scanner.positions_mm)), None
        if timing:
            times = np.zeros(pairs.shape[:2], np.int16) if times is None else times
            halves = 2 * times - np.int16(timing.bins - 1)
        self._space = space
        self._kernel = _kernels.EventKernel(
            space.rays(), crystals, pairs, halves, kernel_timing(timing)
        )

    def _batches(self, data: Floats) -> list[slice]:
        steps = len(data) * max(self._space.grid.shape)
        return list(batches(data.shape[1], max(1, _EVENT_STEPS // steps)))

    def forward(self, image: Floats, views: Indices, out: Floats, spans: Indices | None) -> None:
        spans = np.tile([0, out.shape[1]], (len(views), 1)) if spans is None else spans
        volume = padded(image)
        for columns in self._batches(out):
            self._kernel.forward(views, columns, np.ascontiguousarray(spans), volume, out)

    def back(self, data: Floats, views: Indices, slab: Floats, first_plane: int) -> None:
        slab[:] = 0
        for columns in self._batches(data):
            self._kernel.add_back(views, columns, data, slab, self._space.bounds(slab, first_plane))


def back_project_all_pairs(
    scanner: Scanner,
    efficiencies: Floats,
    body: tuple[Space, Floats] | None,
    space: Space,
    slab: Floats,
    first_plane: int,
) -> None:
    """The sensitivity of a scanner whose crystals are all in coincidence."""
    places, grid = scanner.positions_mm, space.grid
    corners = (corner_indices(grid) @ affine_along(grid, space.axes).T)[:, :3]
    centre = corners.mean(axis=0)
    radius = float(np.linalg.norm(corners - centre, axis=1).max()) + max(grid.voxel_mm)
    parts = space.indices(places), (body[0] if body else space).indices(places), places - centre
    crystals = np.stack([*parts, faces(scanner) * efficiencies[:, None]], axis=1)
    rays, through = space.rays(), body[0].rays(body[1]) if body else None
    slab[:] = 0
    for batch in batches(len(scanner), max(1, _PAIRS // len(scanner))):
        bounds = space.bounds(slab, first_plane)
        _kernels.add_all_pairs(
            rays, np.ascontiguousarray(crystals), batch, radius, through, slab, bounds
        )
