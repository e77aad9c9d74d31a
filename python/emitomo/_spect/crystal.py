"""The crystal of a camera whose files do not describe it."""

from collections.abc import Sequence

import numpy as np

from .camera import Detector, absorbed_fraction
from .materials import attenuation_per_mm

USUAL_THICKNESS_MM = 9.525  # 3/8 inch
# Results for holes that are given by their size alone rest on this table of sodium iodide in 1/cm,
# which is within a few percent of the library. Iodine's K edge is at 33.17 keV.
_KEV = (20, 30, 33.1, 33.2, 40, 50, 60, 80, 100, 150, 200, 300, 400, 500, 600)
_NAI = (
    80.1,
    27.0,
    20.8,
    111,
    68.8,
    38.4,
    23.7,
    11.0,
    6.12,
    2.24,
    1.205,
    0.608,
    0.429,
    0.348,
    0.302,
)


def missing_crystal(
    detector: Detector, lines: Sequence[tuple[float, float]], *, exact: bool = False
) -> dict[str, float]:
    """The arguments that a detector lacks to be of NaI, for photons of (keV, number per decay)."""
    if detector.crystal_attenuation_per_mm or not lines:
        return {}
    thickness = detector.crystal_thickness_mm or USUAL_THICKNESS_MM
    kev, photons = np.transpose(lines)
    per_mm = np.exp(np.interp(np.log(kev), np.log(_KEV), np.log(_NAI))) / 10
    if exact or not _KEV[0] <= kev.min() <= kev.max() <= _KEV[-1]:
        per_mm = np.array([attenuation_per_mm("sodium iodide", each) for each in kev.tolist()])
    # One coefficient stands for all the lines, and lets as many photons through.
    passing = np.average(np.exp(-per_mm * thickness), weights=photons)
    missing = {"crystal_attenuation_per_mm": float(f"{-np.log(passing) / thickness:.4g}")}
    return missing | ({} if detector.crystal_thickness_mm else {"crystal_thickness_mm": thickness})


def uncalibrated_message(detector: Detector) -> str:
    crystal = "a crystal that stops every photon"
    if detector.crystal_attenuation_per_mm and detector.crystal_thickness_mm:
        stopped = float(absorbed_fraction(detector, np.ones(())))
        crystal = f"a crystal of {detector.crystal_thickness_mm:.3g} mm that stops {stopped:.0%}"
    return (
        f"nothing was calibrated: Bq/mL rests on the collimator's size and {crystal}, with no "
        "losses in the window or the housing, and so is probably too low "
        "(`calibration_cps_per_mbq`)"
    )
