"""The options of `recon` for PET's simulated scatter, and for corrections from other programs."""

import argparse
from pathlib import Path
from typing import Any

import emitomo
from emitomo._core.errors import InputError

from .options import given

_SINOGRAMS = {
    "multiplicative": "they multiply, as PETRIC's mult_factors",
    "normalisation_factors": "they divide, as STIR's and the makers'",
    "attenuation_factors": "corrections from 1 up, or transmissions",
    "additive": "randoms and scatter over all the factors, as STIR's",
    "background_counts": "randoms or scatter, as they are in the prompts",
}
# Of the options for a PET scan, those that go with a PETRIC folder too.
_WITH_A_FOLDER = ("no_tof", "tof_resolution", "scanner", "calibration_factor", "resolution")


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("PET scatter", "It needs an attenuation map.").add_argument
    add("--simulate-scatter", action="store_true", help="single scatter, fitted to the tails")
    add("--window-kev", type=float, nargs=2, metavar="KEV", help="default: the file's")
    add("--energy-resolution", type=float, metavar="SHARE", help="the FWHM, such as 0.12")

    add = parser.add_argument_group("PET corrections as sinograms").add_argument
    for name, help in _SINOGRAMS.items():
        flag = "--" + name.replace("_", "-")
        add(flag, type=Path, action="append", metavar="FILE", help=help)
    add("--save-corrections", type=Path, metavar="DIR", help="write ours as a PETRIC folder")


def corrected(options: argparse.Namespace, scans: list[Any], inputs: list[Path]) -> list[Any]:
    """With the sinograms of corrections."""
    from emitomo._io.spect.scans import projection_files

    if not options.simulate_scatter and (
        options.window_kev or options.energy_resolution is not None
    ):
        raise InputError("--window-kev and --energy-resolution go with --simulate-scatter")
    files = given(**{name: getattr(options, name) for name in _SINOGRAMS})
    if len(scans) > 1 and (files.keys() - {"normalisation_factors"} or options.save_corrections):
        raise InputError("sinograms of corrections are for one frame of one bed")
    if options.save_corrections and not isinstance(scans[0], emitomo.PetScan):
        raise InputError("--save-corrections goes with sinograms; histogram list mode first")
    inputs += [f for paths in files.values() for path in paths for f in projection_files(path)]
    return [emitomo.with_corrections(scan, **files) for scan in scans] if files else scans


def with_scatter(options: argparse.Namespace, scan: Any, threads: int) -> Any:
    """This term needs reconstructions of its own, so it comes once all input has been checked."""
    if not options.simulate_scatter:
        return scan
    if isinstance(scan, emitomo.StackedScan):
        return emitomo.stack([with_scatter(options, part, threads) for part in scan.parts])
    return scan.replace(scatter=emitomo.single_scatter(scan, threads=threads))


def planned_files(options: argparse.Namespace) -> list[Path]:
    if not options.save_corrections:
        return []
    from emitomo._io.pet.corrections import correction_files

    return correction_files(options.save_corrections)


def read_folder(options: argparse.Namespace, inputs: list[Path]) -> "emitomo.PetricData":
    from emitomo._io.pet.petric import petric_files
    from emitomo._io.spect.scans import projection_files

    flags = options.foreign[False] | {
        name: "--" + name for name in ("mu", "ct", "mu_unit", "scatter_factor")
    }
    for name, flag in flags.items():
        value = getattr(options, name)
        if name not in _WITH_A_FOLDER and value is not None and value is not False:
            raise InputError(f"{flag.replace('_', '-')} does not apply to a PETRIC folder")
    if len(options.projections) > 1:
        raise InputError("a PETRIC folder is reconstructed alone")
    folder = options.projections[0]
    inputs += [file for path in petric_files(folder) for file in projection_files(path)]
    return emitomo.read_petric(
        folder,
        scanner=options.scanner,
        axes=options.axes,
        centre_mm=options.centre,
        isotope=options.isotope,
        time_of_flight=False if options.no_tof else None,
        tof_resolution_ps=options.tof_resolution,
        calibration_factor=options.calibration_factor,
        resolution_mm=options.resolution,
        blur=False if options.no_blur else options.resolution and True,
    )
