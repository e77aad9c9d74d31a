"""emitomo activation, emitomo realign and emitomo normalise."""

import argparse
import re
from pathlib import Path
from typing import Any

import emitomo
from emitomo._core.errors import InputError, noted, warn

from .console import print_facts
from .options import Commands, add_command, add_output, add_shared, read_listed, renamed

_COSTS = ("woods", "absolute", "sign-changes", "mutual-information")
_MODELS = ("rigid", "scaled", "affine", "deformable")
_MODEL_HELP = "scaled has 9 parameters and affine 12; default: affine"
_WIDTHS: dict[str, Any] = {"type": float, "nargs": "+", "metavar": "MM"}


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "activation", activation)
    parser.add_argument("design", type=Path, help="a table of image, subject, condition, ...")
    parser.add_argument(
        "--contrast",
        required=True,
        help="such as 'task - rest', or --contrast=-age; 'mean' tests contrast images against "
        "zero, and 'condition', 'group' or 'a - b, b - c' is an F test",
    )
    add_output(parser, "DIR", "gets statistic.nii.gz, p-fwe.nii.gz, peaks.tsv and a report")
    add_shared(parser, "--mask", "--regions", "--axes", "--threads", "--quiet")

    add = parser.add_argument_group("images").add_argument
    add("--no-realign", action="store_true", help="each subject's scans are aligned already")
    add("--cost", choices=_COSTS, help="of the realignment; default: woods")
    add("--template", metavar="IMAGE", help="to normalise to, or 'mean'; default: none")
    add("--model", choices=_MODELS, help=_MODEL_HELP)
    add("--smooth", **_WIDTHS, help="FWHM: one, or x y z; default: 10 10 12")
    add("--threshold", type=float, metavar="X", help="test only what is above it in every scan")
    add("--relative-threshold", type=float, metavar="SHARE", help="the same, of the global value")
    add(
        "--global",
        choices=("none", "proportional", "ancova"),
        help="default: proportional, or none for contrast images",
    )
    add("--global-values", metavar="NAME", help="mask, spm, or a column; default: mask")
    add("--grand-mean", type=float, metavar="X", help="scale the global values' mean to it")

    add = parser.add_argument_group("statistics").add_argument
    add("--covariates", nargs="+", metavar="COLUMN", help="to put in the model too")
    add(
        "--covariate-method",
        choices=("draper-stoneman", "freedman-lane"),
        help="the second is safer if they go with the effect; default: the first, as in SnPM",
    )
    add("--seed-region", type=Path, metavar="IMAGE", help="its mean is the score 'seed'")
    add("--level", choices=("scans", "subjects"), help="default: scans, if the contrast allows")
    add("--two-sided", action="store_true", help="test for a decrease too")
    add("--variance-smoothing", **_WIDTHS, help="FWHM, for a pseudo-t; default: 0")
    add("--variance-kernel", choices=("gaussian", "spm"), help="default: gaussian; SnPM has spm")
    add("--cluster-threshold", type=float, metavar="T", help="also test the clusters above it")
    add("--cluster-p", type=float, metavar="P", help="that threshold as a p-value, such as 0.001")
    add("--cluster-statistic", choices=("size", "mass"), help="default: size")
    add("--tfce", action="store_true", help="also test by threshold-free cluster enhancement")
    add("--alpha", type=float, metavar="P", help="list the peaks below it; default: 0.05")
    add("--permutations", type=int, metavar="N", help="at most; default: 5000")
    add("--seed", type=int, help="of the relabellings; default: 0")

    parser = add_command(commands, "realign", realign)
    parser.add_argument("images", type=Path, nargs="+", help="of one head, or one dynamic image")
    add_output(parser, "DIR", "gets each image, and motion.tsv")
    add = parser.add_argument
    add("--reference", type=Path, metavar="IMAGE", help="default: the first image")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--cost", choices=_COSTS, help="default: woods; for an MRI use mutual-information")
    add("--markers", metavar="N|TABLE", help="match the N hottest spots, or listed positions")
    add_shared(parser, "--axes", "--threads")

    parser = add_command(commands, "normalise", normalise)
    parser.add_argument("images", type=Path, nargs="+", help="one of each brain")
    add_output(parser, "DIR", "gets each image, and template.nii.gz if it is their mean")
    add = parser.add_argument
    add("--template", metavar="IMAGE", default="mean", help="or 'mean', the default")
    add("--model", choices=_MODELS, help=_MODEL_HELP)
    add("--cost", choices=_COSTS, help="default: absolute; for an MRI use mutual-information")
    add_shared(parser, "--axes", "--threads")


def _template(options: argparse.Namespace, files: list[Path]) -> Any:
    name = options.template
    return name if name in (None, "mean") else read_listed(Path(name), files, options.axes)


