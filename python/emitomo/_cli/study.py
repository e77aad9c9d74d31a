"""`recon` of a study's folder. Each photopeak is built as a scan of one window is."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from emitomo._core.errors import InputError

from .console import print_facts
from .model import attenuation_of, with_model
from .options import read_scan

if TYPE_CHECKING:
    from emitomo import SpectScan, StackedScan
    from emitomo._io.study.plan import Photopeak

# What the study supplies, and `with_model` must therefore leave out.
_SUPPLIED = dict.fromkeys(("mu", "mu_unit", "ct", "scatter_windows", "scatter_factor"))


def add_options(parser: argparse.ArgumentParser) -> None:
    about = "'emitomo info' numbers its studies, windows and CT series. --ct takes a number."
    group = parser.add_argument_group("a study's folder", about)
    group.add_argument("--study", type=int, metavar="N", help="which to read, if it holds several")


def is_study(options: argparse.Namespace) -> bool:
    """Files are one too if the options speak of several photopeaks, or of several studies."""
    several = isinstance(options.calibration, list) or options.study is not None
    return several or any(path.is_dir() for path in options.projections)


def read_study(options: argparse.Namespace, inputs: list[Path]) -> "SpectScan | StackedScan":
    from emitomo._io.study import read as study
    from emitomo._spect.photopeaks import with_attenuation
    from emitomo._spect.scan import imaged_energy_kev

    _refuse_misfits(options)
    plan = study.plan_of(options.projections, options.study, options.isotope)
    sides = [] if options.scatter_factor == 0 else options.scatter_windows
    plan.choose_windows(options.energy_window, sides, options.calibration)
    if len(plan.peaks) > 1 and options.algorithm in ("fbp", "fdk"):
        raise InputError("an analytic method takes one photopeak; choose it with --energy-window")
    if options.scatter_factor and not any(peak.sides for peak in plan.peaks):
        raise InputError(f"{plan.name} has no side window for --scatter-factor")
    has_map = bool(options.mu) or options.mu_outline is not None
    elsewhere = study.choose_attenuation(plan, _ct_of(options.ct), has_map=has_map)

    own = argparse.Namespace(**vars(options) | _SUPPLIED | {"isotope": plan.override})

    def read(paths: list[Path], numbers: list[int], peak: "Photopeak | None") -> "SpectScan":
        own.projections, own.energy_window = paths, numbers
        own.calibration = peak and peak.calibration
        scan = read_scan(own, inputs)
        return with_model(own, scan, inputs) if peak else scan

    plain = options.scatter_windows is not None or options.scatter_factor is not None
    peaks = study.read_photopeaks(plan, read, options.scatter_factor, plain=plain)
    of_map = argparse.Namespace(**vars(options) | {"ct": None})
    mu = attenuation_of(of_map, peaks[0].geometry, imaged_energy_kev(peaks[0]), inputs)
    peaks = with_attenuation(peaks, mu) if mu else study.with_ct(peaks, plan, elsewhere, inputs)
    scan = study.finished(peaks, plan)
    if not options.quiet:
        print_facts(plan.summary())
    return scan


def _refuse_misfits(options: argparse.Namespace) -> None:
    for name in ("scatter_files", "window_widths"):
        if getattr(options, name):
            raise InputError(
                f"--{name.replace('_', '-')} goes with the projection files of one photopeak, "
                "and not with a study's folder"
            )


def _ct_of(given: Path | None) -> Any:
    """A number or 'none' is not a file's name. Several numbers are joined by '+'."""
    if re.fullmatch(r"\d{1,3}(\+\d{1,3})*", text := str(given)):
        return [int(number) for number in text.split("+")]
    return "none" if given and text.lower() == "none" else given
