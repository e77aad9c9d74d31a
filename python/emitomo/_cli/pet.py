"""PET on the command line: the options that read a scan, and the commands that prepare one."""

import argparse
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError, warn

from .console import print_facts
from .model import attenuation_of
from .options import (
    Commands,
    Holder,
    add_command,
    add_grid_options,
    add_output,
    add_shared,
    choose_grid,
    given,
)

if TYPE_CHECKING:
    from emitomo import PetAcquisition

_MOST_FRAMES = 10_000


def add_scanner_options(parser: argparse.ArgumentParser) -> Holder:
    group = parser.add_argument_group("PET", "What is given here overrides the files.")
    add = group.add_mutually_exclusive_group().add_argument
    add("--scanner", metavar="NAME", help="ecat953b, mmr, or a TOML file or a header")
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


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = add_source_options(parser).add_argument
    add("--frames", nargs="+", metavar="[Nx]S", help="durations, such as 6x10 4x60, for a 4D image")
    add("--normalisation", type=Path, metavar="FILE", help="from emitomo pet-normalisation")
    add("--blank", type=Path, metavar="FILE", help="for the normalisation, and for --transmission")
    add("--transmission", type=Path, metavar="FILE", help="for the attenuation")
    add("--lower-window", type=Path, metavar="FILE", help="for scatter; needs --scatter-factor")
    add("--background-frame", type=Path, metavar="FILE", help="from before the tracer")
    add("--calibration-factor", type=float, metavar="K", help="Bq/mL for each unit without it")
    add("--resolution", type=float, nargs="+", metavar="MM", help="FWHM; default: the crystals'")


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "histogram", histogram)
    parser.add_argument("scan", type=Path, help="list mode, or sinograms to make coarser")
    add_output(parser, "SINOGRAMS", ".hs")
    add = parser.add_argument
    add("--span", type=int, metavar="N", help="default: the least that makes 10^8 bins or fewer")
    add("--max-ring-difference", type=int, metavar="N", help="1 with span 3 is 2D PET")
    add("--mash", type=int, metavar="N", help="how many views to add")
    add("--arc-correct", action="store_true", help="make the bins equally wide")
    add_shared(parser, "--isotope", "--axes", "--json")
    add_source_options(parser)

    parser = add_command(commands, "pet-normalisation", normalisation)
    parser.add_argument("scan", type=Path, help="a blank, unless --cylinder-radius is given")
    add_output(parser, "FILE", ".npz")
    add = parser.add_argument
    add("--rod-radius", type=float, metavar="MM", help="at which a blank's rods circle")
    add("--cylinder-radius", type=float, metavar="MM", help="of uniform activity")
    add("--cylinder-centre", type=float, nargs=2, metavar="MM", help="its x and y; default: 0 0")
    add("--cylinder-mu", type=float, metavar="PER_CM", help="default: water")
    add("--activity", type=float, metavar="BQ_PER_ML", help="at time zero; makes images Bq/mL")
    add_shared(parser, "--isotope")
    add_source_options(parser)

    parser = add_command(commands, "transmission", transmission)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--blank", type=Path, required=True, metavar="FILE")
    add_output(parser, "IMAGE", "an attenuation map, in 1/mm")
    add_shared(parser, "--filter", "--cutoff", "--axes", "--threads")
    add_source_options(parser)
    add_grid_options(parser)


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
    arguments = scanner_arguments(options, inputs) | {
        "start_seconds": options.start,
        "seconds": options.duration,
        "dead_time_s": options.dead_time,
        "isotope": getattr(options, "isotope", None),
        "centre_mm": getattr(options, "centre", None),
    }
    return emitomo.read_pet(path, **arguments | more)


def read_side(
    options: argparse.Namespace, path: Path, scan: "PetAcquisition", inputs: list[Path]
) -> Any:
    """Another scan on the same scanner, which keeps its own times."""
    own = dict.fromkeys(("start_seconds", "seconds", "isotope"))
    return read_source(options, path, inputs, **own, axes=scan.axes)


def read_scan(options: argparse.Namespace, path: Path, inputs: list[Path], **more: Any) -> Any:
    scan = read_source(options, path, inputs, **more)
    if not options.delayeds:
        if options.randoms in ("smooth", "raw") and getattr(scan, "delayeds", True) is None:
            warn(f"--randoms has no effect, as {path} holds no delayeds (--delayeds)")
        return scan
    if not isinstance(scan, emitomo.PetScan):
        raise InputError("--delayeds goes with sinograms; list mode has its own")
    with warnings.catch_warnings(action="ignore"):  # only its counts are used
        delayeds = read_side(options, options.delayeds, scan, inputs).sinograms(scan.layout)
    return scan.replace(delayeds=delayeds.counts)


def read_frames(options: argparse.Namespace, inputs: list[Path]) -> "list[PetAcquisition]":
    """With every term of the model. Each file may hold several."""
    from emitomo._io.interfile.pet_frames import delays_s, require_one_bed
    from emitomo._io.interfile.pet_model import warn_if_overridden
    from emitomo._io.pet.scans import frame_count

    paths, scans = options.projections, []
    require_one_bed(paths)
    for path, delay in zip(paths, delays_s(paths), strict=True):
        for frame in range(1, frame_count(path) + 1):
            scan = read_scan(options, path, inputs, frame=frame)
            scans.append(_delayed(scan, delay))
    _warn_of_idle_options(options, scans)
    terms = _terms(options, scans[0], inputs)
    if isinstance(scans[0], emitomo.PetScan):
        warn_if_overridden(scans[0].normalisation, scans[0].background, terms)
    scans = [scan.replace(**terms) for scan in scans]
    if not options.frames:
        return scans
    if len(scans) > 1 or not isinstance(scans[0], emitomo.ListModeScan):
        raise InputError("--frames divides one list-mode file")
    return list(scans[0].frames(_durations(options.frames)))


