"""Commands that look at files or rewrite them."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import emitomo
from emitomo._core.errors import InputError, warn

from .console import print_facts, print_table
from .destination import add_dicom_options
from .options import Commands, add_command, add_output, add_shared, read_listed, renamed

TIME_HELP = "2025-03-14T09:30; or 09:30, on the day of the scan; or 90min or 24h, before the scan"


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "convert", convert)
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path, help="its ending chooses the format")
    add_shared(parser, "--axes", "--voxel-size", "--energy-window")
    add_dicom_options(parser)

    parser = add_command(commands, "info", info)
    parser.add_argument("file", type=Path)
    parser.add_argument("--study", type=int, metavar="N", help="which of a folder's studies")
    add_shared(parser, "--json")

    parser = add_command(commands, "compare", compare)
    parser.add_argument("image", type=Path)
    parser.add_argument("reference", type=Path)
    add_shared(parser, "--voxel-size", "--json")

    parser = add_command(commands, "show", show)
    parser.add_argument("image", type=Path, help="an image, projections, sinograms or list mode")
    add_output(parser, "FIGURE", ".png, .pdf, .svg or .jpg")
    add = parser.add_argument
    add("--mip", action="store_true", help="draw maximum-intensity projections")
    add("--ct", type=Path, metavar="IMAGE", help="a CT, an MR or a map, to draw under the image")
    add("--at", type=float, nargs=3, metavar="MM", help="right, front, up; default: the hottest")
    add("--scanner", metavar="NAME", help="of PET data that do not name theirs")
    add_shared(parser, "--axes", "--voxel-size", "--energy-window")

    parser = add_command(commands, "regions", regions)
    parser.add_argument("images", type=Path, nargs="+", help="3D images, or one dynamic image")
    add = parser.add_argument
    add(
        "--regions",
        type=Path,
        required=True,
        metavar="FILE",
        help="an image of labels on any grid, or an RT structure set",
    )
    add("-o", "--output", type=Path, metavar="TABLE", help=".csv, .tsv, .xlsx or .json")
    add("--assume-aligned", action="store_true", help="whatever the frames of reference say")
    add_shared(parser, "--axes", "--json")
    _add_suv_options(parser)

    parser = add_command(commands, "suv", suv)
    parser.add_argument("image", type=Path, help="in Bq/mL, or DICOM with SUVs of any type")
    add_output(parser, "IMAGE", "in g/mL")
    _add_suv_options(parser)


def _add_suv_options(parser: argparse.ArgumentParser) -> None:
    suv = parser.add_argument_group("SUV", "By default, these are from the image.")
    suv.add_argument("--weight", type=float, metavar="KG", help="of the patient")
    suv.add_argument("--dose", type=float, metavar="MBQ", help="the activity at the injection")
    suv.add_argument("--injected-at", metavar="TIME", help=TIME_HELP)
    add_shared(suv, "--isotope")


def _suv_arguments(options: argparse.Namespace) -> dict[str, Any]:
    return renamed(options, "injected_at", "isotope", weight_kg="weight", dose_mbq="dose")


def suv(options: argparse.Namespace) -> None:
    """Turn an image into standardised uptake values, by body weight."""
    from emitomo._io.images.destination import record_path
    from emitomo._io.images.files import load_image, open_image
    from emitomo._io.images.writer import output_files
    from emitomo._io.output import protect_inputs

    stored = open_image(options.image)
    inputs = [*stored.files, record_path(options.image)]
    protect_inputs(output_files(options.output, record=True), inputs)
    emitomo.suv_image(load_image(stored), **_suv_arguments(options)).save(options.output)


def regions(options: argparse.Namespace) -> None:
    """Tabulate the volume, mean, activity and SUV of regions, or their curves in time."""
    from emitomo._io.images.destination import record_path
    from emitomo._io.images.dynamic import frames_of
    from emitomo._io.images.files import load_image, open_image
    from emitomo._io.images.regions import load_regions
    from emitomo._io.output import protect_inputs
    from emitomo._io.tables.writer import json_text

    stored = [open_image(path, axes=options.axes) for path in options.images]
    inputs = [file for each in stored for file in each.files]
    inputs += map(record_path, [options.regions, *options.images])
    labels = load_regions(options.regions, inputs, options.axes)
    suv = _suv_arguments(options)
    if len(stored) == 1 and stored[0].frames > 1:
        if suv:
            raise InputError("--weight, --dose, --injected-at and --isotope are for 3D images")
        frames = frames_of(stored[0], inputs)
        rows = emitomo.region_curves(frames, labels, assume_aligned=options.assume_aligned)
    else:
        images = {str(each.files[0]): load_image(each) for each in stored}
        rows = emitomo.region_table(images, labels, assume_aligned=options.assume_aligned, **suv)
    if options.assume_aligned and isinstance(labels, emitomo.Image):
        warn("--assume-aligned has no effect on an image of labels")
    if options.output:
        protect_inputs([options.output], inputs)
        emitomo.write_table(rows, options.output)
    if options.json:
        print(json_text(rows), end="")
    else:
        print_table([{key: row[key] for key in row if key != "kbq"} for row in rows])


def convert(options: argparse.Namespace) -> None:
    """Write an image or projections in another format."""
    from emitomo._io.convert import convert_file

    given = options.axes, options.voxel_size, options.energy_window
    shaped = options.dicom, options.identifiers_from
    convert_file(options.input, options.output, *given, *shaped, reach="one file")


def info(options: argparse.Namespace) -> None:
    """Describe a file, or what recon would choose from a study's folder."""
    print_facts(emitomo.info(options.file, study=options.study), as_json=options.json)


