"""The keys of Interfile SPECT projections that bear on a value, a place or a time."""

import re

from emitomo._io.fields import FieldTable, refused, used, warned

from .data import DATA_FIELDS
from .header import POSITION_FIELD

CONVENTION_KEY, COLLIMATOR_KEY = "emitomo convention", "emitomo collimator"
CENTRE_KEY, GEOMETRY_KEY = "emitomo centre (mm)", "emitomo geometry file"
RANGES_KEY, LINES_KEY = "emitomo energy ranges (keV)", "emitomo isotope lines (keV, per decay)"
START_SENSE_KEY = "emitomo start angle runs"
ISOTOPE_KEYS = ("isotope name", "radionuclide name [1]", "isotope", "radionuclide")
HALF_LIFE_KEYS = ("isotope gamma halflife (sec)", "radionuclide halflife (sec) [1]")
NAME_KEYS = ("collimator name", "collimator")
CAMERA_KEYS = ("manufacturer", "originating system")
BED_KEYS = ("start horizontal bed position (mm)", "bed position (mm)")

FIELDS = FieldTable(
    "Interfile SPECT projections",
    *DATA_FIELDS,
    used(
        *("matrix size", "matrix axis label", "number of projections", "number of detector heads"),
        note="the shape. Each head is an orbit, and needs a start angle of its own",
    ),
    used("type of data", "process status", "number of time frames", note="must be one scan's"),
    used("scaling factor (mm/pixel)", "scale factor (mm/pixel)", note="the size of a pixel"),
    used(
        *("start angle", "direction of rotation", "extent of rotation"),
        note="the angles. The extent is the step times the number of views",
    ),
    used("first projection angle in data set", note="gets a warning if it is not the start angle"),
    used(
        *("radius", "radii", "orbit"),
        note="to the face of parallel holes, or with pinholes to that of the crystal",
    ),
    used("Centre_of_rotation", "X_offset", note="move the head sideways, unless it is corrected"),
    POSITION_FIELD,
    used(*BED_KEYS, note="places the beds"),
    used(
        *("number of energy windows", "energy window lower level", "energy window upper level"),
        note="choose the window, and the isotope's lines",
    ),
    used(
        *("time per projection (sec)", "study duration (sec)"),
        note="the time of a view. What the study has beyond that is spread between the views",
    ),
    used(
        *("study date", "study time", "image relative start time (sec)"),
        note="when each file began. Without them, the files follow each other without a pause",
    ),
    used(*ISOTOPE_KEYS, *HALF_LIFE_KEYS, "NUD/isotope half life [hours]", note="the isotope"),
    used(*NAME_KEYS, "manufacturer", note="name the collimator, with the originating system"),
    used("decay corrected", note="with Y, decay is left out of the model"),
    used(
        *("originating system", "conversion program", "data description", "program version"),
        note="show SIMIND's, MedCon's and GATE's dialects",
    ),
    used(
        *("Collimator hole diameter", "Collimator thickness", "Collimator hole septa"),
        *("Intrinsic FWHM for the camera", "Crystal Thickness", "Non-Uniform Orbit File"),
        note="SIMIND's camera",
    ),
    used("Name of Aligned Density Map", note="SIMIND's attenuation, in a study's folder"),
    used(
        *(CONVENTION_KEY, START_SENSE_KEY, COLLIMATOR_KEY, CENTRE_KEY, GEOMETRY_KEY),
        *(RANGES_KEY, LINES_KEY),
        note="what the standard's keys cannot hold",
    ),
    warned(
        "Y_offset",
        note="the shift along the rows is not modelled (offset_mm in a geometry file does it)",
        neutral=(0,),
    ),
    warned(
        "acquisition mode",
        note="each view is taken to be at its starting angle, so the image may be turned by half a "
        "step (`start_deg` overrides)",
        neutral=lambda mode: "continuous" not in mode.lower(),
    ),
    warned(
        "calibration factor",
        note="it is not applied; give the camera's cps/MBq as `calibration_cps_per_mbq`",
        neutral=(1, -1, 0),
    ),
    warned(
        "preprocessed",
        note="the values may not be counts any more",
        neutral=("none", "N", "no", "unknown"),
    ),
    warned(
        "applied corrections",
        note="the counts are corrected already, so do not model that again. Decay is used",
        neutral=lambda listed: not re.search("atten|scatter", listed, re.IGNORECASE),
    ),
    warned(
        "attenuation corrected",
        "scatter corrected",
        note="the counts are corrected already, so do not model that again",
        neutral=("N", "no"),
    ),
    refused(
        *("number of gates", "number of time windows", "number of frame groups"),
        note="gated and dynamic SPECT are not supported",
        neutral=(0, 1),
    ),
)
# Real keys that resemble those above.
HARMLESS = (
    *("isotope beta halflife (sec)", "number of images/energy window", "energy window"),
    *("emitomo format version", "program date", "number of dimensions"),
    *("number of radionuclides", "NUD/isotope half life", "study ID"),
)
