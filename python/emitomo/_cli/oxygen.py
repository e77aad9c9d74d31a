"""emitomo oxygen-study, emitomo separate-input and emitomo oxygen-maps."""

import argparse
from pathlib import Path
from typing import Any

import emitomo
from emitomo._core.errors import InputError, noted, warn

from .console import print_facts
from .flags import as_keys
from .options import Commands, add_command, add_output, add_shared, given, read_listed, renamed

_SECONDS: dict[str, Any] = {"type": float, "metavar": "S"}


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "oxygen-study", whole_study)
    parser.add_argument("file", type=Path, help="the study's TOML file")
    parser.set_defaults(translate=as_keys)
    parser.add_argument("--subject", metavar="NAME", help="stands for {subject} in that file")
    add_output(parser, "DIR", "gets cbf.nii.gz, cbv.nii.gz, oef.nii.gz, cmro2.nii.gz and a report")
    add_shared(parser, "--quiet")

    parser = add_command(commands, "separate-input", separate)
    parser.add_argument("blood", type=Path, help="BIDS, PMOD, or a table as text or .xlsx")
    add_output(parser, "TABLE", "gets time, water and oxygen; a JSON record goes beside it")
    add_shared(parser, "--quiet")
    _add_blood_options(parser, "the result is moved earlier by it; default: 0")

    parser = add_command(commands, "oxygen-maps", maps)
    parser.add_argument("image", type=Path, help="PET-BIDS NIfTI, ECAT, or a folder of DICOM")
    parser.add_argument("--blood", type=Path, required=True, metavar="FILE", help="its curve")
    add_output(parser, "DIR", "gets cbf.nii.gz, oef.nii.gz, cmro2.nii.gz, flags and a report")
    add_shared(parser, "--mask", "--regions", "--axes", "--quiet")
    parser.add_argument("--image-unit", metavar="UNIT", help="whatever the file says")
    _add_blood_options(parser, "default: fitted against the whole head's curve")

    group = parser.add_argument_group("maps")
    add = group.add_argument
    add("--algorithm", choices=("lookup", "basis"), help="default: lookup; basis fits the CBV too")
    add("--oxygen-content", type=float, metavar="ML_PER_ML", help="of arterial blood, for CMRO2")
    add("--cbf", type=Path, metavar="IMAGE", help="from a water scan, for --order oxygen")
    volume = group.add_mutually_exclusive_group().add_argument
    volume("--cbv", metavar="ML_PER_G", help="a number, or an image")
    volume("--co-scan", type=Path, metavar="IMAGE", help="of carbon monoxide; gives cbv.nii.gz")
    add("--co-blood", type=Path, metavar="FILE", help="its blood curve")
    add("--realign", action="store_true", help="move the second tracer and the CO onto the first")
    add("--water-seconds", **_SECONDS, help="to integrate after the rise; default: 90")
    add("--oxygen-seconds", **_SECONDS, help="default: 180")
    add("--end", **_SECONDS, help="leave out the frames that end later")
    add("--density", type=float, metavar="G_PER_ML", help="default: 1.05")
    add("--partition", type=float, metavar="ML_PER_G", help="p, of water; default: 0.8")
    add("--haematocrit-ratio", type=float, metavar="R", help="default: 0.85")
    add("--venous-fraction", type=float, metavar="F", help="default: 0.835")


