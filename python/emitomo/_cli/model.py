"""The options of `recon` that add terms to the model."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError, warn

from .options import Placed, add_shared, open_beside, read_scan
from .parser import numbers

if TYPE_CHECKING:
    from emitomo import Image, SpectScan

_WATER = object()  # --mu-outline without a value


def add_model_options(parser: argparse.ArgumentParser, *, calibrated: bool = True) -> None:
    model = parser.add_argument_group("model")
    add = model.add_argument
    add("--support", type=Path, metavar="IMAGE", help="positive where activity may be")
    add_shared(model, "--support-radius")
    add("--no-blur", action="store_true", help="use the purely geometric model")
    add("--no-crystal-depth", action="store_true", help="stop every photon mid-crystal")
    add("--rays", type=int, metavar="N", help="trace N rays a pixel; slower than the default")
    add(
        "--projector",
        choices=("sheets", "voxels"),
        help="default: the faster sheets, where the orbits allow and the grid is not small",
    )
    if calibrated:
        add(
            "--calibration",
            type=_calibration,
            metavar="CPS_PER_MBQ",
            help="of a head, from the centre; for several photopeaks, a number for each; "
            "or the file of 'emitomo sensitivity'",
        )
    add("--uniformity", type=Path, metavar="FILE", help="a flood, for one head or for each")
    add("--dead-pixels", type=Path, metavar="FILE", help="not zero where a pixel is dead")
    add("--keep-zeros", action="store_true", help="take blank borders and views as measured")

    attenuation = parser.add_argument_group("attenuation")
    source = attenuation.add_mutually_exclusive_group()
    add_shared(source, "--mu", "--ct")
    source.add_argument(
        "--mu-outline",
        type=float,
        nargs="?",
        const=_WATER,
        metavar="PER_CM",
        help="uniform within the activity's outline; default: water, for the isotope",
    )
    add_shared(attenuation, "--mu-unit")

    scatter = parser.add_argument_group("scatter", "From one side window, or from two.")
    add = scatter.add_mutually_exclusive_group().add_argument
    add("--scatter-windows", type=int, nargs="+", metavar="N", help="in the projection files")
    add(
        "--scatter-files",
        type=Path,
        nargs="+",
        action="append",
        metavar="FILE",
        help="one for each projection file; repeat the option for the other side",
    )
    add = scatter.add_argument
    add(
        "--window-widths", type=float, nargs="+", metavar="KEV", help="the peak's, then each side's"
    )
    add(
        "--scatter-factor",
        type=float,
        metavar="K",
        help="of each side's counts per keV, by default 0.5; or of PET's lower window",
    )


def _calibration(text: str) -> float | list[float] | Path:
    try:
        return numbers(text)
    except ValueError:
        if not Path(text).is_file():
            raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor a file") from None
        return Path(text)


def with_model(options: argparse.Namespace, scan: "SpectScan", inputs: list[Path]) -> "SpectScan":
    """The scan with every term but the outline's attenuation. Adds what it reads to `inputs`."""
    from dataclasses import replace

    from emitomo._core.isotopes import window_misfit
    from emitomo._spect.scan import imaged_energy_kev, origin_of, set_origin

    if (
        options.isotope
        and scan.isotope
        and (misfit := window_misfit(scan.isotope, scan.window_kev))
    ):
        raise InputError(f"{misfit}; check --isotope and --energy-window")
    if isinstance(options.calibration, Path):
        inputs.append(options.calibration)
    geometry = scan.geometry
    if options.no_crystal_depth:
        geometry = geometry.replace(
            detector=[replace(d, depth_of_interaction=False) for d in geometry.detectors]
        )
    scan = scan.replace(
        geometry=geometry,
        blur=not options.no_blur,
        rays=options.rays,
        sheets=options.projector and options.projector == "sheets",
        calibration_cps_per_mbq=options.calibration,
        mu=attenuation_of(options, geometry, imaged_energy_kev(scan), inputs),
        uniformity=_uniformity(options, scan, inputs),
    )
    if options.keep_zeros:
        set_origin(scan, replace(origin_of(scan), may_have_blanks=False))
    return scan.replace(background=_scatter(options, scan, inputs))


