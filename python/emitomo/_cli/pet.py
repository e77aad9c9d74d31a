"""The options that read a PET scan and give it its model."""

import argparse
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError, warn

from .idle import is_analytic
from .model import attenuation_of
from .options import (
    Holder,
    given,
)
from .pet_corrections import corrected

if TYPE_CHECKING:
    from emitomo import PetAcquisition

_MOST_FRAMES = 10_000


def add_scanner_options(parser: argparse.ArgumentParser) -> Holder:
    group = parser.add_argument_group("PET", "What is given here overrides the files.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scanner", metavar="NAME", help="ecat953b, mmr, mct, vision600, TOML or a header")
    add("--crystals", dest="scanner", metavar="FILE", help="a table of crystal positions")
    add = group.add_argument
    add(
        "--bins",
        choices=("summed", "averaged"),
        help="over their ring pairs; default: as the counts show",
    )
    add("--randoms", choices=("smooth", "raw", "none"), help="from the delayeds; default: smooth")
    return group


def add_source_options(parser: argparse.ArgumentParser) -> Holder:
    group = add_scanner_options(parser)
    add = group.add_argument
    add("--start", type=float, metavar="S", help="when the frame began")
    add("--duration", type=float, metavar="S", help="how long it counted")
    add("--dead-time", type=float, metavar="S", help="of each recorded event")
    add("--delayeds", type=Path, metavar="FILE", help="sinograms, if they are in a file apart")
    return group


def add_timing_options(group: Holder) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--no-tof", action="store_true", help="sum the time-of-flight bins away")
    add("--tof-resolution", type=float, metavar="PS", help="FWHM; default: the file's")


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add_timing_options(group := add_source_options(parser))
    add = group.add_argument
    add("--frames", nargs="+", metavar="[Nx]S", help="durations, such as 6x10 4x60, for a 4D image")
    add("--beds", type=float, nargs="+", metavar="MM", help="z of the scanner's middle, for each")
    add("--normalisation", type=Path, metavar="FILE", help="from pet-normalisation, or the mMR's")
    add("--blank", type=Path, metavar="FILE", help="for the normalisation, and for --transmission")
    add("--transmission", type=Path, metavar="FILE", help="for the attenuation")
    add("--lower-window", type=Path, metavar="FILE", help="for scatter; needs --scatter-factor")
    add("--background-frame", type=Path, metavar="FILE", help="from before the tracer")
    add("--calibration-factor", type=float, metavar="K", help="Bq/mL for each unit without it")
    add("--resolution", type=float, nargs="+", metavar="MM", help="FWHM; default: the crystals'")


def scanner_arguments(options: argparse.Namespace, inputs: list[Path]) -> dict[str, Any]:
    if options.scanner and Path(options.scanner).exists():
        inputs.append(Path(options.scanner))
    return {
        "scanner": options.scanner,
        "summed": options.bins and options.bins == "summed",
        "randoms": options.randoms,
        "axes": getattr(options, "axes", None),
    }


def read_source(options: argparse.Namespace, path: Path, inputs: list[Path], **more: Any) -> Any:
    """A scan as the options describe it. Adds the files that it reads to `inputs`."""
    from emitomo._io.spect.scans import projection_files

    inputs += projection_files(path)
    arguments: dict[str, Any] = scanner_arguments(options, inputs) | {
        "start_seconds": options.start,
        "seconds": options.duration,
        "dead_time_s": options.dead_time,
        "isotope": getattr(options, "isotope", None),
        "centre_mm": getattr(options, "centre", None),
        # A command without these options has no use for the times.
        "time_of_flight": False if getattr(options, "no_tof", True) else None,
        "tof_resolution_ps": getattr(options, "tof_resolution", None),
    }
    return emitomo.read_pet(path, **arguments | more)


def read_side(
    options: argparse.Namespace, path: Path, scan: "PetAcquisition", inputs: list[Path]
) -> Any:
    """Another scan on the same scanner, which keeps its own times."""
    own = dict.fromkeys(("start_seconds", "seconds", "isotope"))
    return read_source(options, path, inputs, **own, axes=scan.axes)


def read_scan(options: argparse.Namespace, path: Path, inputs: list[Path], **more: Any) -> Any:
    from emitomo._pet.layout import untimed

    scan = read_source(options, path, inputs, **more)
    if not options.delayeds:
        if options.randoms in ("smooth", "raw") and getattr(scan, "delayeds", True) is None:
            warn(f"--randoms has no effect, as {path} holds no delayeds (--delayeds)")
        return scan
    if not isinstance(scan, emitomo.PetScan):
        raise InputError("--delayeds goes with sinograms; list mode has its own")
    with warnings.catch_warnings(action="ignore"):  # only its counts are used
        side = read_side(options, options.delayeds, scan, inputs)
        delayeds = side.sinograms(untimed(scan.layout))
    return scan.replace(delayeds=delayeds.counts)


