"""The keys of PET sinograms in Interfile."""

from collections.abc import Callable

from emitomo._io.fields import FieldTable, refused, used, warned
from emitomo._io.text import parse_number

from . import pet_model as interfile_pet_model
from .data import DATA_FIELDS, is_number
from .header import POSITION_FIELD, squeeze
from .pet_frames import (
    BED_END_KEY,
    BED_KEYS,
    BED_ZERO_KEY,
    DATE_KEYS,
    DECAY_KEYS,
    DOSE_KEYS,
    INJECTION_KEYS,
    SEVERAL_BEDS,
    TIME_KEYS,
)
from .pet_header import (
    DELAYEDS_KEY,
    GAPS_KEY,
    RESOLUTION_KEYS,
    RING_GAPS_KEY,
    SUMMED_KEY,
    WINDOW_KEYS,
)
from .time_bins import TIME_FIELDS


def _near(value: float, within: float) -> Callable[[str], bool]:
    return lambda text: is_number(text) and abs(parse_number(text, "a key") - value) <= within


FIELDS = FieldTable(
    "Interfile PET sinograms",
    *DATA_FIELDS,
    POSITION_FIELD,
    used("matrix size", "matrix axis label", note="the sides of the sinograms, and their order"),
    used(
        *("minimum ring difference per segment", "maximum ring difference per segment"),
        *("axial compression", "maximum ring difference", "segment table"),
        note="the segments",
    ),
    used("originating system", "scanner type", note="a preset, where the header gives no sizes"),
    used(
        *("number of rings", "number of detectors per ring", "distance between rings (cm)"),
        *("inner ring diameter (cm)", "ring diameter (cm)", "gantry crystal radius (cm)"),
        *("average depth of interaction (cm)", "view offset (degrees)"),
        *("maximum number of non-arc-corrected bins", GAPS_KEY, RING_GAPS_KEY),
        note="the scanner",
    ),
    used(
        "scanner geometry (BlocksOnCylindrical/Cylindrical/Generic)",
        note="any but cylindrical is refused, unless `--scanner` replaces it",
    ),
    used(
        *("effective central bin size (cm)", "default bin size (cm)", "bin size (cm)"),
        "scale factor (mm/pixel)",
        note="the width of arc-corrected bins",
    ),
    used(
        "applied corrections",
        note="arc correction sets the bins, one for decay is taken out, and others are warned of",
    ),
    used(*DECAY_KEYS, note="a correction for decay is taken out, as the model holds the decay"),
    *TIME_FIELDS,
    used(*WINDOW_KEYS[0], *WINDOW_KEYS[1], *RESOLUTION_KEYS, note="for simulated scatter"),
    used("scan data type description", DELAYEDS_KEY, note="which data sets are the randoms"),
    used(SUMMED_KEY, note="whether a plane is the sum or the mean of its ring pairs"),
    used(
        *("number of time frames", "image duration (sec)", "image relative start time (sec)"),
        note="the frames",
    ),
    used(*INJECTION_KEYS, *DOSE_KEYS, note="go into the record, for SUV and for DICOM output"),
    used(*DATE_KEYS, *TIME_KEYS, note="frames in several files count from the first file's"),
    used(
        *("isotope name", "isotope gamma halflife (sec)", "isotope branching factor"),
        *("radionuclide name", "radionuclide halflife (sec)", "radionuclide branching factor"),
        note="the decay and the positrons; a known name wins, with a warning if they differ",
    ),
    used(
        *BED_KEYS,
        note="places each of several files along z. A lone one that is not at zero is warned of, "
        "unless `--centre` places it",
    ),
    used(BED_ZERO_KEY, note="must be the same in the files of several beds"),
    used(BED_END_KEY, note="a bed that ends away from its start is warned of"),
    used(*interfile_pet_model.KEYS, note="the terms of a scan that emitomo saved"),
    refused(
        *("number of bed positions", "number of horizontal bed offsets"),
        note=SEVERAL_BEDS,
        neutral=(0, 1),
    ),
    refused(
        *("horizontal bed translation", "sinogram type"),
        note="a bed that moves during the scan is not supported",
        neutral=lambda text: not any(word in squeeze(text) for word in ("continuous", "cbm")),
    ),
    warned(
        "PET data type",
        note="its values are taken as counts",
        neutral=("emission", "transmission", "blank"),
    ),
    warned(
        *("method of attenuation correction", "method of scatter correction"),
        "method of random correction",
        note="the counts may be corrected already; if so, do not correct them again",
        neutral=("none",),
    ),
    warned(
        *("calibration factor", "scanner quantification factor (Bq*s/ECAT counts)"),
        note="it holds for another program's model, and is not applied (`calibration_factor`)",
        neutral=(-1, 0, 1),
    ),
    warned(
        *("GIM loss fraction", "PDR loss fraction", "dead time correction factor"),
        note="these losses are not corrected (`dead_time_s`)",
        neutral=_near(1, 0.01),
    ),
    warned(
        "gantry tilt angle (degrees)",
        note="the image is along the gantry's axes, and is not tilted",
        neutral=_near(0, 0.1),
    ),
    warned(
        *("number of energy windows", "number of time windows", "number of gates"),
        *("number of respiratory gates", "number of cardiac gates"),
        note="only the first data set of each frame is read",
        neutral=(0, 1),
    ),
    warned(
        "number of detector layers",
        note="all events are taken at the average depth of interaction",
        neutral=(-1, 0, 1),
    ),
)
