"""A geometry taken apart into exposures: one for each aperture in each view."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from emitomo._core.arrays import Doubles, Indices

from .camera import Collimator, Detector, ParallelHoleCollimator
from .geometry import SpectGeometry, view_frames, view_positions
from .optics import Optics, ParallelOptics, PinholeOptics

_KNOWN: WeakKeyDictionary[SpectGeometry, "Exposures"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Exposures:
    views: Indices  # in rising order
    positions_mm: Doubles  # of the pinhole, or of the middle of the collimator's face
    frames: Doubles  # the head's x, y and z axes as rows
    optics: list[Optics]  # the distinct ones
    kinds: Indices  # which of `optics` each exposure has
    aims_mm: Doubles  # the place along the scanner's axis that the head looks at

    @classmethod
    def of(cls, geometry: SpectGeometry) -> "Exposures":
        if geometry in _KNOWN:
            return _KNOWN[geometry]
        distinct: dict[Optics, int] = {}
        views, kinds, offsets = [], [], []
        for view, head in enumerate(zip(geometry.collimators, geometry.detectors, strict=True)):
            for optics, offset in _apertures(*head):
                views.append(view)
                kinds.append(distinct.setdefault(optics, len(distinct)))
                offsets.append(offset)
        frames = view_frames(geometry)[views]
        positions = view_positions(geometry)[views] + np.einsum("ea,eab->eb", offsets, frames)
        heads, outward = view_positions(geometry)[views], frames[:, 1]
        aims = heads[:, 2] - (heads * outward).sum(axis=1) * outward[:, 2]
        _KNOWN[geometry] = cls(
            np.array(views), positions, frames, list(distinct), np.array(kinds), aims
        )
        return _KNOWN[geometry]

    def of_views(self, first: int, end: int) -> "Exposures":
        """Those of some views, which are then counted from 0."""
        own = slice(*np.searchsorted(self.views, [first, end]))
        arrays = self.views[own] - first, self.positions_mm[own], self.frames[own]
        return Exposures(*arrays, self.optics, self.kinds[own], self.aims_mm[own])

    @property
    def through_pinholes(self) -> bool:
        return isinstance(self.optics[0], PinholeOptics)

    @property
    def centre_distances_mm(self) -> Doubles:
        """How far the scanner's centre is in front of each aperture."""
        return np.einsum("ea,ea->e", self.positions_mm, self.frames[:, 1])

    def ways(self) -> Doubles:
        """For each, the matrix from (x, y, z, 1) to the way to the aperture, in the head's axes."""
        ways = np.tile(np.eye(4), (len(self.views), 1, 1))
        ways[:, :3, :3] = -self.frames
        ways[:, :3, 3] = np.einsum("eab,eb->ea", self.frames, self.positions_mm)
        return ways

    def matrices(self) -> Doubles:
        """For each, the matrix from (x, y, z, 1) to (column w, row w, w, distance)."""
        return np.array([optics.matrix() for optics in self.optics])[self.kinds] @ self.ways()

    def sight(self, exposure: int, landing: Doubles) -> tuple[Doubles, Doubles]:
        """From points times an exposure's matrix: their pixels, and the chances of a count."""
        optics = self.optics[self.kinds[exposure]]
        w = np.where(landing[2] > 0, landing[2], np.inf)
        pixels, size = landing[:2] / w, np.array(optics.detector.shape[::-1])[:, None]
        on_detector = ((pixels >= -0.5) & (pixels <= size - 0.5)).all(axis=0)
        return pixels, on_detector * optics.response(*optics.slopes(*pixels)) / w**2

    def tail_gains(self) -> Doubles:
        """For each, all the counts from a point on the axis, over those of the core."""
        if not any(each.tails for each in self.optics):
            return np.ones(len(self.views))
        pairs = zip(self.kinds, self.centre_distances_mm, strict=True)
        return np.array([self.optics[kind].tail_gain(distance) for kind, distance in pairs])

    def sensitivity_at_centre(self) -> float:
        """The chance that a photon is counted in a mean view, from the middle of what that sees.

        This is a property of the head, so it does not depend on where the bed is.
        """
        if not self.through_pinholes:
            along_holes = np.zeros(1)
            chances = [each.response(along_holes, along_holes).item() for each in self.optics]
            return float((np.take(chances, self.kinds) * self.tail_gains()).mean())
        points = np.column_stack([np.zeros((len(self.views), 2)), self.aims_mm, 1 + 0 * self.views])
        landings = enumerate(self.matrices() @ points[:, :, None])
        return sum(self.sight(*each)[1].item() for each in landings) / (self.views[-1] + 1)


def select(owners: Indices, wanted: Indices) -> tuple[Indices, Indices]:
    """The items whose sorted `owners` are wanted, and for each its owner's place in `wanted`."""
    starts = np.searchsorted(owners, wanted)
    counts = np.searchsorted(owners, wanted, "right") - starts
    items = np.arange(counts.sum()) + np.repeat(starts - (counts.cumsum() - counts), counts)
    return items, np.repeat(np.arange(len(wanted)), counts)


def _apertures(
    collimator: Collimator, detector: Detector
) -> Iterator[tuple[Optics, tuple[float, float, float]]]:
    if isinstance(collimator, ParallelHoleCollimator):
        yield ParallelOptics(detector, collimator), (0.0, 0.0, 0.0)
        return
    for hole in collimator.pinholes:
        distance = collimator.focal_length_mm - hole.offset_mm[1]
        yield PinholeOptics(detector, hole, distance, collimator.attenuation_per_mm), hole.offset_mm
