"""The keys of images in Interfile."""

import re

from emitomo._io.fields import FieldTable, used, warned

from .data import DATA_FIELDS
from .header import POSITION_FIELD

UNIT_KEY = "emitomo unit"


def _is_upright(cosines: str) -> bool:
    rounded = re.sub(r"\.0*(?![1-9\d])|-(?=0)", "", cosines)
    return re.findall(r"[^,{}\s]+", rounded) == ["1", "0", "0", "0", "1", "0"]


FIELDS = FieldTable(
    "Interfile images",
    *DATA_FIELDS,
    POSITION_FIELD,
    used(
        *("matrix size", "matrix axis label", "number of slices", "total number of images"),
        note="the sides, which must be x, y and z",
    ),
    used(
        *("scaling factor (mm/pixel)", "scale factor (mm/pixel)"),
        *("centre-centre slice separation (pixels)", "slice thickness (pixels)"),
        note="the size of a voxel",
    ),
    used("first pixel offset (mm)", note="where the image lies"),
    used(
        *("version of keys", "imaging modality", "type of data"),
        note="whose rule places the image: STIR's for PET or for SPECT, or CASToR's",
    ),
    used("slice orientation", note="slices that are not transverse have no known orientation"),
    used(UNIT_KEY, "units", note="the unit, which `quantification units` may name too"),
    used("Units of data (ECT)", note="SIMIND's map is in 1/cm if this is mu"),
    used("number of time frames", note="several are refused"),
    warned(
        *("number of image data types", "number of energy windows", "number of time windows"),
        *("number of frame groups", "number of respiratory gates", "number of cardiac gates"),
        note="only the first volume is read",
        neutral=(0, 1),
    ),
    warned(
        *("start horizontal bed position (mm)", "start vertical bed position (mm)"),
        *("gantry offset (mm)", "origin (mm)"),
        note="positions are from the scanner's centre, and this does not move the image",
        neutral=(0,),
    ),
    warned("gantry tilt angle (degrees)", note="the image is not tilted", neutral=(0,)),
    warned(
        "image orientation",
        note="the axes come from 'patient orientation' instead (`axes` overrides)",
        neutral=_is_upright,
    ),
)
