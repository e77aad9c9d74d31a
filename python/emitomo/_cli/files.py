"""Commands that look at files or rewrite them."""

import argparse
from dataclasses import asdict
from pathlib import Path

import emitomo
from emitomo._core.errors import warn

from .console import print_facts
from .options import Commands, add_command, add_output, add_shared


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "convert", convert)
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path, help="its ending chooses the format")
    add_shared(parser, "--axes", "--voxel-size", "--energy-window")

    parser = add_command(commands, "info", info)
    parser.add_argument("file", type=Path)
    parser.add_argument("--study", type=int, metavar="N", help="which of a folder's studies")
    add_shared(parser, "--json")

    parser = add_command(commands, "compare", compare)
    parser.add_argument("image", type=Path)
    parser.add_argument("reference", type=Path)
    add_shared(parser, "--voxel-size", "--json")

    parser = add_command(commands, "show", show)
    parser.add_argument("image", type=Path)
    add_output(parser, "FIGURE", ".png, .pdf, .svg or .jpg")
    parser.add_argument("--mip", action="store_true", help="draw maximum-intensity projections")
    add_shared(parser, "--axes", "--voxel-size")

    parser = add_command(commands, "regions", regions)
    parser.add_argument("images", type=Path, nargs="+", help="3D images, or one dynamic image")
    parser.add_argument("--regions", type=Path, required=True, metavar="IMAGE", help="of labels")
    add_output(parser, "TABLE", ".tsv or .csv")
    add_shared(parser, "--axes")


def regions(options: argparse.Namespace) -> None:
    """Tabulate the mean of each region, in some images or in each frame of one."""
    from emitomo._io.images.dynamic import frames_of
    from emitomo._io.images.files import load_image, open_image
    from emitomo._io.output import protect_inputs

    stored = [open_image(path, axes=options.axes) for path in (options.regions, *options.images)]
    labels, inputs = load_image(stored[0]), [file for each in stored for file in each.files]
    if len(stored) == 2 and stored[1].frames > 1:
        frames = frames_of(stored[1], inputs)
        rows = emitomo.region_curves(frames, labels)
    else:
        images = {str(each.files[0]): load_image(each) for each in stored[1:]}
        rows = emitomo.region_table(images, labels)
    protect_inputs([options.output], inputs)
    emitomo.write_table(rows, options.output)


def convert(options: argparse.Namespace) -> None:
    """Write an image or projections in another format."""
    from emitomo._io.convert import convert_file

    given = options.axes, options.voxel_size, options.energy_window
    convert_file(options.input, options.output, *given, reach="one file")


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
    """Draw three sections through an image."""
    from emitomo._io.images.files import load_image, open_image
    from emitomo._io.output import protect_inputs

    stored = open_image(
        options.image, axes=options.axes, voxel_mm=options.voxel_size, reach="one file"
    )
    protect_inputs([options.output], stored.files)
    emitomo.show(load_image(stored), options.output, mip=options.mip)
