"""Options that several commands share, so that each has one name and one meaning."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from emitomo._core.errors import InputError

from .isotope import EXAMPLE, isotope_option
from .parser import Parser

if TYPE_CHECKING:
    from collections.abc import Callable

    from emitomo._core.grid import Grid
    from emitomo._io.stored import StoredImage
    from emitomo._spect.scan import SpectScan

Commands: TypeAlias = "argparse._SubParsersAction[Any]"  # noqa: SLF001
Holder: TypeAlias = "argparse.ArgumentParser | argparse._ArgumentGroup"  # noqa: SLF001


class Placed(Protocol):
    """A SPECT geometry or a PET scan."""

    @property
    def axes(self) -> str: ...

    @property
    def centre_mm(self) -> Any: ...


_SHARED: dict[str, dict[str, Any]] = {
    "--axes": {
        "help": "where x, y and z point in the patient, such as LPI or HFS, whatever the file "
        "says; for Analyze images, neurological or radiological"
    },
    "--geometry": {"type": Path, "metavar": "TOML", "help": "a geometry file"},
    "--detector": {"type": Path, "metavar": "FILE", "help": "STIR's detector file"},
    "--collimator": {
        "type": Path,
        "metavar": "NAME",
        "help": "such as Siemens-ME or GE-MEGP; default: the header's, which none leaves out. "
        "With --detector, STIR's collimator file",
    },
    "--isotope": {
        "type": isotope_option,
        "metavar": "NAME",
        "help": f"the one that decays, such as Tc-99m; or your own, as {EXAMPLE}",
    },
    "--view-seconds": {"type": float, "metavar": "S", "help": "how long each view counted"},
    "--energy-window": {"type": int, "metavar": "N", "help": "which window to read, from 1"},
    "--like": {"type": Path, "metavar": "IMAGE", "help": "use this image's grid"},
    "--shape": {"type": int, "nargs": "+", "metavar": "N", "help": "voxels: one number, or x y z"},
    "--voxel-size": {"type": float, "nargs": "+", "metavar": "MM", "help": "one number, or x y z"},
    "--threads": {"type": int, "metavar": "N", "help": "default: OMP_NUM_THREADS, or every core"},
    "--filter": {"choices": ("hann", "ramp"), "help": "of filtered back-projection; default: hann"},
    "--cutoff": {"type": float, "help": "its end, as a fraction of Nyquist; default: 1"},
    "--metz": {"type": float, "metavar": "MM", "help": "FWHM of a Metz filter, once an iteration"},
    "--metz-power": {"type": float, "metavar": "N", "help": "default: 1"},
    "--post-filter": {"type": float, "nargs": "+", "metavar": "MM", "help": "a Gaussian's FWHM"},
    "--support-radius": {"type": float, "metavar": "MM", "help": "of a cylinder about z"},
    "--mu": {
        "type": Path,
        "action": "append",
        "metavar": "MAP",
        "help": "an attenuation map, on any grid; repeat it to add another, such as the couch's",
    },
    "--mu-unit": {"choices": ("1/cm", "1/mm"), "help": "default: the map's own, or 1/cm"},
    "--ct": {"type": Path, "metavar": "IMAGE", "help": "in Hounsfield units, for the attenuation"},
    "--regions": {"type": Path, "metavar": "IMAGE", "help": "labels, for DIR/regions.tsv"},
    "--mask": {"type": Path, "metavar": "IMAGE", "help": "positive in the voxels to analyse"},
    "--quiet": {"action": "store_true", "help": "print only warnings and errors"},
    "--json": {"action": "store_true", "help": "print JSON"},
}
# The argument of ParallelHoleCollimator, and the help.
_PARALLEL_HOLES = {
    "--hole-diameter": ("hole_diameter_mm", None),
    "--hole-length": ("hole_length_mm", None),
    "--septa": ("septa_mm", "their thickness"),
    "--blur-slope": ("blur_slope", "sigma = slope * distance + intercept"),
    "--blur-intercept": ("blur_intercept_mm", None),
}


def add_command(
    commands: Commands,
    name: str,
    run: "Callable[[argparse.Namespace], None]",
    *,
    parallel: bool = False,
) -> Parser:
    """The first line of `run`'s docstring is the command's summary.

    Under mpiexec, a `parallel` command gets `options.comm`. Any other runs on rank 0 alone.
    """
    text = run.__doc__ or ""
    parser: Parser = commands.add_parser(name, help=text.partition("\n")[0], description=text)
    parser.set_defaults(command=name, run=run, parallel=parallel, stated=frozenset())
    return parser


def add_shared(holder: Holder, *flags: str) -> None:
    for flag in flags:
        holder.add_argument(flag, **_SHARED[flag])


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def renamed(options: argparse.Namespace, *same: str, **others: str) -> dict[str, Any]:
    """The options that were given, as arguments. `others` are the options' names, by argument."""
    names = dict(zip(same, same, strict=True)) | others
    return given(**{argument: getattr(options, name) for argument, name in names.items()})


def read_listed(path: Path | None, inputs: list[Path], axes: str | None) -> Any:
    """The image, if there is a path. Its files are added to `inputs`."""
    from emitomo._io.images.files import load_image, open_image

    if path is None:
        return None
    stored = open_image(path, axes=axes)
    inputs += stored.files
    return load_image(stored)


