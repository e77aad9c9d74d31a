"""A whole SPECT geometry: where the head is in each view, and what it carries."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, Indices, finite_numbers, read_only
from emitomo._core.assignment import immutable
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import GeometryError
from emitomo._core.grid import Grid, shifted_grid

from .camera import Collimator, Detector, at_energy, part_identity
from .orbit import Orbit, head_axes

_Part = TypeVar("_Part")


@immutable
class SpectGeometry:
    """The geometry of a SPECT scan, made of orbits, a collimator and a detector.

    Args:
        orbits: One `Orbit`, or a list. The views are numbered through the orbits in order.
        collimator: A `ParallelHoleCollimator` or a `PinholeCollimator`. Give one, one for each
            orbit, or one for each view.
        detector: A `Detector`. Give one, one for each orbit, or one for each view.
        axes: Where the scanner's x, y and z point in the patient, such as 'LPI' for left, posterior
            and inferior.
        centre_mm: The position of the scanner's centre along those axes, in mm.
        heads: The camera head of each orbit, counted from 0. One head takes its orbits in turn, and
            different heads count at the same time. By default there is one head.

    Example:
        >>> orbit = emitomo.Orbit.circular(60, radius_mm=85)
        >>> pinhole = emitomo.PinholeCollimator(focal_length_mm=135, diameter_mm=1)
        >>> detector = emitomo.Detector(shape=128, pixel_mm=1.6)
        >>> emitomo.SpectGeometry(orbit, pinhole, detector).shape
        (60, 128, 128)
    """

    def __init__(
        self,
        orbits: Orbit | Sequence[Orbit],
        collimator: Collimator | Sequence[Collimator],
        detector: Detector | Sequence[Detector],
        *,
        axes: str = DEFAULT_AXES,
        centre_mm: ArrayLike = 0.0,
        heads: Sequence[int] | None = None,
    ) -> None:
        self._orbits = tuple(orbits) if isinstance(orbits, Sequence) else (orbits,)
        if not self._orbits or not all(isinstance(orbit, Orbit) for orbit in self._orbits):
            raise GeometryError("orbits must be an Orbit, or a list of at least one")
        self._collimators: tuple[Collimator, ...] = self._for_each_view(
            collimator, Collimator, "collimator"
        )
        self._detectors = self._for_each_view(detector, Detector, "Detector")
        self._axes = parse_axes(axes)
        self._centre = read_only(finite_numbers(centre_mm, "centre_mm", 3))
        self._heads = (0,) * len(self._orbits) if heads is None else tuple(heads)
        if len(self._heads) != len(self._orbits) or set(self._heads) != set(
            range(len(set(self._heads)))
        ):
            raise GeometryError(f"heads must number the head of each orbit from 0, not {heads}")
        if len({type(each) for each in self._collimators}) > 1:
            raise GeometryError("pinholes and parallel holes cannot be mixed in one scan")
        if len(shapes := {each.shape for each in self._detectors}) > 1:
            raise GeometryError(f"all views must have the same rows and columns: {sorted(shapes)}")

    def replace(self, **changes: Any) -> "SpectGeometry":
        """Return a copy, with new values for some of the constructor's arguments."""
        kept: dict[str, Any] = {
            "orbits": self.orbits,
            "axes": self.axes,
            "centre_mm": self.centre_mm,
        }
        # What all views share also fits another number of them.
        kept["heads"] = self.heads if any(self.heads) else None
        for name, parts in (("collimator", self.collimators), ("detector", self.detectors)):
            kept[name] = parts if len(set(parts)) > 1 else parts[0]
        return SpectGeometry(**kept | changes)

    @property
    def orbits(self) -> tuple[Orbit, ...]:
        """The orbits, in the order of their views."""
        return self._orbits

    @property
    def collimators(self) -> tuple[Collimator, ...]:
        """The collimator of each view."""
        return self._collimators

    @property
    def detectors(self) -> tuple[Detector, ...]:
        """The detector of each view."""
        return self._detectors

    @property
    def axes(self) -> str:
        """Where the scanner's x, y and z point in the patient, such as 'LPI'."""
        return self._axes

    @property
    def centre_mm(self) -> Doubles:
        """The position of the scanner's centre along its `axes`, in mm."""
        return self._centre

    @property
    def heads(self) -> tuple[int, ...]:
        """The camera head of each orbit, counted from 0."""
        return self._heads

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the projections, which is (views, rows, columns)."""
        return len(self._detectors), *self._detectors[0].shape

    def _for_each_view(
        self, given: _Part | Sequence[_Part], kind: Any, name: str
    ) -> tuple[_Part, ...]:
        parts: list[_Part] = list(given) if isinstance(given, Sequence) else [given]
        lengths = [len(orbit) for orbit in self._orbits]
        if not all(isinstance(part, kind) for part in parts):
            raise GeometryError(f"expected a {name} or a list of them, not {given!r:.60}")
        if len(parts) == sum(lengths):
            return tuple(parts)
        if len(parts) not in (1, len(lengths)):
            raise GeometryError(
                f"give one {name}, one for each of the {len(lengths)} orbits, "
                f"or one for each of the {sum(lengths)} views; not {len(parts)}"
            )
        return tuple(parts[n % len(parts)] for n, size in enumerate(lengths) for _ in range(size))

    def __repr__(self) -> str:
        views, rows, columns = self.shape
        return (
            f"<SpectGeometry of {views} views of {rows} x {columns} pixels "
            f"on {len(self.orbits)} orbit(s), axes {self.axes}>"
        )


def view_positions(geometry: SpectGeometry) -> Doubles:
    return np.concatenate([orbit.positions_mm for orbit in geometry.orbits])


def view_frames(geometry: SpectGeometry) -> Doubles:
    """For each view, the head's x, y and z axes as rows."""
    return np.concatenate([head_axes(orbit) for orbit in geometry.orbits])


