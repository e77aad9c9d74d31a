"""A SPECT acquisition."""

import os
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.acquisition import Acquisition
from emitomo._core.arrays import (
    Doubles,
    Floats,
    Indices,
    as_floats,
    finite_numbers,
    positive_number,
    positive_numbers,
    require_counts,
)
from emitomo._core.attenuation import in_per_mm, warn_if_misplaced
from emitomo._core.errors import GeometryError, InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image, as_grid
from emitomo._core.isotopes import (
    Isotope,
    bremsstrahlung_energy_kev,
    decays_per_becquerel,
    emits_bremsstrahlung,
    lines_in_window,
    window_misfit,
)
from emitomo._core.saving import writer_of
from emitomo._core.stacks import StackedProjector

from .arguments import as_maps, as_ranges
from .beds import beds_grid, beds_projector
from .blank import Blanks, find_blanks
from .crystal import uncalibrated_message
from .exposures import Exposures
from .field_of_view import default_grid
from .geometry import (
    SpectGeometry,
    geometry_at_energy,
    geometry_identity,
    orbit_views,
    starts_in_sequence,
    view_heads,
)
from .optics_record import optics_record
from .origin import Origin
from .projector import SpectProjector
from .sensitivity import fitting_calibration, warn_of_other_conditions

_PER_VIEW = ("counts", "view_seconds", "start_seconds", "background")