def compare(options: argparse.Namespace) -> None:
    """Measure how far an image is from a reference."""
    from emitomo._io.images.files import load_image, open_image

    paths = options.image, options.reference
    stored = [open_image(path, voxel_mm=options.voxel_size) for path in paths]
    if options.voxel_size and all(each.format != "NumPy image" for each in stored):
        warn("both images have a voxel size of their own, so --voxel-size is not applied")
    image, reference = map(load_image, stored)
    print_facts(asdict(emitomo.compare(image, reference)), as_json=options.json)


def show(options: argparse.Namespace) -> None:
    """Draw sections through an image, or a scan's projections and sinogram."""
    from emitomo._io.output import protect_inputs

    inputs = [options.image]
    thing, idle = _to_show(options, inputs)
    for name in (name for name in idle if getattr(options, name) is not None):
        warn(f"--{name.replace('_', '-')} has no effect on what {options.image} holds")
    ct = read_listed(options.ct, inputs, None)
    protect_inputs([options.output], inputs)
    emitomo.show(thing, options.output, mip=options.mip, ct=ct, at_mm=options.at)


def _to_show(options: argparse.Namespace, inputs: list[Path]) -> tuple[Any, list[str]]:
    """With the options that it has no use for. Projections are drawn without their geometry."""
    import numpy as np

    from emitomo._io.convert import holds_projections
    from emitomo._io.images.dynamic import frames_of
    from emitomo._io.images.files import load_image, open_image
    from emitomo._io.modality import holds_pet
    from emitomo._plot.counts import Counts

    path = options.image
    if options.scanner or holds_pet(path):
        scan = emitomo.read_pet(path, scanner=options.scanner, axes="HFS")
        return scan, ["axes", "voxel_size", "energy_window"]
    if holds_projections(path):
        from emitomo._io.spect.scans import projection_files, read_projections

        heads = read_projections(path, options.energy_window)
        inputs += projection_files(path)
        return Counts(np.concatenate([head.counts for head in heads])), ["axes", "voxel_size"]
    stored = open_image(path, axes=options.axes, voxel_mm=options.voxel_size, reach="one file")
    inputs += stored.files
    return frames_of(stored, inputs) if stored.frames > 1 else load_image(stored), ["energy_window"]