def activation(options: argparse.Namespace) -> None:
    """Analyse a PET activation study, from its scans to corrected statistic maps."""
    from emitomo._io.design import load_design
    from emitomo._io.output import protect_inputs, together

    folder, files, notes = options.output, list[Path](), dict[str, Any]()
    names = ["cost", "model", "threshold", "relative_threshold", "global_values", "grand_mean"]
    names += ["covariates", "covariate_method", "level", "two_sided", "variance_kernel", "alpha"]
    names += ["cluster_threshold", "cluster_p", "cluster_statistic", "tfce", "permutations", "seed"]
    arguments = renamed(options, *names, "threads", global_normalisation="global")
    arguments |= renamed(options, smooth_mm="smooth", variance_smoothing_mm="variance_smoothing")
    with noted(notes):
        design = load_design(options.design, files, options.axes)
        for name in ("mask", "regions", "seed_region"):
            arguments[name] = read_listed(getattr(options, name), files, options.axes)
        arguments |= {"template": _template(options, files), "realign": not options.no_realign}
        protect_inputs(_results(options), files)
        maps = emitomo.activation(design, options.contrast, **arguments)
        if options.seed is not None and maps.record["exact"]:
            warn("--seed has no effect, as every relabelling is used")
    maps.record.update(notes, files=files)
    with together(files):
        maps.save(folder)
    if not options.quiet:
        facts = {key: maps.record[key] for key in ("relabellings", "exact", "critical_statistic")}
        if maps.record["left_and_right"] != "known":
            facts["left_and_right"] = maps.record["left_and_right"]
        if cut := maps.record["partly_measured"]:
            facts["partly_measured"] = cut
        peaks = {
            "{x_mm:g}, {y_mm:g}, {z_mm:g} mm".format(
                **each
            ): "{statistic:.2f}, p = {p_fwe:.3g}".format(**each)
            for each in maps.peaks[:10]
        }
        print_facts(facts | {"peaks": peaks or "none", "report": str(folder / "report.png")})


def _results(options: argparse.Namespace) -> list[Path]:
    images = ["statistic", "p-fwe", "p-fdr", "p-uncorrected", "mask", "mean"]
    images += ["p-cluster"] * bool(options.cluster_threshold or options.cluster_p)
    images += ["tfce", "p-tfce"] * options.tfce
    tables = ["peaks"] + ["motion"] * (not options.no_realign)
    tables += ["regions", "region-means"] * bool(options.regions)
    names = [*(f"{name}.nii.gz" for name in images), *(f"{name}.tsv" for name in tables)]
    return [options.output / name for name in (*names, "record.json", "report.png")]


def _protect(options: argparse.Namespace, files: list[Path], *more: str) -> None:
    from emitomo._io.output import protect_inputs

    others = [options.output / name for name in (*more, "record.json")]
    protect_inputs([*_outputs(options), *others], files)


def _outputs(options: argparse.Namespace) -> list[Path]:
    """Images of the same name, from different folders, are numbered."""
    stems = [
        re.sub(r"(\.\w{1,3})?(\.gz)?$", "", path.resolve().name, count=1) for path in options.images
    ]
    if len({*stems, "template"}) <= len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return [options.output / f"{stem}.nii.gz" for stem in stems]


def realign(options: argparse.Namespace) -> None:
    """Bring scans of one head, or the frames of one scan, into line."""
    from emitomo._io.images.dynamic import load_dynamic
    from emitomo._io.images.files import open_image
    from emitomo._io.output import together
    from emitomo._registration.linear import Head
    from emitomo._registration.unmeasured import resample_measured

    files, arguments = list[Path](), renamed(options, "cost", "threads")
    reference, first = read_listed(options.reference, files, options.axes), options.images[0]
    moved: list[Any]
    if len(options.images) == 1 and open_image(first, axes=options.axes).frames > 1:
        if options.markers:
            raise InputError("--markers does not apply to a dynamic image")
        frames = load_dynamic(first, files, axes=options.axes)
        _protect(options, files, "motion.tsv")
        frames, transforms = emitomo.realign_frames(frames, reference, **arguments)
        moved, names = [frames], [f"frame {n + 1}" for n in range(len(frames))]
        reference = emitomo.Image(frames.data.sum(axis=3), frames.grid)
    else:
        images = [read_listed(path, files, options.axes) for path in options.images]
        _protect(options, files, "motion.tsv")
        reference, names = reference or images[0], list(map(str, options.images))
        if options.markers and not options.markers.isdecimal():
            transforms = _from_markers(options, files)
        else:
            markers = options.markers and int(options.markers)
            transforms = emitomo.realign(images, reference, markers=markers, **arguments)
        moved = [
            resample_measured(each, t, reference.grid)
            for t, each in zip(transforms, images, strict=True)
        ]
    centre = Head(reference).centre_mm
    rows = [{"image": n} | t.motion(centre) for n, t in zip(names, transforms, strict=True)]
    with together(files):
        _write(options, moved, names, transforms, centre_mm=centre)
        emitomo.write_table(rows, options.output / "motion.tsv")


def _from_markers(options: argparse.Namespace, files: list[Path]) -> "list[emitomo.Transform]":
    from emitomo._io.design import read_markers

    files.append(table := Path(options.markers))
    fixed, *others = read_markers(table, [options.reference or options.images[0], *options.images])
    return [emitomo.Transform.from_markers(fixed, each) for each in others]


def normalise(options: argparse.Namespace) -> None:
    """Bring different brains into the space of a template, or of their own mean."""
    from emitomo._io.output import together
    from emitomo._registration.unmeasured import resample_measured

    files: list[Path] = []
    images = [read_listed(path, files, options.axes) for path in options.images]
    given = None if options.template == "mean" else _template(options, files)
    _protect(options, files, *["template.nii.gz"] * (given is None))
    transforms, template = emitomo.normalise(
        images, given, **renamed(options, "model", "cost", "threads")
    )
    moved = [
        resample_measured(each, t, template.grid)
        for t, each in zip(transforms, images, strict=True)
    ]
    with together(files):
        _write(options, moved, list(map(str, options.images)), transforms)
        if given is None:
            template.save(options.output / "template.nii.gz")


def _write(
    options: argparse.Namespace,
    images: list[Any],
    names: list[str],
    transforms: "list[emitomo.Transform]",
    **facts: Any,
) -> None:
    from emitomo._io.output import staged

    for image, path in zip(images, _outputs(options), strict=True):
        image.save(path)
    matrices = [{"image": n, "matrix": t.matrix} for n, t in zip(names, transforms, strict=True)]
    with staged(path := options.output / "record.json") as staging:
        staging.write_json(path, facts | {"transforms": matrices})
