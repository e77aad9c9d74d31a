"""What a collimator lets through, where it falls on the detector, and how it is blurred."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import FWHM_PER_SIGMA, Doubles

from .camera import (
    Detector,
    ParallelHoleCollimator,
    Pinhole,
    absorbed_fraction,
    depth_moments,
    effective_length_mm,
    pinhole_axis,
    pixel_at,
    pixel_steps_mm,
    septal_attenuation_per_mm,
)
from .penetration import penetration_tails

# The acceptance falls from 1 to 0 between these fractions of its angle. Blur carries counts past
# the nominal edge, and a model that ended there would pile them into the last voxels it sees.
SOFT_EDGE = (0.95, 1.1)
_USUAL_DISTANCE_MM = 100.0  # at which a collimator's sensitivity is stated
_HEXAGONAL_HOLES = 0.26  # the shape constant in a parallel-hole collimator's efficiency


@dataclass(frozen=True)
class Optics(ABC):
    """One aperture in front of one detector. Pairs are along the head's x, then z."""

    detector: Detector

    @property
    @abstractmethod
    def describes_blur(self) -> bool: ...

    @property
    @abstractmethod
    def is_absolute(self) -> bool:
        """Whether the response is known in absolute terms."""

    @abstractmethod
    def matrix(self) -> Doubles:
        """From a point's way to the aperture (x, y, z, 1), to (column w, row w, w, distance)."""

    @abstractmethod
    def slopes(self, columns: Doubles, rows: Doubles) -> tuple[Doubles, Doubles]:
        """Along x and z, of the rays to these pixels."""

    @abstractmethod
    def response(self, x: Doubles, z: Doubles) -> Doubles:
        """The chance that a photon from w = 1 is counted, on a ray with these slopes."""

    @abstractmethod
    def aperture_sigma_mm(self, distance_mm: Doubles) -> Doubles:
        """The blur of the aperture on the detector, with a row of x and z for each distance."""

    def acceptance(self, x: Doubles, z: Doubles) -> Doubles:
        return np.ones(np.broadcast_shapes(x.shape, z.shape))

    @property
    def intrinsic_sigma_mm(self) -> float:
        return self.detector.intrinsic_fwhm_mm / FWHM_PER_SIGMA

    @property
    def tails(self) -> tuple[tuple[float, float, float], ...]:
        """Gaussians around the core: their counts over its, and sigma's slope and intercept."""
        return ()

    def tails_beyond_core(self, distance_mm: float) -> list[tuple[float, float]]:
        """The share of each, and the sigma in mm that turns the core into it."""
        distance = max(distance_mm, 0)
        core = self.aperture_sigma_mm(np.array([distance]))[0, 0]
        return [
            (share, math.sqrt(max((slope * distance + intercept) ** 2 - core**2, 0)))
            for share, slope, intercept in self.tails
        ]

    def tail_gain(self, distance_mm: float) -> float:
        """All the counts over the core's, from a point before the middle of the detector."""
        sides = np.multiply(self.detector.shape[::-1], self.detector.pixel_mm)
        gain = 1.0
        for share, slope, intercept in self.tails:
            sigma = max(slope * max(distance_mm, 0) + intercept, 1e-6)
            gain += share * math.prod(math.erf(side / sigma / math.sqrt(8)) for side in sides)
        return gain

    @property
    def pixels_per_mm(self) -> Doubles:
        """At w = 1."""
        return np.abs(self.matrix()[[0, 1], [0, 2]])

    def pixel_slopes(self) -> tuple[Doubles, Doubles]:
        """They broadcast to (rows, columns)."""
        rows, columns = np.indices(self.detector.shape, float, sparse=True)
        return self.slopes(columns, rows)

    def counts_per_line_integral(self) -> Doubles:
        """For each pixel, from photons per mL times mm."""
        x, z = self.pixel_slopes()
        return self.response(x, z) / np.sqrt(1 + x * x + z * z) / self.pixels_per_mm.prod() / 1000

    def detector_blur(self, axis: int, pixels: Doubles) -> tuple[Doubles, Doubles]:
        """Along one axis, the shift and the variance, in pixels, of counts aimed at these pixels.

        An oblique photon is stopped at some depth in the crystal, and so to one side.
        """
        slope = self.slopes(pixels, pixels)[axis]
        shift, variance = depth_moments(self.detector, 1 / np.sqrt(1 + slope**2))
        pitch = pixel_steps_mm(self.detector)[axis]
        return slope * shift / pitch, (self.intrinsic_sigma_mm**2 + slope**2 * variance) / pitch**2


