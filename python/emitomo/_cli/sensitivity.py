"""emitomo sensitivity."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError, warn

from . import study
from .console import print_facts
from .files import TIME_HELP
from .model import add_model_options, with_model, with_outline
from .options import (
    Commands,
    actions_of,
    add_command,
    add_output,
    add_scan_options,
    add_shared,
    given,
    open_beside,
    read_scan,
    renamed,
)

if TYPE_CHECKING:
    from emitomo import SpectScan

# The options that act on a planar picture, and on the counts of any source in air.
_FOR_PLANAR = (
    *("output", "json", "activity", "measured_at", "volume", "background", "isotope"),
    *("energy_window", "view_seconds", "scatter_windows", "scatter_factor", "window_widths"),
)
_FOR_COUNTS = (
    *_FOR_PLANAR,
    *("study", "ct", "geometry", "detector", "collimator", "hole_diameter", "hole_length"),
    *("septa", "scatter_files", "uniformity", "dead_pixels"),
)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "sensitivity", sensitivity)
    add = parser.add_argument
    add(
        "projections",
        nargs="+",
        type=Path,
        help="a planar picture, projections or a study's folder",
    )
    add("--activity", type=float, required=True, metavar="MBQ", help="in the source, when measured")
    add("--measured-at", required=True, metavar="TIME", help=TIME_HELP)
    add("--volume", type=float, metavar="ML", help="of a uniform phantom, to use its concentration")
    add("--background", type=float, metavar="CPS", help="of one head with no source; default: 0")
    add_output(parser, "TOML", "for recon's --calibration; its other photopeaks stay")
    add("--iterations", type=int, metavar="N", help="of a phantom's reconstruction; default: 6")
    add("--subsets", type=int, metavar="N", help="default: 8")
    add_shared(parser, "--threads", "--json")
    add_scan_options(parser)
    study.add_options(parser)
    add_model_options(parser, calibrated=False)
    flags = {
        each.dest: each.option_strings[-1] for each in actions_of(parser) if each.option_strings
    }
    parser.set_defaults(calibration=None, algorithm="osem", flags=flags)


def sensitivity(options: argparse.Namespace) -> None:
    """Measure a SPECT camera's cps/MBq, from a scan of a source or a phantom of known activity.

    Give the corrections that patients will get. With --ct, --mu or --mu-outline the scan is of a
    phantom, and is reconstructed. Without them it is of a small source in air.
    """
    from emitomo._core.machine import choose_threads
    from emitomo._io.output import protect_inputs
    from emitomo._io.spect import sensitivity_file
    from emitomo._io.spect.static import is_planar
    from emitomo._spect.known_source import is_reconstructed

    inputs: list[Path] = []
    choose_threads(options.threads)
    planar = not study.is_study(options) and is_planar(options.projections[0])
    peaks = [_planar_scan(options, inputs)] if planar else _photopeaks(options, inputs)
    protect_inputs([options.output], inputs)
    sensitivity_file.earlier_sensitivities(options.output)
    source = renamed(
        options,
        "measured_at",
        activity_mbq="activity",
        volume_ml="volume",
        background_cps="background",
    )
    if is_reconstructed(peaks[0]):
        source |= renamed(
            options, "iterations", "subsets", "threads", support_radius_mm="support_radius"
        )
        source |= given(support=_support(options, peaks[0], inputs))
    else:
        _warn_of_idle(options, _FOR_PLANAR if planar else _FOR_COUNTS)
    if options.background and len(peaks) > 1:
        raise InputError("--background is that of one window; choose it with --energy-window")
    measured = [emitomo.measure_sensitivity(each, **source) for each in peaks]
    protect_inputs([options.output], inputs)
    sensitivity_file.write_sensitivities(measured, options.output)
    tables = list(map(sensitivity_file.table_of, measured))
    print_facts(tables[0] if len(tables) == 1 else {"photopeaks": tables}, as_json=options.json)


def _photopeaks(options: argparse.Namespace, inputs: list[Path]) -> "list[SpectScan]":
    from emitomo._spect.photopeaks import photopeaks_of

    scan: Any
    if study.is_study(options):
        scan = study.read_study(argparse.Namespace(**vars(options), quiet=options.json), inputs)
    else:
        scan = with_model(options, read_scan(options, inputs), inputs)
    return photopeaks_of(with_outline(options, scan, threads=options.threads))


def _planar_scan(options: argparse.Namespace, inputs: list[Path]) -> "SpectScan":
    from emitomo._io.spect.scans import projection_files

    if len(options.projections) > 1:
        raise InputError("give one planar file")
    if options.mu or options.ct or options.mu_outline is not None or options.volume is not None:
        raise InputError(
            "a planar picture is of a source in air; a phantom needs a tomographic scan"
        )
    inputs += projection_files(path := options.projections[0])
    peak, *sides = (
        emitomo.read_planar_scan(
            path, energy_window=n, **renamed(options, "isotope", "view_seconds")
        )
        for n in (options.energy_window, *(options.scatter_windows or ()))
    )
    method = renamed(options, factor="scatter_factor", widths_kev="window_widths")
    if method and not sides:
        raise InputError("give the side windows, by --scatter-windows")
    if any((side.counts == peak.counts).all() for side in sides):
        raise InputError("a side window is the peak's own")
    return (
        peak.replace(background=emitomo.scatter_estimate(peak, *sides, **method)) if sides else peak
    )


def _support(options: argparse.Namespace, scan: "SpectScan", inputs: list[Path]) -> Any:
    from emitomo._io.images.files import load_image

    return options.support and load_image(open_beside(options.support, scan.geometry, inputs))


def _warn_of_idle(options: argparse.Namespace, used: tuple[str, ...]) -> None:
    for name, flag in options.flags.items():
        if name not in used and (name in options.stated or getattr(options, name, None) is True):
            warn(f"{flag} has no effect on the count rate of a source in air")
