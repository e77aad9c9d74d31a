"""The parallel holes that the options describe: by a name, by numbers, or by pictures."""

import argparse
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import emitomo
from emitomo._core.errors import InputError
from emitomo._io.spect.named import NO_NAME, as_name
from emitomo._io.spect.scans import projection_files
from emitomo._spect.camera import ParallelHoleCollimator
from emitomo._spect.scan import SpectScan

if TYPE_CHECKING:
    from emitomo._spect.psf import PsfFit


@dataclass(frozen=True)
class Holes:
    to_read: ParallelHoleCollimator | Path | str | None
    overrides: dict[str, Any] = field(default_factory=dict)  # of what a name or a file gives
    fit: "PsfFit | None" = None

    def completed(self, scan: SpectScan) -> SpectScan:
        if self.overrides:
            geometry = scan.geometry
            if not isinstance(geometry.collimators[0], ParallelHoleCollimator):
                raise InputError("--septa-material is for parallel holes")
            changed = [replace(each, **self.overrides) for each in geometry.collimators]
            scan = scan.replace(geometry=geometry.replace(collimator=changed))
        if self.fit:
            scan.record["psf"] = {k: v for k, v in vars(self.fit).items() if k != "collimator"}
        return scan


def choose_holes(options: argparse.Namespace, stated: dict[str, Any], inputs: list[Path]) -> Holes:
    """`stated` are the arguments of ParallelHoleCollimator that have options of their own."""
    name = as_name(options.collimator, options.detector)
    if options.collimator and not name:
        if stated or options.psf or options.psf_distances or options.psf_pixel_size:
            raise InputError("the options for parallel holes cannot go with --collimator FILE")
        inputs.append(options.collimator)
        return Holes(options.collimator)
    if fit := _measured(options, inputs):
        if stated.keys() & {"blur_slope", "blur_intercept_mm"}:
            raise InputError("give --psf, or --blur-slope and --blur-intercept, and not both")
        stated = stated | {k: v for k, v in vars(fit.collimator).items() if "blur" in k}
    described = stated.keys() & {"hole_diameter_mm", "blur_slope"}
    if name and not (name.lower() == NO_NAME and described):
        return Holes(name, stated, fit)
    later = {}
    if "material" in stated and not stated.keys() >= {"hole_diameter_mm", "septa_mm"}:
        later["material"] = stated.pop("material")  # once the files have given the size
    return Holes(ParallelHoleCollimator(**stated) if stated else None, later, fit)


def _measured(options: argparse.Namespace, inputs: list[Path]) -> "PsfFit | None":
    if not (options.psf or options.psf_distances or options.psf_pixel_size):
        return None
    if not (options.psf and options.psf_distances):
        raise InputError("a measured point-spread function needs both --psf and --psf-distances")
    inputs += [file for path in options.psf for file in projection_files(path)]
    if "psf_fit" not in options:  # each energy window is read with these options
        pixel_mm = options.psf_pixel_size
        options.psf_fit = emitomo.fit_psf(options.psf, options.psf_distances, pixel_mm=pixel_mm)
    return options.psf_fit
