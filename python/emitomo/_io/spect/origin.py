"""What follows from a SPECT scan having come from files."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from emitomo._core.errors import InputError
from emitomo._core.isotopes import Isotope, window_misfit
from emitomo._io.interfile.header import VERSION_KEY, Header
from emitomo._io.kinds import Kind, kind_of
from emitomo._io.projections import Projections
from emitomo._spect.catalogue import USUAL_INTRINSIC_FWHM_MM
from emitomo._spect.crystal import missing_crystal
from emitomo._spect.origin import Origin
from emitomo._spect.scan import SpectScan, imaged_lines, set_origin

from .exam import exam_facts


def with_origin(
    scan: SpectScan, parts: Sequence[Projections], *, described: bool, chosen_window: bool
) -> SpectScan:
    """`described` says that a geometry gives the crystal, even if by leaving it out."""
    first, geometry = parts[0], scan.geometry
    if not chosen_window:  # a side window has no line, and is read with the peak's isotope
        _refuse_contradiction(scan, first)
    assumed: dict[str, float] = {}
    usual: dict[str, float] = {}  # unlike the crystal, a calibration does not replace this
    if not described and getattr(geometry.collimators[0], "hole_diameter_mm", None):
        has_material = bool(getattr(geometry.collimators[0], "material", None))
        assumed = missing_crystal(geometry.detectors[0], imaged_lines(scan), exact=has_material)
        if has_material and not geometry.detectors[0].intrinsic_fwhm_mm:
            usual = {"intrinsic_fwhm_mm": USUAL_INTRINSIC_FWHM_MM}
    if assumed or usual:
        changed = {each: replace(each, **assumed, **usual) for each in set(geometry.detectors)}  # type: ignore[arg-type]
        detectors = [changed[each] for each in geometry.detectors]
        scan = scan.replace(geometry=geometry.replace(detector=detectors))
    own = kind_of(first.path) is Kind.INTERFILE and VERSION_KEY in Header(first.path)
    scan.record |= exam_facts(scan, parts)
    origin = Origin(foreign=not own, may_have_blanks=True, assumed=assumed)
    set_origin(scan, replace(origin, has_beds="beds" in scan.record))
    return scan


def _refuse_contradiction(scan: SpectScan, part: Projections) -> None:
    """The isotope that was given fits neither the window nor the file's own."""
    if scan.isotope is None or not part.isotope or part.isotope == scan.isotope.name:
        return
    with suppress(InputError):
        if Isotope.named(part.isotope).name == scan.isotope.name:
            return
    if misfit := window_misfit(scan.isotope, scan.window_kev):
        raise InputError(f"{part.path} is of {part.isotope[:40]}, and {misfit}; check `isotope`")
