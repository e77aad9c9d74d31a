"""The commands histogram, pet-normalisation and transmission."""

import argparse
from pathlib import Path

import emitomo
from emitomo._core.errors import InputError, warn

from .console import print_facts
from .options import (
    Commands,
    add_command,
    add_grid_options,
    add_output,
    add_shared,
    choose_grid,
    given,
)
from .pet import (
    add_source_options,
    add_timing_options,
    read_scan,
    read_side,
)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "histogram", histogram)
    parser.add_argument("scan", type=Path, help="list mode, or sinograms to make coarser")
    add_output(parser, "SINOGRAMS", ".hs")
    add = parser.add_argument
    add("--span", type=int, metavar="N", help="default: the least that makes 10^8 lines or fewer")
    add("--max-ring-difference", type=int, metavar="N", help="1 with span 3 is 2D PET")
    add("--mash", type=int, metavar="N", help="how many views to add")
    add("--tof-mash", type=int, metavar="N", help="how many time bins to add")
    add("--arc-correct", action="store_true", help="make the bins equally wide")
    add_shared(parser, "--isotope", "--axes", "--json")
    add_timing_options(add_source_options(parser))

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
    if options.tof_mash is not None:
        if not (timing := layout.time_of_flight):
            raise InputError("--tof-mash needs time bins, and there are none")
        layout = changed_layout(layout, time_of_flight=timing.mashed(options.tof_mash))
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
    from emitomo._io.images.writer import output_files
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