def _add_blood_options(parser: argparse.ArgumentParser, delay_help: str) -> None:
    add = parser.add_argument_group("blood", "What is given here overrides the file.").add_argument
    add("--column", metavar="WORD", help="of its heading; default: the whole blood")
    add("--blood-decay", choices=("corrected", "uncorrected"), help="to time zero")
    add("--blood-unit", metavar="UNIT", help="such as kBq/mL")
    add("--time-unit", metavar="UNIT", help="s or min")
    add("--background", type=float, metavar="X", help="a steady reading, in cps or in Bq/mL")
    add("--calibration-factor", type=float, metavar="K", help="Bq/mL for each unit without it")
    add("--dispersion", **_SECONDS, help="its time constant; default: the BIDS file's, or 0")
    add("--delay", **_SECONDS, help=f"of the sampler after the brain; {delay_help}")

    add = parser.add_argument_group("separation").add_argument
    add("--order", choices=("water-oxygen", "oxygen-water", "water", "oxygen"), required=True)
    add("--second-at", **_SECONDS, help="when the second tracer is given")
    add("--inhalation", **_SECONDS, help="how long the oxygen is breathed; default: 60")
    add("--method", choices=("model", "linear"), help="default: model")
    add("--fit-interval", **_SECONDS, nargs=2, help="of the line; default: the last minute")
    add("--k", type=float, metavar="PER_MIN", help="of recirculation; default: fitted, or 0.0722")
    add("--recirculation-delay", **_SECONDS, help="default: 20")
    add("--plasma", type=Path, metavar="FILE", help="a few samples, to anchor the water")
    add("--plasma-ratio", type=float, metavar="R", help="water in blood to plasma; default: 0.87")


def _inputs(
    options: argparse.Namespace, files: list[Path], co_blood: Path | None = None
) -> tuple["emitomo.ArterialInputs", "emitomo.BloodCurve | None"]:
    """With the blood of the CO scan, if there is one."""
    from emitomo._io.blood.curves import blood_files
    from emitomo._io.blood.study import BloodOptions, read_study

    notes: dict[str, Any] = {}
    with noted(notes):
        names = "column", "time_unit", "background", "calibration_factor"
        stated = renamed(options, *names, unit="blood_unit", dispersion_s="dispersion")
        decay = options.blood_decay and options.blood_decay == "corrected"
        paths = options.blood, options.plasma, co_blood
        curves = read_study(BloodOptions(decay_corrected=decay, **stated), *paths)
        files += [file for path in paths if path for file in blood_files(path)]
        timed = ("second_at", "inhalation", "fit_interval", "recirculation_delay")
        arguments = renamed(options, "order", "method", "plasma_ratio", k_per_min="k")
        arguments |= renamed(options, **{f"{name}_s": name for name in timed})
        inputs = emitomo.separate_input(curves["blood"], plasma=curves.get("plasma"), **arguments)
    inputs.record.update(notes)
    return inputs, curves.get("co")


def _summary(inputs: "emitomo.ArterialInputs") -> dict[str, Any]:
    from emitomo._oxygen.blood import decay_statement

    fit = inputs.record.get("fit", {})
    return given(
        blood_curve=decay_statement(inputs.record["blood"]),
        unit=inputs.unit,
        dispersion_s=inputs.record["blood"].get("dispersion_s"),
        fit_rms_percent=fit.get("rms_percent"),
        noise_percent=fit.get("noise_percent"),
        k_per_min=inputs.record["k_per_min"] if inputs.order != "water" else None,
    )


def whole_study(options: argparse.Namespace) -> None:
    """Map CBF, CBV, OEF and CMRO2 from the scans that a study's file lists."""
    from emitomo._io.output import together

    study = emitomo.read_oxygen_study(options.file, subject=options.subject)
    result = study.maps()
    with together(study.record["files"]):
        result.save(options.output)
    if not options.quiet:
        head = emitomo.Image(result.head, result.flags.grid)
        means = {
            row["image"]: f"{row['mean']:.3g} {row['unit']}" for row in result.region_table(head)
        }
        print_facts({"means_in_the_head": means, "report": str(options.output / "report.png")})


def separate(options: argparse.Namespace) -> None:
    """Part an oxygen-15 blood curve into its water and its oxygen."""
    from dataclasses import replace

    from emitomo._io.blood.curves import input_files
    from emitomo._io.output import protect_inputs
    from emitomo._oxygen.checks import check_living

    files: list[Path] = []
    inputs, _ = _inputs(options, files)
    protect_inputs([options.output, options.output.with_suffix(".json")], files)
    input_files(options.output)
    inputs.record["delay_s"] = delay = options.delay or 0
    with noted(inputs.record):
        check_living("delay", delay)
    replace(inputs, seconds=inputs.seconds - delay).save(options.output)
    if not options.quiet:
        print_facts(_summary(inputs))


