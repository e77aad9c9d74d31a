"""Commands that need no measured data."""

import argparse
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
    from emitomo._io.output import protect_inputs
    from emitomo._io.spect import scan_files
    from emitomo._spect.field_of_view import default_grid

    geometry = (
        emitomo.read_geometry(options.geometry)
        if options.geometry
        else simulate.two_orbit_geometry()
    )
    grid, inputs = choose_grid(options, lambda: default_grid(geometry), geometry.axes)
    truth_path = options.output / "truth.nii.gz"
    outputs = [*scan_files(options.output, len(geometry.orbits)), truth_path]
    protect_inputs(outputs, [*inputs, options.geometry] if options.geometry else inputs)
    phantom = getattr(simulate, options.phantom.replace("-", "_"))(options.size)
    truth = phantom.image(grid, axes=geometry.axes)
    scan = simulate.spect_scan(
        phantom,
        geometry,
        total_counts=options.counts,
        noise=not options.no_noise,
        seed=options.seed,
        view_seconds=options.view_seconds,
        isotope=options.isotope,
        threads=options.threads,
    )
    scan.save(options.output)
    truth.save(truth_path)


def tuy(options: argparse.Namespace) -> None:
    """Map where a set of orbits gives complete data."""
    from emitomo._io.images import output_files
    from emitomo._io.output import protect_inputs
    from emitomo._spect.tuy import coarse_grid

    if options.projections:
        scan, inputs = read_scan(options)
        geometry = scan.geometry
    elif options.geometry:
        geometry, inputs = emitomo.read_geometry(options.geometry), [options.geometry]
    else:
        raise InputError("give --geometry, or projections with their geometry")
    grid, grid_files = choose_grid(options, lambda: coarse_grid(geometry), geometry.axes)
    protect_inputs(output_files(options.output, record=False), inputs + grid_files)
    completeness = emitomo.tuy_map(geometry, grid)
    completeness.save(options.output)
    print_facts({"complete_volume_mL": float((completeness.data == 1).sum() * grid.voxel_ml)})