def about_centre(geometry: SpectGeometry, grid: Grid) -> Grid:
    """The grid, moved so that positions are from the centre of the scanner."""
    return shifted_grid(grid, -geometry.centre_mm, geometry.axes)


def geometry_at_energy(geometry: SpectGeometry, energy_kev: float) -> SpectGeometry:
    """With each collimator that has a `material` set to these photons."""
    changed = {each: at_energy(each, energy_kev) for each in set(geometry.collimators)}
    if all(old == new for old, new in changed.items()):
        return geometry
    return geometry.replace(collimator=[changed[each] for each in geometry.collimators])


def view_heads(geometry: SpectGeometry) -> Indices:
    return np.repeat(geometry.heads, [len(orbit) for orbit in geometry.orbits])


def starts_in_sequence(geometry: SpectGeometry, seconds: Doubles) -> Doubles:
    """When each view begins, if every head goes from view to view without a pause."""
    heads = view_heads(geometry)
    starts = np.empty_like(seconds)
    for own in (heads == head for head in set(geometry.heads)):
        starts[own] = seconds[own].cumsum() - seconds[own]
    return starts


def orbit_heads(geometry: SpectGeometry) -> list[tuple[Collimator, Detector]]:
    """The collimator and the detector of each orbit."""
    heads = list(zip(geometry.collimators, geometry.detectors, strict=True))
    if any(len(set(heads[views])) > 1 for views in orbit_views(geometry)):
        raise GeometryError("this needs a head that stays the same throughout each orbit")
    return [heads[views.start] for views in orbit_views(geometry)]


def orbit_views(geometry: SpectGeometry) -> list[slice]:
    ends = np.cumsum([len(orbit) for orbit in geometry.orbits]).tolist()
    return [slice(end - len(orbit), end) for orbit, end in zip(geometry.orbits, ends, strict=True)]


def geometry_identity(geometry: SpectGeometry) -> dict[str, Any]:
    poses = np.hstack(
        [view_positions(geometry) + geometry.centre_mm, view_frames(geometry).reshape(-1, 9)]
    )
    identity = {
        "poses": poses,
        "orbits": [len(each) for each in geometry.orbits],
        "axes": geometry.axes,
    }
    for name, parts in (("collimators", geometry.collimators), ("detectors", geometry.detectors)):
        texts = {key: part_identity(part) for key, part in {id(p): p for p in parts}.items()}
        identity[name] = "\n".join(texts[id(part)] for part in parts)
    return identity
