"""emitomo dual-isotope."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError, warn

from .model import attenuation_of
from .options import (
    Commands,
    add_command,
    add_grid_options,
    add_output,
    add_shared,
    choose_grid,
    given,
    open_beside,
    renamed,
)
from .pet import add_scanner_options, scanner_arguments

if TYPE_CHECKING:
    from emitomo import DualIsotopeNormalisation, DualIsotopeScan

_FILES: dict[str, Any] = {"type": Path, "nargs": "+", "metavar": "FILE"}
_FOR_A_SCAN = (
    *("regions", "beds", "start", "duration", "isotopes", "no_pure_tracer", "chance_triples"),
    *("axes", "method", "rate_index", "iterations", "subsets", "metz", "metz_power", "post_filter"),
    *("support_radius", "mu", "mu_unit", "ct", "shape", "voxel_size", "like"),
)


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, "dual-isotope", run, parallel=True)
    add_output(parser, "DIR", "gets tracer-a.nii.gz, tracer-b.nii.gz, ... and tracers.png")
    add_shared(parser, "--regions", "--threads", "--quiet")

    add = parser.add_argument_group("scan", "A file for each bed position.").add_argument
    add("--doubles", **_FILES, help="sinograms")
    add("--triples", **_FILES, action="append", help="repeat the option for each energy window")
    add("--events", **_FILES, help="list mode, in place of both")
    add("--beds", type=float, nargs="+", metavar="MM", help="z of the scanner's middle, for each")
    add("--start", type=float, nargs="+", metavar="S", help="when each began")
    add("--duration", type=float, nargs="+", metavar="S", help="how long each counted")
    add("--isotopes", nargs="+", metavar="NAME", help="one for each tracer, such as F-18 Sc-44m")
    add("--no-pure-tracer", action="store_true", help="every tracer has a prompt gamma")
    add("--chance-triples", type=float, nargs="+", metavar="X", help="for each double")

    about = "A cylinder of each prompt-gamma emitter. The result is saved as DIR/normalisation.npz."
    add = parser.add_argument_group("normalisation", about).add_argument
    add("--norm-doubles", **_FILES)
    add("--norm-triples", **_FILES, action="append", help="repeat it for each energy window")
    add("--norm-events", **_FILES, help="list mode, in place of both")
    add("--normalisation", type=Path, metavar="FILE", help="a saved one, in place of cylinders")
    add("--detectors", type=Path, metavar="FILE", help="from emitomo pet-normalisation")
    add("--decay-series", type=Path, metavar="TABLE", help="count rates, for the dead times")
    add("--decay-isotope", metavar="NAME", help="of that series")

    group = parser.add_argument_group("sorting")
    add = group.add_mutually_exclusive_group().add_argument
    add("--gamma-threshold", type=float, nargs="+", metavar="KEV", help="one for each window")
    add("--gamma-window", type=float, nargs=2, action="append", metavar="KEV", help="repeatable")
    add = group.add_argument
    add("--time-window", type=float, metavar="NS", help="its whole width; default: 20")
    add("--inclusive-doubles", action="store_true", help="the doubles hold the triples too")
    add_shared(add_scanner_options(parser), "--axes")

    group = parser.add_argument_group("method")
    add = group.add_argument
    add("--method", choices=("joint", "sinogram", "image"), help="default: joint")
    add("--rate-index", choices=("both", "triples", "none"), help="of dead time; default: both")
    add("--iterations", type=int, metavar="N", help="default: 4")
    add("--subsets", type=int, metavar="N", help="default: 4")
    add_shared(group, "--metz", "--metz-power", "--post-filter", "--support-radius")
    add_shared(group, "--mu", "--mu-unit", "--ct")
    add_grid_options(parser)


def run(options: argparse.Namespace) -> None:
    """Separate the tracers of one PET scan by their prompt gamma rays.

    With cylinders and no scan, only the normalisation is written.
    """
    from emitomo._cluster.launcher import team_of
    from emitomo._dual.separation import TRACERS, default_grid
    from emitomo._io.images import files as images
    from emitomo._io.images.writer import output_files
    from emitomo._io.output import protect_inputs

    folder, inputs = options.output, list[Path]()
    with team_of(options.comm) as team:
        cylinders = _read(options, "norm-", _windows(options), None, inputs)
        if bool(cylinders) == bool(options.normalisation):
            raise InputError(
                "give --norm-doubles and --norm-triples, or --norm-events, or --normalisation"
            )
        terms, saved = _normalisation_terms(options, inputs), None
        if options.normalisation:
            inputs.append(options.normalisation)
            saved = emitomo.read_dual_isotope_normalisation(options.normalisation)
        detectors = terms.get("detectors", saved.detectors if saved else None)
        beds = _read_beds(options, saved, detectors, inputs)
        if not beds and saved:
            raise InputError("give --doubles and --triples, or --events")
        _warn_of_idle_options(options)
        outputs = [folder / "normalisation.npz"] * (not saved)
        if beds:
            grid = choose_grid(options, beds[0].doubles, lambda: default_grid(beds), inputs)
            labels = options.regions and images.load_image(
                open_beside(options.regions, beds[0].doubles, inputs)
            )
            outputs += [folder / "tracers.png", folder / "regions.tsv"]
        if team.rank == 0:
            for letter in TRACERS[: len(beds[0].triples) + 1] if beds else ():
                outputs += output_files(folder / f"tracer-{letter}.nii.gz", record=True)
            protect_inputs(outputs, inputs)

    normalisation = _normalisation(options, saved, cylinders, terms)
    tracers = _separate(options, beds, normalisation, grid) if beds else {}
    if team.rank > 0:
        return
    if tracers:
        _write(options, tracers, labels, inputs)
    if not saved:
        normalisation.save(folder / "normalisation.npz")


def _warn_of_idle_options(options: argparse.Namespace) -> None:
    """Each group of options has no effect without one of the others."""
    needs = {
        _FOR_A_SCAN: ("doubles", "events"),
        ("time_window",): ("events", "norm_events"),
        ("inclusive_doubles",): ("doubles", "norm_doubles"),
        ("decay_isotope",): ("decay_series",),
        ("metz_power",): ("metz",),
    }
    for names, others in needs.items():
        if not _flags(options, others) and (idle := _flags(options, names)):
            wanted = " or ".join(f"--{name.replace('_', '-')}" for name in others)
            warn(f"{', '.join(idle)} has no effect without {wanted}")


def _flags(options: argparse.Namespace, names: tuple[str, ...]) -> list[str]:
    """Those that were given."""
    values = {name: getattr(options, name) for name in names}
    given = [name for name, value in values.items() if value is not None and value is not False]
    return [f"--{name.replace('_', '-')}" for name in given]


def _windows(options: argparse.Namespace) -> Any:
    return options.gamma_threshold or options.gamma_window


def _read(
    options: argparse.Namespace,
    prefix: str,
    windows: Any,
    saved: "DualIsotopeNormalisation | None",
    inputs: list[Path],
    terms: list[dict[str, Any]] | None = None,
) -> "list[DualIsotopeScan]":
    """The scans that the options with this prefix name."""
    from emitomo._io.spect.scans import projection_files

    doubles, triples, events = (
        getattr(options, prefix.replace("-", "_") + name) or []
        for name in ("doubles", "triples", "events")
    )
    if len(doubles) == 1 == len(triples):  # the files can only be its windows
        triples = [[path] for path in triples[0]]
    if {len(each) for each in triples or [[]]} != {len(doubles)} or (events and doubles):
        raise InputError(
            f"give --{prefix}doubles with as many files for --{prefix}triples, or --{prefix}events"
        )
    for path in [*doubles, *events, *(path for each in triples for path in each)]:
        inputs += projection_files(path)
    shared, scans = scanner_arguments(options, inputs), []
    for number, path in enumerate(doubles or events):
        # A cylinder is in the scanner's frame, whichever way a patient lies.
        own = shared | (terms[number] if terms else {"axes": "LPI"})
        if doubles:
            own |= {"windows_kev": windows, "inclusive": options.inclusive_doubles or None}
            scans.append(emitomo.read_dual_isotope(path, [t[number] for t in triples], **own))
        else:
            scans.append(_sort(options, path, windows, saved, own))
    return scans


def _sort(
    options: argparse.Namespace,
    path: Path,
    windows: Any,
    saved: "DualIsotopeNormalisation | None",
    terms: dict[str, Any],
) -> "DualIsotopeScan":
    from emitomo._io.text import naming

    if not (windows := windows or (saved and saved.windows_kev)):
        raise InputError("list mode needs --gamma-threshold or --gamma-window")
    events: Any = emitomo.read_pet(path, **terms)
    fits = saved and len(saved.layout.scanner) == len(events.scanner)
    sorting = given(window_ns=options.time_window, layout=saved.layout if saved and fits else None)
    with naming(path):
        return emitomo.sort_coincidences(events, windows, **sorting)


def _read_beds(
    options: argparse.Namespace,
    saved: "DualIsotopeNormalisation | None",
    detectors: "emitomo.Normalisation | None",
    inputs: list[Path],
) -> "list[DualIsotopeScan]":
    from emitomo._core.arrays import finite_numbers

    count = len(options.doubles or options.events or ())
    terms: list[dict[str, Any]] = [given(normalisation=detectors) for _ in range(count)]
    for flag, name in (("beds", "centre_mm"), ("start", "start_seconds"), ("duration", "seconds")):
        if count and (values := getattr(options, flag)):
            for own, value in zip(terms, finite_numbers(values, f"--{flag}", count), strict=True):
                own[name] = (0, 0, value) if flag == "beds" else value
    beds = _read(options, "", _windows(options), saved, inputs, terms)
    if options.start and options.doubles and not (options.isotopes or beds[0].doubles.isotope):
        warn("--start has no effect on sinograms without --isotopes")
    if beds and (mu := attenuation_of(options, beds[0].doubles, 511.0, inputs)):
        beds = [bed.replace(doubles=bed.doubles.replace(mu=mu)) for bed in beds]
    return [bed.replace(**given(chance=options.chance_triples)) for bed in beds]


def _normalisation_terms(options: argparse.Namespace, inputs: list[Path]) -> dict[str, Any]:
    from emitomo._io.pet.dual_isotope import read_decay_series

    detectors, series = options.detectors, options.decay_series
    inputs += [path for path in (detectors, series) if path]
    return given(
        detectors=detectors and emitomo.read_normalisation(detectors),
        rates=series and read_decay_series(series, options.decay_isotope),
    )


def _normalisation(
    options: argparse.Namespace,
    saved: "DualIsotopeNormalisation | None",
    cylinders: "list[DualIsotopeScan]",
    terms: dict[str, Any],
) -> "DualIsotopeNormalisation":
    from dataclasses import replace

    if saved:
        return replace(saved, **terms)
    running = {"threads": options.threads, "comm": options.comm}
    return emitomo.DualIsotopeNormalisation.from_cylinders(cylinders, **terms, **running)


def _separate(
    options: argparse.Namespace,
    beds: "list[DualIsotopeScan]",
    normalisation: "DualIsotopeNormalisation",
    grid: "emitomo.Grid",
) -> "dict[str, emitomo.Image]":
    names = "method", "isotopes", "rate_index", "iterations", "subsets", "metz_power", "threads"
    arguments = renamed(options, *names, "comm", metz_mm="metz", support_radius_mm="support_radius")
    tracers = emitomo.separate_tracers(
        beds, normalisation, grid=grid, pure_tracer=not options.no_pure_tracer, **arguments
    )
    width = options.post_filter
    return {name: each.smoothed(width) if width else each for name, each in tracers.items()}


def _write(
    options: argparse.Namespace,
    tracers: "dict[str, emitomo.Image]",
    labels: "emitomo.Image | None",
    inputs: list[Path],
) -> None:
    from emitomo._io.output import together

    named = {f"tracer-{letter}": image for letter, image in tracers.items()}
    with together():
        for name, image in named.items():
            image.record["inputs"] = list(dict.fromkeys(inputs))
            image.save(options.output / f"{name}.nii.gz")
        emitomo.overlay(dict(list(named.items())[:3]), options.output / "tracers.png")
        if labels:
            emitomo.write_table(emitomo.region_table(named, labels), options.output / "regions.tsv")
    for name, image in named.items() if not options.quiet else ():
        total = float(image.data.sum(dtype=float)) * image.grid.voxel_ml
        amount = f"{total / 1000:.4g} kBq" if image.unit == "Bq/mL" else f"unit {image.unit}"
        print(f"{options.output / name}.nii.gz: {amount}")
