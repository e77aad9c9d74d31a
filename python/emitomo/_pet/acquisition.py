"""What sinograms and list mode have in common: the terms of the model."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.acquisition import Acquisition, mean_background_of
from emitomo._core.arrays import (
    Doubles,
    Floats,
    Indices,
    Mask,
    finite_number,
    finite_numbers,
    non_negative_number,
    positive_number,
)
from emitomo._core.attenuation import in_per_mm, summed, warn_if_misplaced
from emitomo._core.axes import DEFAULT_AXES, parse_axes
from emitomo._core.errors import GeometryError, InputError, require_kind, warn
from emitomo._core.exam import Exam
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.isotopes import Isotope, decays_per_becquerel

from .compton import checked_energies
from .crystal_pairs import ratio_of
from .kernels import SinogramKernel
from .layout import Lines, SinogramLayout, lors_of, untimed
from .normalisation import (
    Normalisation,
    describe,
    normalisation_identity,
    require_fit,
)
from .projector import Placement, crystal_blur_mm
from .scanner import Scanner, live_crystals, same_crystals, scanner_facts
from .scatter import SingleScatter
from .time_of_flight import TimeOfFlight, timing_facts

TERMS = (
    *("seconds", "start_seconds", "isotope", "axes", "centre_mm", "blur", "resolution_mm"),
    *("normalisation", "mu", "randoms", "lower_window", "scatter_factor", "background_frame"),
    *("dead_time_s", "calibration_factor", "window_kev", "energy_resolution", "scatter"),
)
_Scan = TypeVar("_Scan", bound="PetAcquisition")
_RANDOMS = ("smooth", "raw", "none")
# Of the Gaussian that takes the noise out of a sinogram of scatter or background.
_SMOOTHING_BINS, _SMOOTHING_VIEWS = 1.5, 1.5


class PetAcquisition(Acquisition):
    """The base class of `PetScan` and `ListModeScan`, with the terms that both take.

    Give these terms to either class, to `read_pet` or to `replace`. Each is also an attribute.
    Images are in Bq/mL at time zero if the scan has `seconds`, an `isotope`, and either an absolute
    normalisation or a calibration factor.

    Args:
        scanner: A `RingScanner` or a `CrystalScanner`. A `PetScan` takes it from its layout.
        seconds: How long the frame counted, in seconds.
        start_seconds: When the frame began, in seconds from time zero.
        isotope: The radionuclide, as an `Isotope` or a name such as 'F-18'.
        axes: Where the scanner's x, y and z point in the patient, such as 'LPI' for left, posterior
            and inferior.
        centre_mm: The position of the scanner's centre along those axes, in mm.
        blur: Whether to model the scanner's resolution.
        resolution_mm: That resolution as a FWHM in mm, or one for each axis of the grid. By default
            it follows from the crystals.
        normalisation: The efficiencies of the lines, as a `Normalisation`.
        mu: An attenuation map for 511 keV on any grid, as an `Image` whose unit is '1/cm' or
            '1/mm'. A list of maps, such as the patient's and the couch's, is added up.
        randoms: How to estimate the randoms from the delayed events. 'smooth' fits a rate to each
            crystal, 'raw' takes their sinogram as it is, and 'none' leaves them out.
        lower_window: A scan of the same period in an energy window below the peak, to estimate
            scatter from.
        scatter_factor: The scatter in the peak for each count in that lower window.
        background_frame: A scan from just before the tracer was given, whose activity goes on
            decaying.
        dead_time_s: The dead time after each prompt and each delayed event, in seconds, in the
            non-paralysable model.
        calibration_factor: The Bq/mL for each unit that the image would have without this factor.
        window_kev: The lowest and the highest energy that is counted, in keV, for `single_scatter`.
        energy_resolution: The FWHM at 511 keV as a fraction of that energy, for `single_scatter`.
        scatter: What `single_scatter` returned for this scan.

    Example:
        >>> scan = emitomo.read_pet("sinograms.hs")
        >>> scan = scan.replace(mu=emitomo.read_image("mu.nii.gz"), calibration_factor=1.2)
        >>> isinstance(scan, emitomo.PetAcquisition), scan.unit
        (True, 'Bq/mL')
    """

    _exam = Exam()  # what the file says of the clock and the dose

    def __init__(
        self,
        scanner: Scanner,
        *,
        seconds: float | None = None,
        start_seconds: float = 0.0,
        isotope: str | Isotope | None = None,
        axes: str = DEFAULT_AXES,
        centre_mm: ArrayLike = 0.0,
        blur: bool = True,
        resolution_mm: ArrayLike | None = None,
        normalisation: Normalisation | None = None,
        mu: Image | Sequence[Image] | None = None,
        randoms: str = "smooth",
        lower_window: "PetAcquisition | None" = None,
        scatter_factor: float | None = None,
        background_frame: "PetAcquisition | None" = None,
        dead_time_s: float = 0.0,
        calibration_factor: float | None = None,
        window_kev: ArrayLike | None = None,
        energy_resolution: float | None = None,
        scatter: SingleScatter | None = None,
    ) -> None:
        if not isinstance(scanner, Scanner):
            raise InputError(
                f"scanner must be a RingScanner or a CrystalScanner, not {scanner!r:.40}"
            )
        if randoms not in _RANDOMS:
            raise InputError(f"randoms must be one of {', '.join(_RANDOMS)}, not {randoms!r}")
        if (lower_window is None) != (scatter_factor is None):
            raise InputError("a lower window (`lower_window`) and `scatter_factor` go together")
        self.scanner, self.blur, self.randoms = scanner, blur, randoms
        self.seconds = None if seconds is None else positive_number(seconds, "the duration")
        self.start_seconds = finite_number(start_seconds, "start_seconds")
        self.isotope = Isotope.named(isotope) if isinstance(isotope, str) else isotope
        if self.isotope and not self.isotope.positron_fraction:
            raise InputError(f"{self.isotope.name} emits no positrons (`isotope` overrides)")
        self.axes, self.centre_mm = parse_axes(axes), finite_numbers(centre_mm, "centre_mm", 3)
        self.resolution_mm = (
            None if resolution_mm is None else finite_numbers(resolution_mm, "the resolution", 3)
        )
        maps = [
            in_per_mm(each)
            for each in (mu if isinstance(mu, Sequence) else [mu])
            if each is not None
        ]
        self.normalisation, self.mu = normalisation, summed(maps) if maps else None
        self.window_kev, self.energy_resolution = checked_energies(window_kev, energy_resolution)
        if scatter is not None:
            require_kind(scatter, SingleScatter, "scatter")
        self.scatter = scatter
        self.lower_window, self.background_frame = lower_window, background_frame
        self.scatter_factor = scatter_factor and positive_number(scatter_factor, "scatter_factor")
        self.dead_time_s = non_negative_number(dead_time_s, "the dead time")
        self.calibration_factor = (
            None
            if calibration_factor is None
            else positive_number(calibration_factor, "the calibration")
        )
        self._place = placement_of(self)
        self._efficiency = normalisation_of(self)
        require_fit(self._efficiency, scanner)
        for name, side in (("lower window", lower_window), ("background frame", background_frame)):
            if side is not None and not same_crystals(side.scanner, scanner):
                raise GeometryError(f"the {name} is from another scanner: {describe(side.scanner)}")

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the scan, with new values for some of the constructor's arguments."""
        return with_exam(super().replace(**changes), self._exam)

    def _rebuilt(self, changes: dict[str, Any]) -> Any:
        pair = "lower_window", "scatter_factor"
        if [changes[name] for name in pair if name in changes] == [None]:  # either turns both off
            changes = changes | dict.fromkeys(pair)
        return self.replace(**changes)

    @abstractmethod
    def sinograms(self, layout: SinogramLayout | None = None) -> Any:
        """Return the same counts and terms as a `PetScan`, in `layout` if that is given."""

    @abstractmethod
    def without_time_of_flight(self) -> Self:
        """Return the same scan with its time-of-flight bins added up."""

    @abstractmethod
    def _timing(self) -> TimeOfFlight | None:
        """The time bins that the model uses."""

    @abstractmethod
    def _count(self) -> tuple[float, float]:
        """The prompts and the delayeds."""

    def _keep_dead_time(self, part: "PetAcquisition") -> None:
        """Give the same loss to a scan that holds only some of the counts."""
        if self.dead_time_s and (kept := sum(totals_of(part))):
            part.dead_time_s = self.dead_time_s * sum(self._count()) / kept

    def _duration(self) -> float | None:
        return self.seconds

    @property
    def unit(self) -> str:
        absolute = self.calibration_factor or self._efficiency.absolute
        return "Bq/mL" if absolute and self.isotope and self._duration() else ARBITRARY_UNIT

    def default_grid(self) -> Grid:
        return self._place.default_grid()

    def _support(self, grid: Grid, mask: ArrayLike | None, radius_mm: float | None) -> Mask:
        return self._place.support(grid, mask, radius_mm)

    def _resolution(self, grid: Grid) -> Doubles:
        return resolution_of(self)(grid)

    def _live_fraction(self) -> float:
        if not self.dead_time_s:
            return 1.0
        if (seconds := self._duration()) is None:
            raise InputError("dead time needs the frame's duration (`seconds`)")
        if (dead := sum(self._count()) * self.dead_time_s / seconds) >= 1:
            raise InputError(
                f"a dead time of {self.dead_time_s:g} s is too long for so many counts"
            )
        return 1 - dead

    def _view_factors(self) -> Floats:
        return np.full(len(self.counts), exposure_of(self), np.float32)

    def _foreign_rates(self, layout: SinogramLayout, gains: Floats) -> Floats:
        """The mean counts of scatter and of background activity, over these detector gains.

        The gains are for each line, and the result is for each time bin too.
        """
        from scipy.ndimage import gaussian_filter

        net, seconds = np.zeros(layout.shape, np.float32), self._duration()
        for side in (self.lower_window, self.background_frame):
            if side is None:
                continue
            if layout.time_of_flight and timing_of(side) is None:
                raise InputError(
                    "the scan has time of flight, and its lower window or background frame has "
                    "none; sum it away (`without_time_of_flight`)"
                )
            start, own = side.start_seconds, duration_of(side)
            scale = (self.scatter_factor or 0) if side is self.lower_window else 1.0
            if side is self.background_frame:
                if seconds is None or own is None:
                    raise InputError("a background frame and its scan both need a duration")
                start = min(start, self.start_seconds - own)
            if seconds and own:
                scale *= decays_in(self, self.start_seconds, seconds) / decays_in(self, start, own)
            net += np.float32(scale) * net_counts(side.sinograms(layout))
        gains = over_time(gains, layout)
        sigmas = _SMOOTHING_VIEWS, *[0] * (net.ndim - 2), _SMOOTHING_BINS
        net, weights = (gaussian_filter(each, sigmas) for each in (net * (gains > 0), gains))
        return ratio_of(np.maximum(net, 0), np.broadcast_to(weights, net.shape))

    def _review(self, image: Image) -> None:
        if self.unit == ARBITRARY_UNIT and (self.calibration_factor or self._efficiency.absolute):
            warn(
                "the unit is arbitrary without the isotope and the duration (`isotope`, `seconds`)"
            )
        warn_if_misplaced(self.mu, image)

    def _identity(self) -> dict[str, Any]:
        identity: dict[str, Any] = {
            "crystals": self.scanner.positions_mm + self.centre_mm,
            "gaps": live_crystals(self.scanner),
            "axes": self.axes,
            "exposure": f"{exposure_of(self):.6e}",
            "blur": self.blur
            and ("crystals" if self.resolution_mm is None else self.resolution_mm),
            "randoms": self.randoms,
            **normalisation_identity(self._efficiency),
        }
        if self.mu is not None:
            identity |= {"attenuation": self.mu.data, "attenuation grid": self.mu.grid.affine}
        if self.lower_window is not None:
            identity |= {"lower window": self.lower_window.counts, "scatter": self.scatter_factor}
        if self.background_frame is not None:
            identity["background frame"] = self.background_frame.counts
        if self.scatter is not None:  # its last bits depend on the processor
            identity["simulated scatter"] = f"{self.scatter.fraction:.2f}"
        if timing := self._timing():
            identity["time of flight"] = f"{timing.bins} {timing.bin_ps:.6g} {timing.fwhm_ps:.6g}"
        return identity

    def _settings(self) -> dict[str, Any]:
        return {
            "scanner": scanner_facts(self.scanner),
            "scanner_axes": self.axes,
            "prompts": prompts_of(self),
            "start_seconds": self.start_seconds,
            "seconds": self._duration(),
            "isotope": self.isotope.name if self.isotope and self._duration() else None,
            "time_of_flight": timing_facts(self._timing()),
            "blur": self.blur,
            "resolution_mm": self.resolution_mm,
            "normalisation": self.normalisation is not None,
            "attenuation": self.mu is not None,
            "scatter_factor": self.scatter_factor,
            "window_kev": self.window_kev and [self.window_kev],
            "energy_resolution": self.energy_resolution,
            "scatter_fraction": self.scatter and self.scatter.fraction,
            "scatter_tail_factor": self.scatter and self.scatter.tail_factor,
            "background_frame": self.background_frame is not None,
            "live_fraction": self._live_fraction(),
            "calibration_factor": self.calibration_factor,
            "half_life_s": self.isotope.half_life_s if self.isotope else None,
            **self._exam.facts(),
        }