def add_output(holder: Holder, metavar: str, help: str) -> None:
    holder.add_argument("-o", "--output", type=Path, required=True, metavar=metavar, help=help)


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    about = "Pinholes need --geometry, or --detector and --collimator."
    scan = parser.add_argument_group("SPECT", about)
    add_shared(
        scan,
        "--geometry",
        "--detector",
        "--collimator",
        "--energy-window",
        "--isotope",
        "--view-seconds",
    )

    files = parser.add_argument_group("whatever the files say")
    add_shared(files, "--axes")
    add = files.add_argument
    add("--centre", type=float, nargs=3, metavar="MM", help="of the scanner, along its axes")
    add("--convention", choices=("stir", "interfile", "dicom"), help="what the angles mean")
    add("--start-angle", type=float, nargs="+", metavar="DEG", help="one, or one for each head")
    add("--extent", type=float, metavar="DEG", help="the step times the number of views")
    add("--direction", type=str.lower, choices=("cw", "ccw"))
    add("--radius", type=float, metavar="MM", help="to parallel holes, or to a pinhole's crystal")
    add("--pixel-size", type=float, nargs="+", metavar="MM", help="one number, or across and along")
    add("--axis-offset", type=float, nargs="+", metavar="MM", help="one, or one for each head")

    add = parser.add_argument_group(
        "blur", "For parallel holes, give their name, their size, or a measured line or pictures."
    ).add_argument
    for flag, (_, help) in _PARALLEL_HOLES.items():
        add(flag, type=float, metavar="X" if flag == "--blur-slope" else "MM", help=help)
    add("--septa-material", choices=("lead", "tungsten"), help="model what passes through them")
    add("--psf", type=Path, nargs="+", metavar="FILE", help="pictures of a point or a line in air")
    add("--psf-distances", type=float, nargs="+", metavar="MM", help="from the collimator's face")
    add("--psf-pixel-size", type=float, metavar="MM", help="default: that in their files")
    add("--intrinsic-fwhm", type=float, metavar="MM", help="of the detector")
    add(
        "--penetration",
        type=float,
        metavar="PER_MM",
        help="the attenuation of the collimator's metal",
    )


def add_grid_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("grid", "By default the grid covers the field of view.")
    add_shared(group, "--like", "--shape", "--voxel-size")


def read_scan(options: argparse.Namespace, inputs: list[Path]) -> "SpectScan":
    """Like the functions below, this adds every file that it reads to `inputs`."""
    from dataclasses import replace

    from emitomo._io.spect.scans import projection_files, read_spect

    from .holes import choose_holes

    sizes = {
        name: getattr(options, flag[2:].replace("-", "_"))
        for flag, (name, _) in _PARALLEL_HOLES.items()
    }
    holes = choose_holes(options, given(**sizes, material=options.septa_material), inputs)
    scan = read_spect(
        options.projections,
        geometry=options.geometry,
        detector=options.detector,
        collimator=holes.to_read,
        energy_window=options.energy_window,
        isotope=options.isotope,
        view_seconds=options.view_seconds,
        axes=options.axes,
        centre_mm=options.centre,
        convention=options.convention,
        start_deg=options.start_angle,
        extent_deg=options.extent,
        direction=options.direction,
        radius_mm=options.radius,
        pixel_mm=options.pixel_size,
        axis_offset_mm=options.axis_offset,
    )
    inputs += [file for path in options.projections for file in projection_files(path)]
    inputs += [path for path in (options.geometry, options.detector) if path]
    scan = holes.completed(scan)
    geometry = scan.geometry
    if (fwhm := options.intrinsic_fwhm) is not None:
        geometry = geometry.replace(
            detector=[replace(d, intrinsic_fwhm_mm=fwhm) for d in geometry.detectors]
        )
    if (metal := options.penetration) is not None:
        changes: dict[str, Any] = {"attenuation_per_mm": metal}
        if metal == 0 and hasattr(geometry.collimators[0], "material"):  # so nothing passes
            changes |= {"material": None, "energy_kev": None}
        collimators = [replace(each, **changes) for each in geometry.collimators]
        geometry = geometry.replace(collimator=collimators)
    return scan if geometry is scan.geometry else scan.replace(geometry=geometry)


def open_beside(path: Path, geometry: Placed, inputs: list[Path]) -> "StoredImage":
    """An image that goes with a scan, and takes its orientation and centre if it has none."""
    from emitomo._io.images.files import open_image

    stored = open_image(path, scanner=(geometry.axes, geometry.centre_mm))
    inputs += stored.files
    return stored


def choose_grid(
    options: argparse.Namespace,
    geometry: Placed,
    default: "Callable[[], Grid]",
    inputs: list[Path],
) -> "Grid":
    """What is not given follows from the default grid."""
    import numpy as np

    from emitomo._core.arrays import positive_integers, positive_numbers
    from emitomo._core.grid import Grid

    if options.like:
        if options.shape or options.voxel_size:
            raise InputError("--like cannot go with --shape or --voxel-size")
        return open_beside(options.like, geometry, inputs).grid
    shape = options.shape and positive_integers(options.shape, "--shape", 3)
    voxel = options.voxel_size and positive_numbers(options.voxel_size, "--voxel-size", 3).tolist()
    field = default()
    if not shape and not voxel:
        return field
    sides = np.multiply(field.shape, field.voxel_mm)
    shape = shape or [int(side) for side in np.ceil(sides / voxel - 1e-6)]
    voxel = voxel or float(f"{sides[0] / max(shape[:2]):.3g}")
    return Grid.centred(shape, voxel, axes=geometry.axes, centre_mm=field.centre_mm)


def actions_of(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    return parser._actions  # noqa: SLF001  argparse has no public way
