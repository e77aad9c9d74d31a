"""emitomo recon."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError, noted

from . import pet, pet_corrections, recon_help, study
from .console import wants_progress
from .destination import add_dicom_options, save_reconstruction
from .model import add_model_options, with_outline
from .options import (
    Commands,
    actions_of,
    add_command,
    add_grid_options,
    add_scan_options,
    add_shared,
)
from .recon_inputs import PRIORS, read_inputs

# The options that each algorithm takes. Their defaults are those of its Python function.
_EM = (
    "iterations",
    "initial",
    "mrp",
    "metz",
    "metz_power",
    "smooth",
    "log_likelihood",
    "checkpoint",
    "decomposition",
    "balance",
)
_ALGORITHMS = {
    "osem": ("subsets", *_EM),
    "map": (
        *("prior", "guide", "strength", "beta", "tolerance", "subsets", "iterations", "initial"),
        *("log_likelihood", "checkpoint", "decomposition", "balance"),
    ),
    "mlem": _EM,
    "ems": _EM,
    **dict.fromkeys(("fbp", "fdk", "ssrb", "3drp"), ("filter", "cutoff")),
}
_PYTHON_NAMES = {"map": "reconstruct", "3drp": "fbp3d", "metz": "metz_mm", "smooth": "smooth_mm"}
# Of the options for a scan and its model, those that SPECT and PET both take.
_FOR_BOTH = (
    "isotope",
    "axes",
    "centre",
    "support",
    "support_radius",
    "no_blur",
    "mu",
    "mu_unit",
    "ct",
    "scatter_factor",
)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "recon", run, parallel=True)
    parser.usage = "%(prog)s DATA [DATA ...] -o IMAGE [options]"
    parser.add_argument("projections", nargs="+", type=Path, metavar="DATA")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="IMAGE")
    parser.add_argument("--report", type=Path, nargs="?", const=True, metavar="HTML")
    add_shared(parser, "--threads", "--quiet")
    add_grid_options(parser)
    add_dicom_options(parser)
    spect_only = _added(parser, add_scan_options, study.add_options, add_model_options)
    parser.set_defaults(
        foreign={
            True: spect_only,
            False: _added(parser, pet.add_model_options, pet_corrections.add_options),
        }
    )

    method = parser.add_argument_group("algorithm")
    method.add_argument(
        "--algorithm",
        choices=_ALGORITHMS,
        default="osem",
    )
    method.add_argument(
        "--iterations",
        type=int,
        metavar="N",
    )
    method.add_argument("--subsets", type=int, metavar="N")
    method.add_argument("--prior", choices=PRIORS, help="of map; default: relative-difference")
    method.add_argument(
        "--guide", type=Path, metavar="IMAGE", help="a CT or MR for Bowsher's prior"
    )
    method.add_argument("--strength", type=float, metavar="K")
    method.add_argument("--beta", type=float, help="the prior's weight itself")
    method.add_argument(
        "--tolerance", type=float, metavar="SHARE", help="map stops at this change an iteration"
    )
    method.add_argument("--initial", type=Path, metavar="IMAGE", help="the first image")
    method.add_argument(
        "--log-likelihood",
        action="store_const",
        const=True,
        help="print and record it after each iteration, for one more projection each",
    )
    method.add_argument(
        "--mrp", type=float, metavar="BETA", help="the median root prior, such as 0.3"
    )
    add_shared(method, "--post-filter", "--metz", "--metz-power")
    method.add_argument(
        "--smooth", type=float, metavar="MM", help="FWHM after each update; ems has 3/4 voxel"
    )
    add_shared(method, "--filter", "--cutoff")
    method.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save after each iteration, and resume"
    )

    cluster = parser.add_argument_group("under mpiexec")
    cluster.add_argument(
        "--decomposition",
        choices=("auto", "blocks", "data", "slabs", "views"),
        help="default: auto",
    )
    cluster.add_argument(
        "--no-balance",
        action="store_const",
        const=False,
        dest="balance",
        help="give every rank the same work, whatever its speed",
    )
    parser.abridge(recon_help.COMMON, recon_help.EXAMPLES)


def _added(parser: argparse.ArgumentParser, *adders: Callable[[Any], None]) -> dict[str, str]:
    """Add options, and give the flags of those that are for one modality alone."""
    before = len(actions_of(parser))
    for add in adders:
        add(parser)
    return {
        a.dest: a.option_strings[0] for a in actions_of(parser)[before:] if a.dest not in _FOR_BOTH
    }


def run(options: argparse.Namespace) -> None:
    """Reconstruct an image from SPECT projections, PET sinograms or PET list mode."""
    with noted(notes := dict[str, Any]()):
        _reconstruct(options, notes)


def _reconstruct(options: argparse.Namespace, notes: dict[str, Any]) -> None:
    import emitomo
    from emitomo._cluster.launcher import team_of
    from emitomo._io.output import together

    from .ranks import reconstruct_all
    from .recon_report import Watcher

    with team_of(options.comm) as team:
        arguments = _algorithm_arguments(options)
        scans, shared, inputs = read_inputs(options, writes=team.rank == 0)
    arguments.pop("guide", None)
    arguments |= {name: shared.pop(name) for name in ("initial", "prior", "beta") if name in shared}
    with team_of(options.comm) as team:
        with_scatter = partial(
            pet_corrections.with_scatter, options, threads=team.threads(options.threads)
        )
        # A lone scan needs it before the ranks take their shares. Frames get theirs in turn.
        if is_lone := len(scans) == 1:
            scans[0] = with_scatter(scans[0])
        if options.save_corrections and team.rank == 0:
            emitomo.write_corrections(scans[0], options.save_corrections)
    arguments.pop("log_likelihood", None)
    if iterative := "iterations" in _ALGORITHMS[options.algorithm]:
        arguments["progress"] = wants_progress(options.quiet)
    method = getattr(emitomo, _PYTHON_NAMES.get(options.algorithm, options.algorithm))
    watcher = Watcher(options, iterative=iterative)

    def reconstruct(scan: Any, **changes: Any) -> emitomo.Image:
        scan = with_outline(options, scan if is_lone else with_scatter(scan), **shared)
        return watcher.run(method, scan, **shared | arguments | changes)

    images = reconstruct_all(scans, reconstruct, options, shared, iterative=iterative)
    if team.rank == 0:
        dynamic = len(images) > 1 or options.frames
        image = emitomo.DynamicImage.from_frames(images) if dynamic else images[0]
        image.record["inputs"] = list(dict.fromkeys(inputs))
        if options.log_likelihood:
            image.record["log_likelihood"] = watcher.likelihoods
        with together(inputs):
            save_reconstruction(image, options)
            watcher.write_report(image, notes)
        if not options.quiet:
            print(_summary(options.output, image))


def _algorithm_arguments(options: argparse.Namespace) -> dict[str, Any]:
    names = sorted({name for each in _ALGORITHMS.values() for name in each})
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.algorithm == "mlem" and given.get("subsets") == 1:
        del given["subsets"]
    for name in given:
        if name not in _ALGORITHMS[options.algorithm]:
            flag = ("--no-" if given[name] is False else "--") + name.replace("_", "-")
            raise InputError(f"{flag} does not apply to --algorithm {options.algorithm}")
    return {_PYTHON_NAMES.get(name, name): value for name, value in given.items()}


def _summary(path: Path, image: Any) -> str:
    from emitomo._core.arrays import format_shape

    record = image.record
    counts = [
        f"{record[name]} {name[: None if record[name] > 1 else -1]}"
        for name in ("ranks", "threads")
    ]
    parameters = record["parameters"]
    adapted = ""
    if "passes_per_iteration" in parameters:
        adapted = f"; the data allowed only {parameters['subsets']} subset(s)"
    if parameters["algorithm"] == "map":
        adapted = (
            f"; beta {parameters['beta']:.3g}, {parameters['iterations']} iterations of "
            f"{parameters['subsets']} subset(s)"
        )
    if adapted and "frames" in record:
        adapted += " in the first frame"
    return (
        f"{path}: {format_shape(image.data.shape)} voxels, unit {image.unit}, reconstructed in "
        f"{record['seconds']['reconstruction']:.2f} s "
        f"({record['kernel']} kernel, {' of '.join(counts[record['ranks'] == 1 :])}){adapted}"
    )