def exam_of_scan(scan: PetAcquisition) -> Exam:
    return scan._exam  # noqa: SLF001


def with_exam(scan: _Scan, exam: Exam) -> _Scan:
    scan._exam = exam  # noqa: SLF001
    return scan


def prompts_of(scan: PetAcquisition) -> float:
    return totals_of(scan)[0]


def decays_in(scan: PetAcquisition, start: float, seconds: float | None) -> float:
    """In that time, from 1 Bq at time zero."""
    if seconds is None or scan.isotope is None:
        return seconds or 1.0
    return float(decays_per_becquerel(scan.isotope, np.array(start), np.array(seconds)))


def exposure_of(scan: PetAcquisition) -> float:
    """The annihilations that can be recorded, for each unit of the image."""
    positrons = scan.isotope.positron_fraction if scan.isotope else 1
    decays = decays_in(scan, scan.start_seconds, duration_of(scan))
    if not decays > 0:
        raise InputError(f"no activity is left {scan.start_seconds:g} s after time zero")
    return decays * positrons * live_fraction_of(scan) / (scan.calibration_factor or 1)


def resolution_of(scan: PetAcquisition) -> Callable[[Grid], Doubles]:
    """Its FWHM along each axis of a grid. The function does not keep the scan alive."""
    given, scanner, axes = scan.resolution_mm if scan.blur else np.zeros(3), scan.scanner, scan.axes
    return lambda grid: crystal_blur_mm(scanner, grid, axes) if given is None else given


