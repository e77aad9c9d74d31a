"""What a reconstruction says about a SPECT scan, in warnings and in its record."""

from typing import TYPE_CHECKING, Any

import numpy as np

from emitomo._core.attenuation import warn_if_misplaced
from emitomo._core.errors import warn
from emitomo._core.image import ARBITRARY_UNIT, Image

from .crystal import uncalibrated_message
from .exposures import Exposures

if TYPE_CHECKING:
    from .scan import SpectScan


def review(scan: "SpectScan", image: Image) -> None:
    if scan.isotope is not None and (misfit := scan.isotope._misfit(scan.window_kev)):
        warn(f"{misfit}; check --isotope and --energy-window")
    if scan.isotope is not None and scan.unit == ARBITRARY_UNIT:
        warn("the camera's sensitivity is not known, so the unit is arbitrary (--calibration)")
    modelled = scan.unit != ARBITRARY_UNIT and scan.calibration_cps_per_mbq is None
    if modelled and scan._origin.foreign:
        warn(uncalibrated_message(scan.geometry.detectors[0]))
    for message in blanks.messages() if (blanks := scan._blanks()) else ():
        warn(message)
    warn_if_misplaced(scan.mu, image)


def settings(scan: "SpectScan") -> dict[str, Any]:
    blanks, detector = scan._blanks(), scan.geometry.detectors[0]
    source = "calibration" if scan.calibration_cps_per_mbq else "model, not calibrated"
    return {
        "collimator": "pinhole" if Exposures.of(scan.geometry).through_pinholes else "parallel",
        "views": [len(orbit) for orbit in scan.geometry.orbits],
        "scanner_axes": scan.geometry.axes,
        "isotope": scan.isotope.name if scan.isotope else None,
        "decay_modelled": scan.isotope is not None and not scan.decay_corrected,
        "window_kev": scan.window_kev,
        "blur": scan._blurs(),
        "attenuation": scan.mu is not None,
        "background_counts": 0.0 if scan.background is None else float(scan.background.sum()),
        "uniformity": scan.uniformity is not None,
        "blank_pixels": blanks.pixels.sum(axis=(1, 2)).tolist() if blanks else [],
        "blank_views": (np.flatnonzero(blanks.views) + 1).tolist() if blanks else [],
        "scale_from": None if scan.unit == ARBITRARY_UNIT else source,
        "crystal": {
            "thickness_mm": detector.crystal_thickness_mm,
            "attenuation_per_mm": detector.crystal_attenuation_per_mm,
            "assumed": sorted(scan._origin.assumed),
        },
        "calibration_cps_per_mbq": scan.calibration_cps_per_mbq,
        "rays": scan.rays,
        **scan.record,
    }
