"""Commands about a scanner: demo, simulate, tuy and calibrate."""

import argparse
from functools import partial
from pathlib import Path

import emitomo
from emitomo._core.errors import InputError
from emitomo._demo.run import DEMOS

from .console import print_facts, wants_progress
from .options import (
    Commands,
    add_command,
    add_grid_options,
    add_output,
    add_scan_options,
    add_shared,
    choose_grid,
    given,
    read_scan,
)

_PHANTOMS = ("multi-disk", "hot-rod", "asymmetric")


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "demo", demo, parallel=True)
    parser.add_argument("name", nargs="?", choices=DEMOS, default=DEMOS[0])
    add_output(parser, "DIR", "gets the scan, the images and a picture")
    add_shared(parser, "--threads", "--quiet")

    parser = add_command(commands, "simulate", simulate)
    parser.add_argument("phantom", choices=_PHANTOMS)
    add_output(parser, "DIR", "gets orbit-1.hs, ..., scanner.toml and truth.nii.gz")
    parser.add_argument("--size", type=float, default=60, metavar="MM", help="default: 60")
    parser.add_argument("--counts", type=float, default=5e7, metavar="N", help="default: 5e7")
    parser.add_argument("--no-noise", action="store_true", help="write the mean counts")
    parser.add_argument("--seed", type=int, default=0, help="of the noise; default: 0")
    add_shared(parser, "--geometry", "--isotope", "--view-seconds", "--threads")
    add_grid_options(parser)

    parser = add_command(commands, "tuy", tuy)
    parser.add_argument("projections", nargs="*", type=Path, help="if the geometry needs headers")
    add_output(parser, "IMAGE", "1 where Tuy's condition holds, and less elsewhere")
    add_scan_options(parser)
    add_grid_options(parser)

    parser = add_command(commands, "calibrate", calibrate)
    parser.add_argument("projections", nargs="+", type=Path, help="one file for each orbit")
    parser.add_argument(
        "--distances",
        type=float,
        nargs="+",
        required=True,
        metavar="MM",
        help="between every two sources",
    )
    add_output(parser, "TOML", "the fitted geometry, with residuals and uncertainties")
    add_shared(parser, "--json")
    add_scan_options(parser)


def demo(options: argparse.Namespace) -> None:
    """Simulate a study, reconstruct it and draw it."""
    progress = wants_progress(options.quiet)
    summary = emitomo.demo(
        options.output, options.name, threads=options.threads, progress=progress, comm=options.comm
    )
    if not options.quiet:
        print_facts(summary)


def simulate(options: argparse.Namespace) -> None:
    """Simulate a scan of a phantom.

    Without --geometry, the scanner is the demo's. The grid options apply to truth.nii.gz alone.
    """
    from emitomo import simulate
    from emitomo._io.output import claimed, protect_inputs, together
    from emitomo._io.spect.writer import scan_files
    from emitomo._spect.field_of_view import default_grid
    from emitomo.simulate._spect import scan_and_scale

    geometry = (
        emitomo.read_geometry(options.geometry)
        if options.geometry
        else simulate.two_orbit_geometry()
    )
    inputs = [options.geometry] if options.geometry else []
    grid = choose_grid(options, geometry, lambda: default_grid(geometry), inputs)
    folder, truth_path = options.output, options.output / "truth.nii.gz"
    *headers, geometry_path = scan_files(folder, len(geometry.orbits))
    outputs = [path for each in headers for path in (each.with_suffix(".s"), each)]
    outputs += [geometry_path, truth_path]
    phantom = getattr(simulate, options.phantom.replace("-", "_"))(options.size)
    truth = phantom.image(grid, axes=geometry.axes, centre_mm=geometry.centre_mm)
    recognised = partial(_holds_simulation, outputs, truth, options.counts)
    with claimed(folder, [path.name for path in outputs], recognised=recognised), together():
        protect_inputs(outputs, inputs)
        scan, scale = scan_and_scale(
            phantom,
            geometry,
            total_counts=options.counts,
            noise=not options.no_noise,
            seed=options.seed,
            view_seconds=options.view_seconds,
            isotope=options.isotope,
            threads=options.threads,
        )
        scan.save(folder)
        emitomo.Image(scale * truth.data, grid, unit=scan.unit).save(truth_path)


def _holds_simulation(files: list[Path], truth: "emitomo.Image", counts: float) -> bool:
    """Whether they are of this phantom with these counts, and so no scan that a user saved."""
    import numpy as np

    total = sum(np.fromfile(path, "<f4").sum(dtype=float) for path in files if path.suffix == ".s")
    try:
        stored = emitomo.read_image(files[-1]).data
    except InputError:
        return False
    ours, theirs = (each / (each.max() or 1) for each in (truth.data, stored))
    same_phantom = ours.shape == theirs.shape and np.allclose(theirs, ours, atol=1e-5)
    return same_phantom and (total - counts) ** 2 < 36 * counts


def tuy(options: argparse.Namespace) -> None:
    """Map where a set of orbits gives complete data."""
    from emitomo._io.images.writer import output_files
    from emitomo._io.output import protect_inputs
    from emitomo._spect.tuy import coarse_grid

    inputs: list[Path] = []
    if options.projections:
        geometry = read_scan(options, inputs).geometry
    elif options.geometry:
        geometry, inputs = emitomo.read_geometry(options.geometry), [options.geometry]
        geometry = geometry.replace(**given(axes=options.axes, centre_mm=options.centre))
    else:
        raise InputError("give --geometry, or projections with their geometry")
    grid = choose_grid(options, geometry, lambda: coarse_grid(geometry), inputs)
    protect_inputs(output_files(options.output, record=False), inputs)
    completeness = emitomo.tuy_map(geometry, grid)
    completeness.save(options.output)
    print_facts({"complete_volume_mL": float((completeness.data == 1).sum() * grid.voxel_ml)})


def calibrate(options: argparse.Namespace) -> None:
    """Fit a pinhole camera's geometry to a scan of three or more point sources."""
    from emitomo._io.output import protect_inputs

    inputs: list[Path] = []
    scan = read_scan(options, inputs)
    protect_inputs([options.output], inputs)
    fit = emitomo.calibrate(scan, options.distances)
    fit.save(options.output)
    facts = {"spots": len(fit.residuals_mm), "residual_rms_mm": fit.residual_rms_mm}
    if options.json:
        print_facts(
            {"values": fit.values, "uncertainties": fit.uncertainties, **facts}, as_json=True
        )
    else:
        rows = {
            name: f"{value:9.3f} +/- {fit.uncertainties[name]:.3f}"
            for name, value in fit.values.items()
        }
        print_facts({**rows, **facts})