def attenuator(scan: PetAcquisition, layout: SinogramLayout, threads: int | None) -> Any:
    return attenuator_of_lines(placement_of(scan), scan.mu, lors_of(untimed(layout)), threads)


def attenuator_of_lines(
    place: Placement, body: Image | None, lines: Lines, threads: int | None
) -> Any:
    """A function that multiplies the gains of some views by their transmission."""
    if body is None or not body.data.any():
        return lambda gains, views: gains
    space, mu = place.body(body, threads)
    kernel = SinogramKernel(replace(lines, time_of_flight=None), space)

    def attenuated(gains: Floats, views: Indices) -> Floats:
        factors = np.empty((len(views), lines.planes, len(lines.offsets_mm)), np.float32)
        kernel.forward(-mu, views, factors, None)
        return np.multiply(np.exp(factors, out=factors), gains, out=factors)

    return attenuated


def over_time(values: Floats, layout: SinogramLayout) -> Floats:
    """Values for each line, in a shape that broadcasts over any time bins."""
    return values[:, None] if layout.time_of_flight else values


def net_counts(scan: PetAcquisition) -> Floats:
    """They may be negative."""
    background = mean_background_of(scan)
    return scan.counts if background is None else scan.counts - background


def placement_of(scan: PetAcquisition) -> Placement:
    return Placement(scan.scanner, scan.axes, scan.centre_mm)


def normalisation_of(scan: PetAcquisition) -> Normalisation:
    """Its own, or that of ideal crystals."""
    return scan.normalisation or Normalisation(scan.scanner)


# Sinograms and list mode each find these in their own way.


def totals_of(scan: PetAcquisition) -> tuple[float, float]:
    """The prompts and the delayeds."""
    return scan._count()  # noqa: SLF001


def timing_of(scan: PetAcquisition) -> TimeOfFlight | None:
    return scan._timing()  # noqa: SLF001


def summed_for(scan: _Scan, method: str) -> _Scan:
    """For a method that has no use for time of flight."""
    if timing := timing_of(scan):
        warn(f"{method} does not use time of flight, so the {timing.bins} time bins are summed")
    return scan.without_time_of_flight()


def duration_of(scan: PetAcquisition) -> float | None:
    return scan._duration()  # noqa: SLF001


def live_fraction_of(scan: PetAcquisition) -> float:
    return scan._live_fraction()  # noqa: SLF001
