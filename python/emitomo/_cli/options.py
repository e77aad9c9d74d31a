"""Options that several commands share, so that each has one name and one meaning."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from emitomo._core.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from emitomo._core.grid import Grid
    from emitomo._spect.scan import SpectScan

Commands: TypeAlias = "argparse._SubParsersAction[Any]"
Holder: TypeAlias = "argparse.ArgumentParser | argparse._ArgumentGroup"

_SHARED: dict[str, dict[str, Any]] = {
    "--axes": {
        "help": "where x, y and z point in the patient, such as LPI or HFS, whatever the file says"
    },
    "--geometry": {"type": Path, "metavar": "TOML", "help": "a geometry file"},
    "--detector": {"type": Path, "metavar": "FILE", "help": "STIR's detector file"},
    "--collimator": {"type": Path, "metavar": "FILE", "help": "STIR's collimator file"},
    "--isotope": {"metavar": "NAME", "help": "the one that decays, such as Tc-99m"},
    "--view-seconds": {"type": float, "metavar": "S", "help": "how long each view counted"},
    "--energy-window": {"type": int, "metavar": "N", "help": "which window to read, from 1"},
    "--like": {"type": Path, "metavar": "IMAGE", "help": "use this image's grid"},
    "--shape": {"type": int, "nargs": "+", "metavar": "N", "help": "voxels: one number, or x y z"},
    "--voxel-size": {"type": float, "nargs": "+", "metavar": "MM", "help": "one number, or x y z"},
    "--threads": {"type": int, "metavar": "N", "help": "default: OMP_NUM_THREADS, or every core"},
    "--quiet": {"action": "store_true", "help": "print only warnings and errors"},
    "--json": {"action": "store_true", "help": "print JSON"},
}


def add_command(
    commands: Commands,
    name: str,
    run: "Callable[[argparse.Namespace], None]",
    *,
    parallel: bool = False,
) -> argparse.ArgumentParser:
    """The first line of `run`'s docstring is the command's summary.

    Under mpiexec, a `parallel` command gets `options.comm`. Any other runs on rank 0 alone.
    """
    text = run.__doc__ or ""
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=text.partition("\n")[0], description=text
    )
    parser.set_defaults(run=run, parallel=parallel)
    return parser


def add_shared(holder: Holder, *flags: str) -> None:
    for flag in flags:
        holder.add_argument(flag, **_SHARED[flag])


def add_output(holder: Holder, metavar: str, help: str) -> None:
    holder.add_argument("-o", "--output", type=Path, required=True, metavar=metavar, help=help)


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("scan", "Give --geometry, or --detector and --collimator.")
    add_shared(group, "--geometry", "--detector", "--collimator", "--axes")
    add_shared(group, "--isotope", "--view-seconds", "--energy-window")


def add_grid_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("grid", "By default the grid covers the field of view.")
    add_shared(group, "--like", "--shape", "--voxel-size")


def read_scan(options: argparse.Namespace) -> tuple["SpectScan", list[Path]]:
    """The scan, and every file that it came from."""
    from emitomo._io.spect import projection_files, read_spect

    scan = read_spect(
        options.projections,
        geometry=options.geometry,
        detector=options.detector,
        collimator=options.collimator,
        axes=options.axes,
        isotope=options.isotope,
        view_seconds=options.view_seconds,
        energy_window=options.energy_window,
    )
    files = [file for path in options.projections for file in projection_files(path)]
    described = (options.geometry, options.detector, options.collimator)
    return scan, files + [path for path in described if path]


def choose_grid(
    options: argparse.Namespace, default: "Callable[[], Grid]", axes: str
) -> tuple["Grid", list[Path]]:
    """The grid, and every file that it came from. What is not given follows from the default."""
    import numpy as np

    from emitomo._core.arrays import positive_integers, positive_numbers
    from emitomo._core.grid import Grid
    from emitomo._io.images import open_image

    if options.like:
        if options.shape or options.voxel_size:
            raise InputError("--like cannot go with --shape or --voxel-size")
        stored = open_image(options.like, scanner_axes=axes)
        return stored.grid, stored.files
    shape = options.shape and positive_integers(options.shape, "--shape", 3)
    voxel = options.voxel_size and positive_numbers(options.voxel_size, "--voxel-size", 3).tolist()
    field = default()
    if not shape and not voxel:
        return field, []
    sides = np.multiply(field.shape, field.voxel_mm)
    shape = shape or [int(side) for side in np.ceil(sides / voxel)]
    voxel = voxel or float(f"{sides[0] / max(shape[:2]):.3g}")
    return Grid.centred(shape, voxel, axes=axes, centre_mm=field.centre_mm), []
