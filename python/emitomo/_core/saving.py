"""The one seam between the methods and the files.

The writers import the things that they write. So that imports point one way, a thing's `save`
finds its writer by name, when it is first needed.
"""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

WRITERS = {
    "ActivationMaps": "_plot.activation_report:save_activation",
    "ArterialInputs": "_io.blood.curves:write_inputs",
    "Calibration": "_io.geometry.toml_writer:write_calibration",
    "Checkpoint": "_io.checkpoint:Checkpoint",
    "DualIsotopeNormalisation": "_io.pet.dual_isotope:write_normalisation",
    "DualIsotopeScan": "_io.pet.dual_isotope:write_scan",
    "DynamicImage": "_io.images.dynamic:write_dynamic",
    "Image": "_io.images.writer:write_image",
    "ListModeScan": "_io.listmode.table:write_events",
    "Normalisation": "_io.normalisation_file:write_normalisation",
    "OxygenMaps": "_plot.oxygen_report:save_maps",
    "PetScan": "_io.interfile.pet_writer:write_sinograms",
    "Sensitivities": "_io.spect.sensitivity_file:read_sensitivities",
    "Sensitivity": "_io.spect.sensitivity_file:write_sensitivity",
    "a notebook": "_plot.notebook:as_html",
    "SpectScan": "_io.spect.writer:write_spect",
}


def writer_of(kind: str) -> Callable[..., Any]:
    return resolve_name(f"emitomo.{WRITERS[kind]}")