def read_frames(options: argparse.Namespace, inputs: list[Path]) -> list[Any]:
    """With every term but simulated scatter. Each file may hold several, and beds make one."""
    from emitomo._io.interfile.pet_frames import delays_s
    from emitomo._io.interfile.pet_model import warn_if_overridden
    from emitomo._io.pet.beds import bed_centres, delayed
    from emitomo._io.pet.scans import frame_count
    from emitomo._pet.acquisition import exam_of_scan, with_exam

    paths, scans = options.projections, []
    centres = bed_centres(paths, options.beds, options.centre)
    for number, (path, delay) in enumerate(zip(paths, delays_s(paths), strict=True)):
        place = {} if centres is None else {"centre_mm": centres[number]}
        for frame in range(1, frame_count(path) + 1):
            scans.append(delayed(read_scan(options, path, inputs, frame=frame, **place), delay))
    if has_beds := centres is not None and len(paths) > 1:
        _require_one_frame_of_each_bed(options, scans)
    _warn_of_idle_options(options, scans)
    terms = _terms(options, scans[0], inputs)
    if isinstance(scans[0], emitomo.PetScan):
        warn_if_overridden(scans[0].normalisation, scans[0].background, terms)
    scans = [with_exam(scan.replace(**terms), exam_of_scan(scans[0])) for scan in scans]
    scans = corrected(options, scans, inputs)
    if has_beds:
        return [emitomo.stack(scans)]
    if not options.frames:
        return scans
    if len(scans) > 1 or not isinstance(scans[0], emitomo.ListModeScan):
        raise InputError("--frames divides one list-mode file")
    return list(scans[0].frames(_durations(options.frames)))


def _require_one_frame_of_each_bed(options: argparse.Namespace, scans: list[Any]) -> None:
    if options.frames or len(scans) > len(options.projections):
        raise InputError("several beds have one time frame each")
    if is_analytic(options):
        raise InputError(f"--algorithm {options.algorithm} takes one bed")
    for name in ("delayeds", "transmission", "lower_window", "background_frame"):
        if getattr(options, name):
            raise InputError(
                f"--{name.replace('_', '-')} is for one bed; in Python, `stack` joins them"
            )


def _warn_of_idle_options(options: argparse.Namespace, scans: "list[PetAcquisition]") -> None:
    if options.delayeds and len(scans) > 1:
        warn("--delayeds gives every frame the same randoms")
    if len({scan.isotope for scan in scans}) > 1:
        warn("the frames' files name different isotopes (--isotope overrides)")
    if options.blank and options.normalisation and not options.transmission:
        warn("--blank has no effect beside --normalisation, without --transmission")
    if options.resolution and is_analytic(options):
        warn(f"--resolution has no effect on --algorithm {options.algorithm}")
    elif options.resolution and options.no_blur:
        warn("--resolution has no effect with --no-blur")


def _terms(
    options: argparse.Namespace, scan: "PetAcquisition", inputs: list[Path]
) -> dict[str, Any]:
    from emitomo._io.interfile.pet_frames import delays_s
    from emitomo._io.pet.beds import delayed
    from emitomo._io.spect.scans import projection_files

    blank, passed, lower, before = (
        path and read_side(options, path, scan, inputs)
        for path in (
            options.blank,
            options.transmission,
            options.lower_window,
            options.background_frame,
        )
    )
    mu, efficiencies = attenuation_of(options, scan, 511.0, inputs), None
    if passed:
        if not blank or mu:
            raise InputError("--transmission needs --blank, and replaces --mu and --ct")
        mu = emitomo.attenuation_from_transmission(passed, blank, threads=options.threads)
    if options.normalisation:
        inputs += projection_files(options.normalisation)
        efficiencies = emitomo.read_normalisation(options.normalisation)
    elif blank:
        efficiencies = emitomo.normalisation_from_blank(blank)
    if isinstance(before, emitomo.PetScan):
        before = delayed(before, delays_s([options.projections[0], options.background_frame])[1])
    if isinstance(lower, emitomo.ListModeScan):
        lower = lower.replace(start_seconds=scan.start_seconds, seconds=scan.seconds)
    return given(
        blur=False if options.no_blur else None,
        resolution_mm=options.resolution,
        normalisation=efficiencies,
        mu=mu,
        lower_window=lower,
        scatter_factor=options.scatter_factor,
        background_frame=before,
        calibration_factor=options.calibration_factor,
        window_kev=options.window_kev,
        energy_resolution=options.energy_resolution,
    )


def _durations(words: list[str]) -> list[float]:
    durations: list[float] = []
    for word in re.split(r"[,\s]+", " ".join(words).strip(" ,")):
        if not (parts := re.fullmatch(r"(?:(\d{1,4})[x*])?(\d+\.?\d*|\.\d+)", word)):
            raise InputError(f"--frames takes seconds, such as 30 or 6x10; not {word!r}")
        durations += [float(parts[2])] * int(parts[1] or 1)
    if not 0 < len(durations) <= _MOST_FRAMES:
        raise InputError(f"--frames must make from 1 to {_MOST_FRAMES} frames")
    return durations