class SpectScan(Acquisition):
    """SPECT projections, with all that is needed to model them.

    Each argument is also an attribute, and `replace` returns a scan with some of them changed. The
    attribute `record` says how the files were read, and goes into the record of each
    reconstruction.

    Images are in Bq/mL at time zero if the scan has `view_seconds`, an `isotope`, and either a
    calibration or a collimator whose holes have a known size.

    Args:
        counts: The measured counts, indexed [view, row, column].
        geometry: The orbits, the collimator and the detector.
        view_seconds: How long each view counted, in seconds, as one value or one for each view.
        start_seconds: When each view began, in seconds from time zero. By default each head takes
            its views one after the other, from zero.
        isotope: The radionuclide, as an `Isotope` or a name such as 'Tc-99m'.
        decay_corrected: Whether the camera has already corrected the counts for decay.
        window_kev: The (lower, upper) limits of the energy window in keV, or several such ranges.
        blur: Whether to model the blur that the geometry describes.
        mu: An attenuation map on any grid, as an `Image` whose unit is '1/cm' or '1/mm'.
        background: The mean counts that do not come from the image, such as scatter, in the shape
            of `counts`.
        uniformity: The relative efficiency of each pixel, as one map or one for each head. A dead
            pixel has 0.
        calibration_cps_per_mbq: The measured count rate of one head in cps/MBq, for a point source
            in air at the centre. It replaces the model's own absolute scale. It may be the file
            that `Sensitivity.save` writes.
        rays: The number of rays to trace for each pixel, in place of projecting each voxel.
        sheets: Whether to use the faster method of sheets, as for `SpectProjector`. True asks for
            it on a small grid too.

    Example:
        >>> geometry = emitomo.read_geometry("scanner.toml")
        >>> counts = np.ones(geometry.shape)
        >>> emitomo.SpectScan(counts, geometry, view_seconds=20, isotope="Tc-99m").unit
        'Bq/mL'
    """

    _origin = Origin()
    _ARGUMENTS = (
        *("counts", "geometry", "view_seconds", "start_seconds", "isotope", "decay_corrected"),
        *("window_kev", "blur", "mu", "background", "uniformity", "calibration_cps_per_mbq"),
        *("rays", "sheets"),
    )

    def __init__(
        self,
        counts: ArrayLike,
        geometry: SpectGeometry,
        *,
        view_seconds: ArrayLike | None = None,
        start_seconds: ArrayLike | None = None,
        isotope: str | Isotope | None = None,
        decay_corrected: bool = False,
        window_kev: ArrayLike | None = None,
        blur: bool = True,
        mu: Image | None = None,
        background: ArrayLike | None = None,
        uniformity: ArrayLike | None = None,
        calibration_cps_per_mbq: float | str | os.PathLike[str] | None = None,
        rays: int | None = None,
        sheets: bool | None = None,
    ) -> None:
        if not isinstance(geometry, SpectGeometry):
            raise InputError(f"geometry must be a SpectGeometry, not {type(geometry).__name__}")
        self.geometry, self.decay_corrected = geometry, decay_corrected
        self.blur, self.rays, self.sheets = blur, rays, sheets
        self.record: dict[str, Any] = {}
        self.counts = as_floats(counts, "counts", geometry.shape)
        require_counts(self.counts, "the scan")
        self.isotope = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        self.window_kev = None if window_kev is None else as_ranges(window_kev)
        if energy := imaged_energy_kev(self) or (self.window_kev and np.mean(self.window_kev)):
            self.geometry = geometry_at_energy(geometry, float(energy))
        self.mu = None if mu is None else in_per_mm(mu)
        self.uniformity = None if uniformity is None else as_maps(uniformity, geometry)
        if background is not None:
            self.background = as_floats(background, "background", geometry.shape)
            require_counts(self.background, "the background")

        self.view_seconds: Doubles | None = None
        self.start_seconds: Doubles | None = None
        if view_seconds is not None:
            self.view_seconds = positive_numbers(view_seconds, "view_seconds", len(self.counts))
            if start_seconds is None:
                start_seconds = starts_in_sequence(geometry, self.view_seconds)
            self.start_seconds = finite_numbers(start_seconds, "start_seconds", len(self.counts))
        elif start_seconds is not None or isotope is not None:
            raise InputError("decay needs the time of each view: `view_seconds`")
        self.calibration_cps_per_mbq = fitting_calibration(
            calibration_cps_per_mbq, self.isotope, self.window_kev, geometry
        )
        if self.calibration_cps_per_mbq is not None:
            positive_number(self.calibration_cps_per_mbq, "the calibration")
            if self.isotope is None:
                raise InputError("a calibration needs `isotope` and `view_seconds` too")

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the scan, with new values for some of the constructor's arguments."""
        if "view_seconds" in changes:
            changes.setdefault("start_seconds", None)
        origin = self._origin
        shapes_tails = getattr(self.geometry.collimators[0], "material", None)
        if origin.assumed and not shapes_tails and changes.get("calibration_cps_per_mbq"):
            # A calibration includes the real crystal.
            changes["geometry"] = origin.as_stated(changes.get("geometry", self.geometry))
            origin = replace(origin, assumed={})
        scan = super().replace(**changes)
        scan.record = dict(self.record)
        set_origin(scan, origin)
        return scan

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        if changes.get("view_seconds") is not None:  # assigning one attribute leaves the others
            changes = {"start_seconds": self.start_seconds} | changes
        return self.replace(**changes)

    @property
    def unit(self) -> str:
        optics = Exposures.of(self.geometry).optics
        absolute = self.calibration_cps_per_mbq or all(each.is_absolute for each in optics)
        return "Bq/mL" if absolute and self._photons_per_decay() else ARBITRARY_UNIT

    def default_grid(self) -> Grid:
        return (beds_grid if self._origin.has_beds else default_grid)(self.geometry)

    def projector(
        self,
        grid: Grid | None = None,
        *,
        support: ArrayLike | None = None,
        support_radius_mm: float | None = None,
        threads: int | None = None,
    ) -> SpectProjector | StackedProjector:
        vars(self).pop("_found_blanks", None)  # the counts may have been edited since the last run
        grid = self.default_grid() if grid is None else as_grid(grid)
        make = partial(
            SpectProjector,
            grid=grid,
            blur=self.blur,
            mu=self.mu,
            rays=self.rays,
            sheets=self.sheets,
            threads=threads,
        )
        if self._origin.has_beds:
            efficiencies = self._efficiencies()
            return beds_projector(self.geometry, make, efficiencies, support, support_radius_mm)
        return make(self.geometry, support=support, support_radius_mm=support_radius_mm)

    def orbit(self, index: int) -> "SpectScan":
        """Return the orbit with this index, counted from 0, as a scan with the same time zero."""
        whole = self.geometry
        if not 0 <= index < len(whole.orbits):
            raise InputError(f"orbits are numbered from 0 to {len(whole.orbits) - 1}, not {index}")
        views = orbit_views(whole)[index]
        parts = {name: getattr(self, name) for name in _PER_VIEW}
        maps = self.uniformity
        return self.replace(
            geometry=whole.replace(
                orbits=whole.orbits[index],
                collimator=whole.collimators[views],
                detector=whole.detectors[views],
                heads=None,
            ),
            uniformity=None if maps is None else maps[whole.heads[index] % len(maps)],
            **{name: values[views] for name, values in parts.items() if values is not None},
        )

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write orbit-1.hs, orbit-2.hs, ... and scanner.toml, and return the headers' paths.

        They hold the counts, the geometry, the times and the isotope, and no corrections.
        """
        return writer_of("SpectScan")(self, Path(folder))

    def _photons_per_decay(self) -> float | None:
        """With a calibration: as many as make the model count what was measured."""
        if self.calibration_cps_per_mbq is None:
            return sum(photons for _, photons in imaged_lines(self)) or None
        if not (counted := Exposures.of(self.geometry).sensitivity_at_centre()):
            raise GeometryError("no view sees the centre, so a calibration there cannot be used")
        return self.calibration_cps_per_mbq / 1e6 / counted

    def _view_factors(self) -> Floats:
        if self.view_seconds is None or self.start_seconds is None:
            return np.ones(len(self.counts), np.float32)
        decays = self.view_seconds
        if self.isotope is not None and not self.decay_corrected:
            decays = decays_per_becquerel(self.isotope, self.start_seconds, self.view_seconds)
        return (decays * (self._photons_per_decay() or 1)).astype(np.float32)

    @cached_property
    def _found_blanks(self) -> Blanks | None:
        return find_blanks(self.counts, self.geometry, self._blurs())

    def _blanks(self) -> Blanks | None:
        """Those that `uniformity` does not mark as dead already."""
        if not self._origin.may_have_blanks:
            return None
        blanks = self._found_blanks
        if blanks is None or self.uniformity is None:
            return blanks
        pixels = blanks.pixels & (self.uniformity > 0)
        return Blanks(pixels, blanks.views) if pixels.any() or blanks.views.any() else None

    def _efficiencies(self, threads: int | None = None) -> tuple[Floats, Indices]:
        maps = super()._efficiencies()[0] if self.uniformity is None else self.uniformity
        heads = view_heads(self.geometry)
        if blanks := self._blanks():
            return blanks.applied(maps, heads)
        return maps, heads % len(maps)

    def _identity(self) -> dict[str, Any]:
        identity = {"counts": self.counts, "blur": self._blurs()}
        identity |= geometry_identity(self._origin.as_stated(self.geometry))
        if blanks := self._blanks():
            identity["blank pixels and views"] = np.append(blanks.pixels, blanks.views)
        if self.view_seconds is not None and self.start_seconds is not None:
            identity["times"] = [self.view_seconds, self.start_seconds]
        if self.isotope is not None:
            identity["isotope"] = f"{self.isotope.name} {self.decay_corrected}"
            identity["half-life"] = self.isotope.half_life_s
        if self.mu is not None:
            identity |= {"attenuation": self.mu.data, "attenuation grid": self.mu.grid.affine}
        optional = {
            "energy window": self.window_kev,
            "background": self.background,
            "uniformity": self.uniformity,
            "calibration": self.calibration_cps_per_mbq and float(self.calibration_cps_per_mbq),
            "rays": self.rays,
        }
        return identity | {name: part for name, part in optional.items() if part is not None}

    def _blurs(self) -> bool:
        return self.blur and any(each.describes_blur for each in Exposures.of(self.geometry).optics)

    def _review(self, image: Image) -> None:
        if self.isotope is not None and (misfit := window_misfit(self.isotope, self.window_kev)):
            warn(f"{misfit}; check `isotope` and `energy_window`")
        if self.isotope is not None and self.unit == ARBITRARY_UNIT:
            cause = "the camera's sensitivity is not known"
            if emits_bremsstrahlung(self.isotope):
                cause = f"the bremsstrahlung of {self.isotope.name} needs a calibration"
            warn(f"{cause}, so the unit is arbitrary (`calibration_cps_per_mbq`)")
        modelled = self.unit != ARBITRARY_UNIT and self.calibration_cps_per_mbq is None
        if modelled and self._origin.foreign:
            warn(uncalibrated_message(self.geometry.detectors[0]))
        for message in blanks.messages() if (blanks := self._blanks()) else ():
            warn(message)
        warn_of_other_conditions(self.calibration_cps_per_mbq, self._settings())
        warn_if_misplaced(self.mu, image)

    def _span(self) -> dict[str, float]:
        if self.view_seconds is None or self.start_seconds is None:
            return {}
        start, end = self.start_seconds.min(), (self.start_seconds + self.view_seconds).max()
        return {"start_seconds": float(start), "seconds": float(end - start)}

    def _settings(self) -> dict[str, Any]:
        blanks, detector = self._blanks(), self.geometry.detectors[0]
        source = "calibration" if self.calibration_cps_per_mbq else "model, not calibrated"
        return {
            "collimator": "pinhole" if Exposures.of(self.geometry).through_pinholes else "parallel",
            "views": [len(orbit) for orbit in self.geometry.orbits],
            "scanner_axes": self.geometry.axes,
            "isotope": self.isotope.name if self.isotope else None,
            "half_life_s": self.isotope.half_life_s if self.isotope else None,
            **self._span(),
            "decay_modelled": self.isotope is not None and not self.decay_corrected,
            "window_kev": self.window_kev,
            "blur": self._blurs(),
            "attenuation": self.mu is not None,
            "background_counts": 0.0 if self.background is None else float(self.background.sum()),
            "uniformity": self.uniformity is not None,
            "blank_pixels": blanks.pixels.sum(axis=(1, 2)).tolist() if blanks else [],
            "blank_views": (np.flatnonzero(blanks.views) + 1).tolist() if blanks else [],
            **optics_record(self.geometry),
            "scale_from": None if self.unit == ARBITRARY_UNIT else source,
            "crystal": {
                "thickness_mm": detector.crystal_thickness_mm,
                "attenuation_per_mm": detector.crystal_attenuation_per_mm,
                "assumed": sorted(self._origin.assumed),
            },
            "calibration_cps_per_mbq": self.calibration_cps_per_mbq,
            "rays": self.rays,
            **self.record,
        }

    def __repr__(self) -> str:
        return f"<SpectScan of {self.counts.sum(dtype=float):.4g} counts in {self.geometry!r}>"


def imaged_lines(scan: SpectScan) -> list[tuple[float, float]]:
    return lines_in_window(scan.isotope, scan.window_kev) if scan.isotope else []


def imaged_energy_kev(scan: SpectScan) -> float | None:
    """The mean of the photons that are imaged."""
    if scan.isotope and scan.window_kev and emits_bremsstrahlung(scan.isotope):
        return bremsstrahlung_energy_kev(scan.window_kev)
    if scan.isotope and window_misfit(scan.isotope, scan.window_kev):
        return float(np.mean(scan.window_kev or ()))
    lines = np.array(imaged_lines(scan))
    return float(np.average(lines[:, 0], weights=lines[:, 1])) if len(lines) else None


def origin_of(scan: SpectScan) -> Origin:
    return scan._origin  # noqa: SLF001


def set_origin(scan: SpectScan, origin: Origin) -> None:
    scan._origin = origin  # noqa: SLF001