@dataclass(frozen=True)
class PinholeOptics(Optics):
    """Here w is the depth in front of the pinhole."""

    pinhole: Pinhole
    distance_mm: float  # from the pinhole to the plane of detection
    attenuation_per_mm: float | None

    @property
    def describes_blur(self) -> bool:
        return True

    @property
    def is_absolute(self) -> bool:
        return True

    def matrix(self) -> Doubles:
        along_x, along_z = self.distance_mm / pixel_steps_mm(self.detector)
        column, row = pixel_at(self.detector, self.pinhole.offset_mm[::2])
        return np.array([[along_x, column, 0, 0], [0, row, along_z, 0], [0, 1, 0, 0], [0, 1, 0, 0]])

    def slopes(self, columns: Doubles, rows: Doubles) -> tuple[Doubles, Doubles]:
        matrix = self.matrix()
        return (columns - matrix[0, 1]) / matrix[0, 0], (rows - matrix[1, 1]) / matrix[1, 2]

    def response(self, x: Doubles, z: Doubles) -> Doubles:
        cosine_squared = 1 / (1 + x * x + z * z)
        diameter, reach = np.array(self.pinhole.diameter_mm), self._penetration_mm()
        area = np.sqrt((diameter + reach) ** 2 + reach**2).prod()
        area *= np.pi / 4 if self.pinhole.shape == "round" else 1
        facing = np.sqrt(cosine_squared) if self.pinhole.flush else self._axis_cosine(x, z)
        solid_angle = area * np.maximum(facing, 0) * cosine_squared
        absorbed = absorbed_fraction(self.detector, np.sqrt(cosine_squared))
        return solid_angle / (4 * np.pi) * self.acceptance(x, z) * absorbed

    def acceptance(self, x: Doubles, z: Doubles) -> Doubles:
        limit = self.pinhole.acceptance_deg
        if limit is None:
            return super().acceptance(x, z)
        if isinstance(limit, float):
            angle = np.rad2deg(np.arccos(np.clip(self._axis_cosine(x, z), -1, 1)))
            return _soft_edge(angle / limit)
        along_x, along_z = (
            _soft_edge(np.abs(np.rad2deg(np.arctan(slope)) - tilt) / half_angle)
            for slope, tilt, half_angle in zip((x, z), self.pinhole.tilt_deg, limit, strict=True)
        )
        return along_x * along_z

    @property
    def hole_sigma_mm(self) -> Doubles:
        """The standard deviation of where photons cross the aperture."""
        width = np.array(self.pinhole.diameter_mm) + math.log(2) * self._penetration_mm()
        return width / (4 if self.pinhole.shape == "round" else math.sqrt(12))

    def aperture_sigma_mm(self, distance_mm: Doubles) -> Doubles:
        return (1 + self.distance_mm / distance_mm[:, None]) * self.hole_sigma_mm

    def _penetration_mm(self) -> Doubles:
        """How much wider the hole is where its knife edge is one mean free path thick."""
        if self.attenuation_per_mm is None or self.pinhole.acceptance_deg is None:
            return np.zeros(2)
        return (
            np.ones(2) * np.tan(np.deg2rad(self.pinhole.acceptance_deg)) / self.attenuation_per_mm
        )

    def _axis_cosine(self, x: Doubles, z: Doubles) -> Doubles:
        axis = pinhole_axis(self.pinhole)
        return (axis[0] * x + axis[1] + axis[2] * z) / np.sqrt(1 + x * x + z * z)


def _soft_edge(relative_angle: Doubles) -> Doubles:
    return np.interp(relative_angle, SOFT_EDGE, (1.0, 0.0))


@dataclass(frozen=True)
class ParallelOptics(Optics):
    """Here w is 1, and distances are from the face of the collimator."""

    collimator: ParallelHoleCollimator

    @property
    def describes_blur(self) -> bool:
        return any(self.spread) or self.intrinsic_sigma_mm > 0

    @property
    def is_absolute(self) -> bool:
        return self.collimator.hole_diameter_mm is not None

    @property
    def intrinsic_sigma_mm(self) -> float:
        """A measured line of blur has the detector's part in it already."""
        return super().intrinsic_sigma_mm if self.collimator.blur_slope is None else 0.0

    @property
    def spread(self) -> tuple[float, float]:
        """The slope and the intercept of sigma against distance."""
        holes = self.collimator
        if holes.blur_slope is not None and holes.blur_intercept_mm is not None:
            return holes.blur_slope, holes.blur_intercept_mm
        if holes.hole_diameter_mm is None:
            return 0.0, 0.0
        length = effective_length_mm(holes)
        slope = holes.hole_diameter_mm / length / FWHM_PER_SIGMA
        return slope, slope * (length + self.detector.crystal_thickness_mm / 2)

    @property
    def tails(self) -> tuple[tuple[float, float, float], ...]:
        holes, detector = self.collimator, self.detector
        if holes.blur_slope is not None or not holes.material:
            return holes.blur_tails
        if not (per_mm := septal_attenuation_per_mm(holes)):
            return ()
        assert holes.hole_diameter_mm is not None
        assert holes.hole_length_mm is not None
        found = penetration_tails(
            (holes.hole_diameter_mm, holes.septa_mm, holes.hole_length_mm),
            per_mm,
            detector.crystal_attenuation_per_mm * detector.crystal_thickness_mm,
            (self._efficiency, self.spread[0]),
        )
        behind_mm = holes.hole_length_mm + detector.crystal_thickness_mm / 2
        return tuple((share, slope, slope * behind_mm) for share, slope in found)

    @property
    def _efficiency(self) -> float:
        if (hole := self.collimator.hole_diameter_mm) is None:
            return 1.0
        pitch, length = hole + self.collimator.septa_mm, effective_length_mm(self.collimator)
        return (_HEXAGONAL_HOLES * hole**2 / (length * pitch)) ** 2

    def matrix(self) -> Doubles:
        along_x, along_z = -1 / pixel_steps_mm(self.detector)
        column, row = pixel_at(self.detector, (0, 0))
        return np.array([[along_x, 0, 0, column], [0, 0, along_z, row], [0, 0, 0, 1], [0, 1, 0, 0]])

    def slopes(self, columns: Doubles, rows: Doubles) -> tuple[Doubles, Doubles]:
        return 0 * columns, 0 * rows

    def response(self, x: Doubles, z: Doubles) -> Doubles:
        # A measured blur gives the response its shape, and adds no counts to those of the holes.
        in_core = 1 / self.tail_gain(_USUAL_DISTANCE_MM) if self.collimator.blur_tails else 1
        return in_core * self._efficiency * absorbed_fraction(self.detector, self.acceptance(x, z))

    def aperture_sigma_mm(self, distance_mm: Doubles) -> Doubles:
        slope, intercept = self.spread
        return np.ones(2) * (slope * np.maximum(distance_mm[:, None], 0) + intercept)
