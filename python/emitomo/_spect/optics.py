"""What a pinhole lets through, and where it falls on the detector."""

from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Doubles, Indices

from .camera import Detector, Pinhole
from .geometry import SpectGeometry

# The acceptance falls from 1 to 0 between these fractions of its angle. Blur carries counts past
# the nominal edge, and a model that ended there would pile them into the last voxels it sees.
SOFT_EDGE = (0.95, 1.1)


@dataclass(frozen=True)
class Optics:
    """One pinhole in front of one detector."""

    pinhole: Pinhole
    distance_mm: float  # from the pinhole to the plane of detection
    detector: Detector

    @property
    def focal_pixels(self) -> Doubles:
        """The distance in columns, then in rows."""
        return self.distance_mm / np.array(self.detector.pixel_mm)

    @property
    def foot_pixel(self) -> Doubles:
        """The column and row straight behind the pinhole."""
        middle = (np.array(self.detector.shape[::-1]) - 1) / 2
        offset = np.subtract(self.pinhole.offset_mm[::2], self.detector.offset_mm)
        return middle + offset / self.detector.pixel_mm

    def pixel_tangents(self) -> tuple[Doubles, Doubles]:
        """The slopes along x and z of the ray to each pixel. They broadcast to (rows, columns)."""
        x, z = self.detector._pixel_centres()
        hole_x, _, hole_z = self.pinhole.offset_mm
        return (x[None, :] - hole_x) / self.distance_mm, (z[:, None] - hole_z) / self.distance_mm

    def response(self, x: Doubles, z: Doubles) -> Doubles:
        """The chance that a photon from depth 1 mm is counted, on the ray with these slopes.

        For an untilted hole of area A that is A cos^3 / 4 pi. It falls with the depth squared.
        """
        cosine_squared = 1 / (1 + x * x + z * z)
        facing = np.maximum(self._axis_cosine(x, z), 0)
        solid_angle = self.pinhole.area_mm2 * facing * cosine_squared
        return solid_angle / (4 * np.pi) * self.acceptance(x, z)

    def acceptance(self, x: Doubles, z: Doubles) -> Doubles:
        """1 inside the acceptance angle and 0 outside, with a soft edge."""
        limit = self.pinhole.acceptance_deg
        if limit is None:
            return np.ones(np.broadcast_shapes(x.shape, z.shape))
        if isinstance(limit, float):
            angle = np.rad2deg(np.arccos(np.clip(self._axis_cosine(x, z), -1, 1)))
            return _soft_edge(angle / limit)
        along_x, along_z = (
            _soft_edge(np.abs(np.rad2deg(np.arctan(slope)) - tilt) / half_angle)
            for slope, tilt, half_angle in zip((x, z), self.pinhole.tilt_deg, limit, strict=True)
        )
        return along_x * along_z

    def _axis_cosine(self, x: Doubles, z: Doubles) -> Doubles:
        axis = self.pinhole._axis()
        return (axis[0] * x + axis[1] + axis[2] * z) / np.sqrt(1 + x * x + z * z)


def _soft_edge(relative_angle: Doubles) -> Doubles:
    return np.interp(relative_angle, SOFT_EDGE, (1.0, 0.0))


@dataclass(frozen=True)
class Exposures:
    """Every pinhole of every view, in the order of the views."""

    views: Indices
    positions_mm: Doubles
    frames: Doubles  # the head's x, y and z axes as rows
    optics: list[Optics]  # the distinct ones
    kinds: Indices  # which of `optics` each exposure has

    @classmethod
    def of(cls, geometry: SpectGeometry) -> "Exposures":
        distinct: dict[Optics, int] = {}
        views, kinds, offsets = [], [], []
        for view, collimator in enumerate(geometry.collimators):
            for pinhole in collimator.pinholes:
                distance = collimator.focal_length_mm - pinhole.offset_mm[1]
                optics = Optics(pinhole, distance, geometry.detectors[view])
                views.append(view)
                kinds.append(distinct.setdefault(optics, len(distinct)))
                offsets.append(pinhole.offset_mm)
        frames = geometry._frames[views]
        positions = geometry._positions[views] + np.einsum("ea,eab->eb", offsets, frames)
        return cls(np.array(views), positions, frames, list(distinct), np.array(kinds))

    def matrices(self) -> Doubles:
        """For each, the 3 x 4 matrix from (x, y, z, 1) to (column * depth, row * depth, depth)."""
        # The rows of `inward` take a point to the head's components of its way to the pinhole.
        to_pinhole = np.einsum("eab,eb->ea", self.frames, self.positions_mm)
        inward = np.concatenate([-self.frames, to_pinhole[:, :, None]], axis=2)
        focal = np.array([optics.focal_pixels for optics in self.optics])[self.kinds]
        foot = np.array([optics.foot_pixel for optics in self.optics])[self.kinds]
        depth = inward[:, 1:2]
        landing = focal[:, :, None] * inward[:, ::2] + foot[:, :, None] * depth
        return np.concatenate([landing, depth], axis=1)