def with_outline(options: argparse.Namespace, scan: Any, **arguments: Any) -> Any:
    """This term needs a reconstruction of its own, so it comes once all input has been checked."""
    if options.mu_outline is None:
        return scan
    from emitomo._spect.photopeaks import joined, photopeaks_of, with_attenuation

    value, peaks = None if options.mu_outline is _WATER else options.mu_outline, photopeaks_of(scan)
    mu = emitomo.attenuation_from_outline(peaks[0], mu_per_cm=value, **arguments)
    return joined(with_attenuation(peaks, mu))


def attenuation_of(
    options: argparse.Namespace, scanner: Placed, energy_kev: float | None, inputs: list[Path]
) -> "Image | None":
    from emitomo._core.attenuation import summed, warn_if_for_another_energy
    from emitomo._io.images.files import load_image
    from emitomo._io.text import naming

    if options.mu_unit and not options.mu:
        raise InputError("--mu-unit goes with --mu")
    if options.mu and options.ct:
        raise InputError("give --mu or --ct, and not both")
    if options.ct:
        if energy_kev is None:
            raise InputError("--ct needs the photons' energy; give --isotope and --view-seconds")
        ct = load_image(open_beside(options.ct, scanner, inputs))
        with naming(options.ct):
            return emitomo.attenuation_from_ct(ct, energy_kev=energy_kev)
    if not options.mu:
        return None
    paths = {path.resolve(): path for path in options.mu}
    if len(paths) < len(options.mu):
        warn("--mu names the same map more than once, and it counts once")
    maps = []
    for path in paths.values():
        image = load_image(open_beside(path, scanner, inputs))
        with naming(path):
            maps.append(emitomo.attenuation_map(image, unit=options.mu_unit))
    mu = summed(maps)
    if energy_kev is not None:
        warn_if_for_another_energy(mu, energy_kev)
    return mu


def _uniformity(options: argparse.Namespace, scan: "SpectScan", inputs: list[Path]) -> Any:
    import numpy as np

    from emitomo._io.spect.planar import read_planar
    from emitomo._io.spect.scans import projection_files

    if not (options.uniformity or options.dead_pixels):
        return None
    paths = options.uniformity, options.dead_pixels
    flood, dead = (read_planar(path) if path else None for path in paths)
    inputs += [file for path in paths if path for file in projection_files(path)]
    return emitomo.uniformity_map(
        np.ones(scan.counts.shape[1:]) if flood is None else flood, dead=dead
    )


def _scatter(options: argparse.Namespace, peak: "SpectScan", inputs: list[Path]) -> Any:
    import warnings

    given = [{"energy_window": number} for number in options.scatter_windows or []]
    given += [
        {"projections": paths, "energy_window": None} for paths in options.scatter_files or []
    ]
    if not given:
        if options.window_widths or options.scatter_factor is not None:
            raise InputError("give the side windows, by --scatter-windows or --scatter-files")
        return None
    from emitomo._spect.scatter_tails import misplaced_share  # which loads SciPy

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only their counts and their levels are used
        sides = [read_scan(argparse.Namespace(**vars(options) | each), inputs) for each in given]
    if any(
        (side.counts == peak.counts).all()
        for side in sides
        if side.counts.shape == peak.counts.shape
    ):
        raise InputError("a side window is the peak's own")
    factor = {} if options.scatter_factor is None else {"factor": options.scatter_factor}
    scatter = emitomo.scatter_estimate(peak, *sides, widths_kev=options.window_widths, **factor)
    if not factor and misplaced_share(scatter, peak):
        warn(
            "far from the sources, the side windows give more scatter than the peak has counts, so "
            "near them they give too little, and hot organs come out too high; recon of the "
            "study's folder corrects that"
        )
    return scatter
