"""emitomo recon."""

import argparse
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError

from .console import wants_progress
from .model import add_model_options, with_model, with_outline
from .options import (
    Commands,
    add_command,
    add_grid_options,
    add_output,
    add_scan_options,
    add_shared,
    choose_grid,
    open_beside,
    read_scan,
)

# The options that each algorithm takes. Their defaults are those of its Python function.
_EM = ("iterations", "mrp", "log_likelihood", "checkpoint", "decomposition", "balance")
_ALGORITHMS = {
    "osem": ("subsets", *_EM),
    "mlem": _EM,
    "fdk": ("filter", "cutoff"),
    "fbp": ("filter", "cutoff"),
}


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "recon", run, parallel=True)
    parser.add_argument("projections", nargs="+", type=Path, help="one file for each orbit")
    add_output(parser, "IMAGE", ".nii, .nii.gz, .hv, .npy or .dcm; a JSON record goes beside it")
    add_shared(parser, "--threads", "--quiet")
    add_scan_options(parser)
    add_grid_options(parser)

    add_model_options(parser)

    method = parser.add_argument_group("algorithm")
    method.add_argument("--algorithm", choices=_ALGORITHMS, default="osem", help="default: osem")
    method.add_argument("--iterations", type=int, metavar="N", help="default: 2, or 20 for mlem")
    method.add_argument("--subsets", type=int, metavar="N", help="default: 8")
    method.add_argument(
        "--log-likelihood",
        action="store_const",
        const=True,
        help="print and record it after each iteration, for one more projection each",
    )
    method.add_argument(
        "--mrp", type=float, metavar="BETA", help="the median root prior, such as 0.3"
    )
    method.add_argument(
        "--post-filter", type=float, nargs="+", metavar="MM", help="a Gaussian's FWHM"
    )
    method.add_argument("--filter", choices=("hann", "ramp"), help="for fdk and fbp; default: hann")
    method.add_argument(
        "--cutoff", type=float, help="for those, as a fraction of Nyquist; default: 1"
    )
    method.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="save after each iteration, and resume"
    )

    cluster = parser.add_argument_group("under mpiexec")
    cluster.add_argument("--decomposition", choices=("slabs", "views"), help="default: slabs")
    cluster.add_argument(
        "--no-balance",
        action="store_const",
        const=False,
        dest="balance",
        help="give every rank the same work, whatever its speed",
    )


def run(options: argparse.Namespace) -> None:
    """Reconstruct an image from projections.

    Under mpiexec the ranks share the work.
    """
    import emitomo
    from emitomo._cluster.team import team_of

    likelihoods: list[float] = []

    def report(iteration: emitomo.Iteration) -> None:
        likelihoods.append(value := iteration.log_likelihood)
        if not options.quiet:
            print(f"iteration {iteration.number}: log-likelihood {value:.10g}", flush=True)

    with team_of(options.comm) as team:
        arguments = _algorithm_arguments(options)
        scan, shared, inputs = _read_inputs(options, writes=team.rank == 0)
    if arguments.pop("log_likelihood", False):
        arguments["callback"] = report
    if "iterations" in _ALGORITHMS[options.algorithm]:
        arguments["progress"] = wants_progress(options.quiet)
    scan = with_outline(options, scan, **shared)
    image = getattr(emitomo, options.algorithm)(scan, **shared, **arguments)
    if team.rank == 0:
        if options.post_filter:
            image = image.smoothed(options.post_filter)
        image.record["inputs"] = list(dict.fromkeys(inputs))
        if likelihoods:
            image.record["log_likelihood"] = likelihoods
        image.save(options.output)
        if not options.quiet:
            print(_summary(options.output, image))


def _read_inputs(
    options: argparse.Namespace, writes: bool
) -> tuple[Any, dict[str, Any], list[Path]]:
    """The scan, the arguments that every algorithm takes, and the files read."""
    from emitomo._core.arrays import positive_numbers
    from emitomo._io import images
    from emitomo._io.output import protect_inputs
    from emitomo._spect.field_of_view import default_grid

    if options.post_filter and any(options.post_filter):
        positive_numbers(options.post_filter, "--post-filter", 3)
    outputs = images.output_files(options.output, record=True) if writes else []
    inputs: list[Path] = []
    scan = with_model(options, read_scan(options, inputs), inputs)
    shared = {
        "grid": choose_grid(options, scan.geometry, default_grid, inputs),
        "support": options.support
        and images.load_image(open_beside(options.support, scan.geometry, inputs)),
        "support_radius_mm": options.support_radius,
        "threads": options.threads,
        "comm": options.comm,
    }
    if options.checkpoint and options.checkpoint.resolve() in [path.resolve() for path in outputs]:
        raise InputError(f"{options.checkpoint} cannot be both the checkpoint and an output")
    protect_inputs(outputs, inputs)
    return scan, shared, inputs


def _algorithm_arguments(options: argparse.Namespace) -> dict[str, Any]:
    names = sorted({name for each in _ALGORITHMS.values() for name in each})
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.algorithm == "mlem" and given.get("subsets") == 1:
        del given["subsets"]
    for name in given:
        if name not in _ALGORITHMS[options.algorithm]:
            flag = ("--no-" if given[name] is False else "--") + name.replace("_", "-")
            raise InputError(f"{flag} does not apply to --algorithm {options.algorithm}")
    return given


def _summary(path: Path, image: Any) -> str:
    from emitomo._core.arrays import format_shape

    record = image.record
    counts = [
        f"{record[name]} {name[: None if record[name] > 1 else -1]}"
        for name in ("ranks", "threads")
    ]
    return (
        f"{path}: {format_shape(image.grid.shape)} voxels, unit {image.unit}, reconstructed in "
        f"{record['seconds']['reconstruction']:.2f} s "
        f"({record['kernel']} kernel, {' of '.join(counts[record['ranks'] == 1 :])})"
    )
