"""Where a set of orbits gives complete data."""

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, Indices, Mask, positive_integer
from emitomo._core.errors import GeometryError, require_kind
from emitomo._core.grid import Grid
from emitomo._core.image import Image, as_grid

from .exposures import Exposures
from .field_of_view import default_grid
from .geometry import SpectGeometry, about_centre, orbit_views

_DEFAULT_SIDE = 41
_OFFSET_BINS = 4095  # odd, so that a plane through the origin is in the middle of a bin
_POINTS_PER_BLOCK = 2**17


def tuy_map(geometry: SpectGeometry, grid: Grid | None = None, *, directions: int = 2000) -> Image:
    """Map where the orbits of a pinhole camera give complete data, by Tuy's condition.

    The condition holds at a voxel if every plane through it cuts a pinhole's path. Only those parts
    of the path count from which the voxel is seen.

    Args:
        geometry: A geometry with pinholes.
        grid: The grid of the map. By default it is a coarse one over the field of view.
        directions: The number of planes to try, besides those parallel to the orbits.

    Returns:
        An `Image` of the fraction of the planes that cut a path. The data are complete where it is
        1.

    Example:
        >>> geometry = emitomo.read_geometry("scanner.toml")
        >>> emitomo.tuy_map(geometry, emitomo.Grid.centred(5, voxel_mm=6)).unit
        'fraction'
    """
    require_kind(geometry, SpectGeometry, "geometry")
    grid = coarse_grid(geometry) if grid is None else as_grid(grid, images=8)
    exposures = Exposures.of(geometry)
    if not exposures.through_pinholes:
        raise GeometryError("Tuy's condition is about pinholes, and this camera has parallel holes")
    starts, ends = _path_segments(geometry, exposures)
    normals = _normals(positive_integer(directions, "directions"), geometry)
    points = np.stack(
        np.broadcast_arrays(*about_centre(geometry, grid).coordinates(geometry.axes))
    ).reshape(3, -1)
    fractions = np.zeros(grid.size)
    for first in range(0, grid.size if len(starts) else 0, _POINTS_PER_BLOCK):
        block = slice(first, first + _POINTS_PER_BLOCK)
        seen = _seen(exposures, points[:, block])
        segments = exposures.positions_mm[starts], exposures.positions_mm[ends]
        cuts = _count_cuts(points[:, block], seen[starts] & seen[ends], segments, normals)
        fractions[block] = cuts / len(normals)
    return Image(fractions.reshape(grid.shape), grid, unit="fraction")


def coarse_grid(geometry: SpectGeometry) -> Grid:
    fine = default_grid(geometry)
    voxel = np.multiply(fine.shape, fine.voxel_mm) / _DEFAULT_SIDE
    return Grid.centred(_DEFAULT_SIDE, voxel.tolist(), axes=fine.axes, centre_mm=fine.centre_mm)


def _path_segments(geometry: SpectGeometry, exposures: Exposures) -> tuple[Indices, Indices]:
    """The exposures at both ends of each step that a pinhole takes."""
    holes = np.arange(len(exposures.views)) - np.searchsorted(exposures.views, exposures.views)
    starts, ends = [], []
    for views in orbit_views(geometry):
        in_orbit = (exposures.views >= views.start) & (exposures.views < views.stop)
        for hole in np.unique(holes[in_orbit]):
            path = np.flatnonzero(in_orbit & (holes == hole))
            following = np.roll(path, -1)
            steps = np.linalg.norm(
                exposures.positions_mm[following] - exposures.positions_mm[path], axis=1
            )
            # A long step is a gap, such as the one between the ends of an open arc.
            joined = (steps <= 1.75 * np.median(steps)) & (steps > 0)
            starts.append(path[joined])
            ends.append(following[joined])
    return np.concatenate(starts), np.concatenate(ends)


def _normals(count: int, geometry: SpectGeometry) -> Doubles:
    """Directions spread evenly over a hemisphere, and the orbits' axes, which fail first."""
    z = (np.arange(count) + 0.5) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    spread = np.column_stack(
        [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
    )
    return np.vstack([spread, *(orbit.row_directions[0] for orbit in geometry.orbits)])


def _seen(exposures: Exposures, points: Doubles) -> Mask:
    """Whether each exposure sees each point."""
    landings = (matrix[:, :3] @ points + matrix[:, 3:] for matrix in exposures.matrices())
    return np.array([exposures.sight(n, landing)[1] > 0 for n, landing in enumerate(landings)])


def _bits(flags: Mask) -> NDArray[np.uint64]:
    """Pack the first axis into words, so that 64 segments are tested at once."""
    padded = np.pad(flags, ((0, -len(flags) % 64), (0, 0)))
    packed = np.ascontiguousarray(np.packbits(padded, axis=0).T)
    return np.ascontiguousarray(packed.view(np.uint64).T)


def _count_cuts(
    points: Doubles, visible: Mask, segments: tuple[Doubles, Doubles], normals: Doubles
) -> Indices:
    """For each point, how many of the planes through it cut a segment that sees it."""
    visible_bits = _bits(visible)
    reach = 1.001 * max(np.linalg.norm(each, axis=-1).max() for each in (points.T, *segments))

    def bin_of(offsets: Doubles) -> Indices:
        return ((offsets / reach + 1) * (_OFFSET_BINS / 2)).astype(np.intp)

    numbers = np.arange(visible.shape[0])
    words, masks = numbers // 64, _bits(np.eye(len(numbers), dtype=bool)).max(axis=0)
    cuts = np.zeros(points.shape[1], np.intp)
    for normal in normals:
        # A segment's bit is set from the bin of its lower end to that of its upper end.
        low, high = np.sort([bin_of(ends @ normal) for ends in segments], axis=0)
        changes = np.zeros((len(visible_bits), _OFFSET_BINS + 1), np.uint64)
        np.bitwise_xor.at(changes, (words, low), masks)
        np.bitwise_xor.at(changes, (words, high + 1), masks)
        crossing = np.bitwise_xor.accumulate(changes, axis=1)
        at_points = crossing.take(bin_of(normal @ points), axis=1)
        cuts += np.bitwise_or.reduce(at_points & visible_bits, axis=0) != 0
    return cuts
