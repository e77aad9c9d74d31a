"""The parts of a camera head.

A head's own axes are x along the detector's columns, y outwards and z along its rows. Their origin
is the centre of the collimator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emitomo._core.arrays import (
    Doubles,
    finite_numbers,
    non_negative_number,
    positive_integers,
    positive_number,
    positive_numbers,
    real_array,
)
from emitomo._core.assignment import immutable
from emitomo._core.errors import GeometryError
from emitomo._kernels import MAX_PIXELS

from .catalogue import COLLIMATORS, full_name
from .materials import METALS, attenuation_per_mm


def _settle(part: object, **fields: Any) -> None:
    """Store checked values in a frozen dataclass, with arrays as tuples so that it hashes."""
    for name, value in fields.items():
        stored = tuple(value.tolist()) if isinstance(value, np.ndarray) else value
        object.__setattr__(part, name, stored)


def _settle_sizes(part: object, **sizes: float | None) -> None:
    for name, size in sizes.items():
        _settle(part, **{name: None if size is None else non_negative_number(size, name)})


class _Part:
    """A detector, a collimator or a pinhole."""


@immutable
@dataclass(frozen=True, kw_only=True, init=False)
class Detector(_Part):
    """The flat detector of a gamma camera.

    The head's x runs from column to column, its z from row to row, and its y outwards. The plane of
    detection is in the middle of the crystal. Without the crystal's thickness and attenuation,
    every photon is stopped in that plane. With them, some pass through.

    Args:
        shape: The number of pixels, as (rows, columns) or one value for both.
        pixel_mm: The size of a pixel in mm, as one value, or along x and then z.
        offset_mm: How far the middle of the pixels lies from the head's y axis, in mm along x and
            then z.
        flip_columns: Whether the column index runs against x.
        flip_rows: Whether the row index runs against z.
        intrinsic_fwhm_mm: The detector's own resolution, as a FWHM in mm.
        crystal_thickness_mm: The thickness of the crystal, in mm.
        crystal_attenuation_per_mm: The crystal's linear attenuation coefficient, in 1/mm.
        depth_of_interaction: Whether the blur includes the depth at which photons stop in the
            crystal.

    Example:
        >>> emitomo.Detector(shape=128, pixel_mm=4.8, intrinsic_fwhm_mm=3.8).shape
        (128, 128)
    """

    shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    offset_mm: tuple[float, float]
    flip_columns: bool
    flip_rows: bool
    intrinsic_fwhm_mm: float
    crystal_thickness_mm: float
    crystal_attenuation_per_mm: float
    depth_of_interaction: bool

    def __init__(
        self,
        *,
        shape: int | Sequence[int],
        pixel_mm: float | Sequence[float],
        offset_mm: Sequence[float] = (0.0, 0.0),
        flip_columns: bool = False,
        flip_rows: bool = False,
        intrinsic_fwhm_mm: float = 0.0,
        crystal_thickness_mm: float = 0.0,
        crystal_attenuation_per_mm: float = 0.0,
        depth_of_interaction: bool = True,
    ) -> None:
        _settle_sizes(
            self,
            intrinsic_fwhm_mm=intrinsic_fwhm_mm,
            crystal_thickness_mm=crystal_thickness_mm,
            crystal_attenuation_per_mm=crystal_attenuation_per_mm,
        )
        _settle(
            self,
            shape=positive_integers(shape, "shape", 2),
            pixel_mm=positive_numbers(pixel_mm, "pixel_mm", 2),
            offset_mm=finite_numbers(offset_mm, "offset_mm", 2),
            flip_columns=bool(flip_columns),
            flip_rows=bool(flip_rows),
            depth_of_interaction=bool(depth_of_interaction),
        )
        if max(self.shape) > MAX_PIXELS:
            raise GeometryError(f"a detector has at most {MAX_PIXELS} pixels a side: {self.shape}")


@immutable
@dataclass(frozen=True, kw_only=True, init=False)
class Pinhole(_Part):
    """One aperture of a `PinholeCollimator`.

    Pairs of values are given along the head's x and then its z, as for `Detector`.

    Args:
        diameter_mm: The diameter in mm. A pair makes an ellipse or a rectangle.
        shape: 'round' or 'rect'.
        offset_mm: The position (x, y, z) from the collimator's centre, in mm.
        tilt_deg: How far the hole's outward axis is turned towards x and towards z, in degrees.
        acceptance_deg: The half-angle in degrees of the cone that the hole sees, or a pair of them
            for a pyramid. Without it, only the detector limits the view.
        flush: Whether the aperture lies in the collimator's plane, so that the tilt turns only its
            cone.

    Example:
        >>> holes = [emitomo.Pinhole(diameter_mm=1, offset_mm=(x, 0, 0)) for x in (-10, 10)]
        >>> collimator = emitomo.PinholeCollimator(focal_length_mm=135, pinholes=holes)
    """

    diameter_mm: tuple[float, float]
    shape: str
    offset_mm: tuple[float, float, float]
    tilt_deg: tuple[float, float]
    acceptance_deg: float | tuple[float, float] | None
    flush: bool

    def __init__(
        self,
        *,
        diameter_mm: float | Sequence[float],
        shape: str = "round",
        offset_mm: Sequence[float] = (0.0, 0.0, 0.0),
        tilt_deg: Sequence[float] = (0.0, 0.0),
        acceptance_deg: float | Sequence[float] | None = None,
        flush: bool = False,
    ) -> None:
        if shape not in ("round", "rect"):
            raise GeometryError(f"a pinhole's shape is 'round' or 'rect', not {shape!r}")
        acceptance: Doubles | float | None = None
        if acceptance_deg is not None:
            angles = positive_numbers(acceptance_deg, "acceptance_deg", 2)
            if angles.max() > 90:
                raise GeometryError(f"acceptance_deg is a half-angle, up to 90: {acceptance_deg}")
            acceptance = angles if np.ndim(acceptance_deg) else float(angles[0])
        _settle(
            self,
            diameter_mm=positive_numbers(diameter_mm, "diameter_mm", 2),
            shape=shape,
            offset_mm=finite_numbers(offset_mm, "offset_mm", 3),
            tilt_deg=finite_numbers(tilt_deg, "tilt_deg", 2),
            acceptance_deg=acceptance,
            flush=bool(flush),
        )
        if max(map(abs, self.tilt_deg)) >= 90:
            raise GeometryError(f"a pinhole's tilt_deg must be under 90, not {self.tilt_deg}")


@immutable
@dataclass(frozen=True, kw_only=True, init=False)
class PinholeCollimator(_Part):
    """A collimator with one pinhole or several.

    Give `diameter_mm` for one central hole, or else `pinholes`.

    Args:
        focal_length_mm: The distance from the collimator's centre to the plane of detection, in mm.
        diameter_mm: The diameter of the central hole, in mm.
        acceptance_deg: The half-angle of the cone that the central hole sees, in degrees.
        pinholes: A `Pinhole` for each aperture.
        attenuation_per_mm: The linear attenuation coefficient of the collimator's material, in
            1/mm. With it, photons penetrate the knife edges, whose half-angle is the acceptance.

    Example:
        >>> collimator = emitomo.PinholeCollimator(focal_length_mm=135, diameter_mm=1)
        >>> len(collimator.pinholes)
        1
    """

    focal_length_mm: float
    pinholes: tuple[Pinhole, ...]
    attenuation_per_mm: float | None

    def __init__(
        self,
        *,
        focal_length_mm: float,
        diameter_mm: float | None = None,
        acceptance_deg: float | None = None,
        pinholes: Sequence[Pinhole] = (),
        attenuation_per_mm: float | None = None,
    ) -> None:
        if diameter_mm is not None and not pinholes:
            pinholes = [Pinhole(diameter_mm=diameter_mm, acceptance_deg=acceptance_deg)]
        elif not pinholes or diameter_mm is not None or acceptance_deg is not None:
            raise GeometryError("give either diameter_mm and acceptance_deg, or pinholes")
        _settle(
            self,
            focal_length_mm=positive_number(focal_length_mm, "focal_length_mm"),
            pinholes=tuple(pinholes),
        )
        _settle_sizes(self, attenuation_per_mm=attenuation_per_mm or None)
        for pinhole in self.pinholes:
            if not isinstance(pinhole, Pinhole):
                raise GeometryError(f"pinholes must be Pinhole objects, not {pinhole!r}")
            if pinhole.offset_mm[1] >= self.focal_length_mm:
                raise GeometryError("a pinhole lies at or behind the plane of detection")
            if self.attenuation_per_mm and np.max(pinhole.acceptance_deg or 90) >= 90:
                raise GeometryError("penetration needs each pinhole's acceptance_deg, under 90")


@immutable
@dataclass(frozen=True, kw_only=True)
class ParallelHoleCollimator(_Part):
    """A collimator with parallel, hexagonal holes.

    The size of the holes gives the blur and the sensitivity. A measured blur replaces both that of
    the holes and that of the detector. It is a Gaussian with this width::

        sigma = blur_slope * distance + blur_intercept_mm

    The position of a view in an `Orbit` is the middle of the collimator's face.

    Args:
        hole_diameter_mm: The diameter of a hole, in mm.
        hole_length_mm: The length of a hole, in mm.
        septa_mm: The thickness of the walls between the holes, in mm.
        attenuation_per_mm: The linear attenuation coefficient of the septa, in 1/mm. It shortens
            the holes by two mean free paths. By default it is that of `material` at `energy_kev`.
        blur_slope: The growth of the measured sigma, in mm for each mm from the face.
        blur_intercept_mm: The measured sigma at the face, in mm.
        blur_tails: Wider Gaussians to add to the measured blur, each as (counts relative to the
            core's, slope, intercept in mm).
        material: 'lead' or 'tungsten'. With it, the photons that pass through the septa are
            modelled too, as tails.
        energy_kev: The photons' energy in keV, for `material`. A scan sets it to that of its
            window.

    Example:
        >>> holes = emitomo.ParallelHoleCollimator(hole_diameter_mm=1.5, hole_length_mm=35)
        >>> scan = emitomo.read_spect("scan.hs", collimator=holes)
        >>> emitomo.ParallelHoleCollimator.named("Siemens ME").material
        'lead'
    """

    hole_diameter_mm: float | None = None
    hole_length_mm: float | None = None
    septa_mm: float = 0.0
    attenuation_per_mm: float | None = None
    blur_slope: float | None = None
    blur_intercept_mm: float | None = None
    blur_tails: tuple[tuple[float, float, float], ...] = ()
    material: str | None = None
    energy_kev: float | None = None

    @classmethod
    def named(cls, name: str, *, energy_kev: float | None = None) -> "ParallelHoleCollimator":
        """Look up a maker's collimator.

        Args:
            name: Its name, such as 'Siemens ME', 'GE MEGP' or 'Mediso LEHR'.
            energy_kev: The photons' energy in keV. A scan sets it to that of its window.
        """
        diameter, septa, length = COLLIMATORS[full_name(name)]
        return cls(
            hole_diameter_mm=diameter,
            hole_length_mm=length,
            septa_mm=septa,
            material="lead",
            energy_kev=energy_kev,
        )

    def __post_init__(self) -> None:
        others = ("blur_tails", "material")
        _settle_sizes(self, **{k: v for k, v in vars(self).items() if k not in others})
        _settle(self, blur_tails=_as_tails(self.blur_tails))
        if self.blur_tails and self.blur_slope is None:
            raise GeometryError("blur_tails need blur_slope and blur_intercept_mm")
        if self.material is not None:
            _settle(self, material=str(self.material).lower())
            if self.material not in METALS:
                raise GeometryError(f"material is {' or '.join(METALS)}, not {self.material!r}")
            if not (self.septa_mm and self.hole_diameter_mm):
                raise GeometryError("`material` needs the holes' size, and `septa_mm`")
        elif self.energy_kev is not None:
            raise GeometryError("energy_kev needs the septa's `material`")
        for pair in (("hole_diameter_mm", "hole_length_mm"), ("blur_slope", "blur_intercept_mm")):
            if [getattr(self, name) for name in pair].count(None) == 1:
                raise GeometryError(f"{pair[0]} and {pair[1]} go together")
        if self.hole_diameter_mm is not None:
            positive_number(self.hole_diameter_mm, "hole_diameter_mm")
            positive_number(effective_length_mm(self), "the holes' effective length")


Collimator = PinholeCollimator | ParallelHoleCollimator


def _as_tails(given: Any) -> tuple[tuple[float, ...], ...]:
    tails = real_array(given, "blur_tails").astype(float)
    if tails.size and not (tails.shape[1:] == (3,) and 0 <= tails.min() <= tails.max() < np.inf):
        raise GeometryError("each of blur_tails is a share, a slope and an intercept, from 0 up")
    return tuple(map(tuple, tails.tolist())) if tails.size else ()


def at_energy(collimator: Collimator, energy_kev: float) -> Collimator:
    """Only one with a `material` depends on it."""
    if isinstance(collimator, ParallelHoleCollimator) and collimator.material:
        return replace(collimator, energy_kev=round(energy_kev, 2))
    return collimator


def lacks_energy(collimator: Collimator) -> bool:
    if not isinstance(collimator, ParallelHoleCollimator) or not collimator.material:
        return False
    return not (collimator.energy_kev or collimator.attenuation_per_mm)


def septal_attenuation_per_mm(holes: ParallelHoleCollimator) -> float | None:
    if holes.attenuation_per_mm or not (holes.material and holes.energy_kev):
        return holes.attenuation_per_mm
    return attenuation_per_mm(holes.material, holes.energy_kev)


def pixel_steps_mm(detector: Detector) -> Doubles:
    """The step along x from one column to the next, and along z from one row to the next."""
    return np.where((detector.flip_columns, detector.flip_rows), -1.0, 1.0) * detector.pixel_mm


def pixel_at(detector: Detector, place_mm: Sequence[float]) -> Doubles:
    """The column and row at (x, z)."""
    middle = (np.array(detector.shape[::-1]) - 1) / 2
    return middle + np.subtract(place_mm, detector.offset_mm) / pixel_steps_mm(detector)


def _free_paths(detector: Detector, cosines: Doubles) -> Doubles:
    return detector.crystal_attenuation_per_mm * detector.crystal_thickness_mm / cosines


def absorbed_fraction(detector: Detector, cosines: Doubles) -> Doubles:
    """The share of the photons at these angles to the normal that the crystal stops."""
    paths = _free_paths(detector, cosines)
    return np.where(paths > 0, -np.expm1(-paths), 1)


def depth_moments(detector: Detector, cosines: Doubles) -> tuple[Doubles, Doubles]:
    """The mean and the variance of the depth at which they stop, from the crystal's middle."""
    paths = _free_paths(detector, cosines)
    thickness, half = (
        detector.crystal_thickness_mm * (paths > 0) * detector.depth_of_interaction,
        np.clip(paths / 2, 1e-3, 300),
    )
    mean, variance = 1 / half - 1 / np.tanh(half), 1 / half**2 - 1 / np.sinh(half) ** 2
    return thickness / 2 * mean, thickness**2 / 4 * variance


def pinhole_axis(pinhole: Pinhole) -> Doubles:
    x, z = np.tan(np.deg2rad(pinhole.tilt_deg))
    return np.array([x, 1.0, z]) / np.sqrt(1 + x * x + z * z)


def effective_length_mm(holes: ParallelHoleCollimator) -> float:
    return (holes.hole_length_mm or 0) - 2 / (septal_attenuation_per_mm(holes) or np.inf)


def part_identity(part: _Part) -> str:
    """The values as text. Those that are zero or None are left out, as having no effect."""

    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return f"({' '.join(map(text, value))})"
        if isinstance(value, _Part):
            return part_identity(value)
        return f"{round(value, 6) + 0.0:.6f}" if isinstance(value, float) else str(value)

    return " ".join(f"{k}={text(v)}" for k, v in sorted(vars(part).items()) if v)