def _delayed(scan: Any, seconds: float) -> Any:
    """A scan whose times count from a zero so much earlier."""
    if seconds and isinstance(scan, emitomo.ListModeScan):
        warn(f"a list-mode file's times count from its own 'study time', {seconds:g} s later")
        return scan
    return scan.replace(start_seconds=scan.start_seconds + seconds) if seconds else scan


def _warn_of_idle_options(options: argparse.Namespace, scans: "list[PetAcquisition]") -> None:
    if options.delayeds and len(scans) > 1:
        warn("--delayeds gives every frame the same randoms")
    if len({scan.isotope for scan in scans}) > 1:
        warn("the frames' files name different isotopes (--isotope overrides)")
    if options.blank and options.normalisation and not options.transmission:
        warn("--blank has no effect beside --normalisation, without --transmission")
    if options.resolution and options.algorithm in ("fbp", "fdk", "ssrb", "3drp"):
        warn(f"--resolution has no effect on --algorithm {options.algorithm}")
    elif options.resolution and options.no_blur:
        warn("--resolution has no effect with --no-blur")


def _terms(
    options: argparse.Namespace, scan: "PetAcquisition", inputs: list[Path]
) -> dict[str, Any]:
    from emitomo._io.interfile.pet_frames import delays_s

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
        inputs.append(options.normalisation)
        efficiencies = emitomo.read_normalisation(options.normalisation)
    elif blank:
        efficiencies = emitomo.normalisation_from_blank(blank)
    if isinstance(before, emitomo.PetScan):
        before = _delayed(before, delays_s([options.projections[0], options.background_frame])[1])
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


def histogram(options: argparse.Namespace) -> None:
    """Make sinograms from PET list mode, or coarser ones from sinograms."""
    from emitomo._io.interfile.pet_frames import carried_lines
    from emitomo._io.interfile.pet_writer import output_files, write_sinograms
    from emitomo._io.output import protect_inputs
    from emitomo._pet.acquisition import totals_of
    from emitomo._pet.layout import arc_corrected_layout, changed_layout, layout_facts
    from emitomo._pet.list_mode import default_layout

    outputs, inputs = output_files(options.output), list[Path]()
    scan = read_scan(options, options.scan, inputs)
    protect_inputs(outputs, inputs)
    layout = scan.layout if isinstance(scan, emitomo.PetScan) else default_layout(scan)
    if options.span is not None or options.max_ring_difference is not None:
        facts = layout_facts(layout) | given(
            span=options.span, max_ring_difference=options.max_ring_difference
        )
        layout = changed_layout(
            layout,
            segments=None,
            span=facts["span"],
            max_ring_difference=facts["max_ring_difference"],
        )
    layout = changed_layout(layout, **given(mash=options.mash))
    sinograms = scan.sinograms(arc_corrected_layout(layout) if options.arc_correct else layout)
    write_sinograms(sinograms, options.output, carried_lines(options.scan))
    totals = dict(zip(("prompts", "delayeds"), map(round, totals_of(sinograms)), strict=True))
    print_facts(
        totals | {"seconds": sinograms.seconds} | layout_facts(sinograms.layout),
        as_json=options.json,
    )


def normalisation(options: argparse.Namespace) -> None:
    """Fit a PET scanner's efficiencies to a scan of a blank or of a uniform cylinder."""
    from emitomo._io.output import protect_inputs

    inputs: list[Path] = []
    scan = read_scan(options, options.scan, inputs, axes="LPI")  # which make no difference
    protect_inputs([options.output], inputs)
    cylinder = given(
        radius_mm=options.cylinder_radius,
        centre_mm=options.cylinder_centre,
        mu_per_cm=options.cylinder_mu,
        bq_per_ml=options.activity,
    )
    if cylinder and ("radius_mm" not in cylinder or options.rod_radius is not None):
        raise InputError("a cylinder needs --cylinder-radius, and has no --rod-radius")
    of_scale = {"--isotope": options.isotope, "--dead-time": options.dead_time}
    if isinstance(scan, emitomo.PetScan):  # of list mode, these choose the events
        of_scale |= {"--start": options.start, "--duration": options.duration}
    for flag, value in of_scale.items():
        if value and options.activity is None:
            warn(f"{flag} has no effect without --activity")
    if cylinder:
        fitted = emitomo.normalisation_from_cylinder(scan, **cylinder)
    else:
        fitted = emitomo.normalisation_from_blank(scan, rod_radius_mm=options.rod_radius)
    fitted.save(options.output)


def transmission(options: argparse.Namespace) -> None:
    """Reconstruct an attenuation map from PET transmission and blank scans."""
    from emitomo._io.images.files import output_files
    from emitomo._io.output import protect_inputs

    inputs: list[Path] = []
    scan = read_scan(options, options.scan, inputs)
    blank = read_side(options, options.blank, scan, inputs)
    if options.bins:
        warn("--bins has no effect on a ratio of two scans")
    if options.start is not None and isinstance(scan, emitomo.PetScan):
        warn("--start has no effect on transmission sinograms")
    grid = choose_grid(options, scan, scan.default_grid, inputs)
    protect_inputs(output_files(options.output, record=True), inputs)
    arguments = given(filter=options.filter, cutoff=options.cutoff, threads=options.threads)
    emitomo.attenuation_from_transmission(scan, blank, grid=grid, **arguments).save(options.output)