def maps(options: argparse.Namespace) -> None:
    """Map CBF, OEF and CMRO2 from an oxygen-15 scan and its blood curve."""
    from emitomo._io.images.dynamic import load_dynamic
    from emitomo._io.output import together

    folder, files, notes = options.output, list[Path](), dict[str, Any]()
    if bool(options.co_scan) != bool(options.co_blood):
        raise InputError("--co-scan and --co-blood go together")
    with noted(notes):
        inputs, co_blood = _inputs(options, files, options.co_blood)
        image = load_dynamic(options.image, files, axes=options.axes, unit=options.image_unit)
        co_scan = _co_scan(options, files) if co_blood else None
        if options.realign:
            image, co_scan = _realigned(image, co_scan, inputs.second_s, notes)
        constants = renamed(options, "density", "haematocrit_ratio")
        cbv = _stated_cbv(options, files)
        if co_scan and co_blood:
            cbv = emitomo.blood_volume(co_scan, co_blood, **constants)
        cbf, mask, labels = (
            read_listed(path, files, options.axes)
            for path in (options.cbf, options.mask, options.regions)
        )
        names = ["algorithm", "oxygen_content", "water_seconds", "oxygen_seconds", "density"]
        names += ["partition", "haematocrit_ratio", "venous_fraction"]
        arguments = renamed(options, *names, delay_s="delay", end_s="end")
        if co_blood and options.order == "water":  # the CBV is only written
            arguments.pop("haematocrit_ratio", None)
        else:
            arguments["cbv"] = cbv
        result = emitomo.oxygen_maps(image, inputs, cbf=cbf, mask=mask, **arguments)
    if co_blood:
        result.images["cbv"] = cbv.resampled(image.grid)
    result.record.update(notes, files=list(dict.fromkeys(files)))
    with together(files):
        result.save(folder)
        if labels:
            emitomo.write_table(result.region_table(labels), folder / "regions.tsv")
            emitomo.write_table(emitomo.region_curves(image, labels), folder / "curves.tsv")
    if not options.quiet:
        facts = {name: result.record[name] for name in ("delay_s", "head_voxels")}
        print_facts(_summary(inputs) | facts | {"report": str(folder / "report.png")})


def _realigned(image: Any, co_scan: Any, second_s: float | None, notes: dict[str, Any]) -> Any:
    from emitomo._oxygen import motion

    notes["motion"] = rows = []
    if second_s is not None:
        image, row = motion.realigned_phases(image, second_s)
        rows.append(row)
    if co_scan:
        co_scan, row = motion.realigned("carbon_monoxide", co_scan, motion.summed(image))
        rows.append(row)
    if not rows:
        warn(
            "--realign has no effect on one tracer without --co-scan; oxygen-study moves all three"
        )
    return image, co_scan


def _stated_cbv(options: argparse.Namespace, files: list[Path]) -> Any:
    try:
        return options.cbv and float(options.cbv)
    except ValueError:
        return read_listed(Path(options.cbv), files, options.axes)


def _co_scan(options: argparse.Namespace, files: list[Path]) -> "emitomo.DynamicImage":
    from emitomo._core.units import becquerels_per_ml
    from emitomo._io.images.dynamic import load_dynamic

    scan = load_dynamic(options.co_scan, files, axes=options.axes)
    if options.image_unit:  # a known unit stands, unless it is the one that the option overrides
        own = becquerels_per_ml(scan.unit)
        if own in (
            None,
            becquerels_per_ml(load_dynamic(options.image, [], axes=options.axes).unit),
        ):
            scan = load_dynamic(options.co_scan, [], axes=options.axes, unit=options.image_unit)
    return scan
