"""The tags and the keys of list mode in binary words."""

from emitomo._io.fields import Field, FieldTable, used, warned
from emitomo._io.interfile.pet_fields import FIELDS as SINOGRAM_FIELDS


def _as_for_sinograms(*names: str) -> list[Field]:
    return [field for field in SINOGRAM_FIELDS.fields if set(names) & set(field.names)]


SIEMENS_FIELDS = FieldTable(
    "Siemens list mode",
    used("LM event and tag words format (bits)", note="any but 32 is refused"),
    used("data offset in bytes", note="where the words begin"),
    used("total listmode word counts", note="a file that is shorter is warned of"),
    used(
        *("number of projections", "number of views", "maximum ring difference"),
        note="the lines that were recorded, and so the sensitivity",
    ),
    used("axial compression", note="an event takes one of its bin's pairs of crystals, by lot"),
    used(
        *("number of TOF time bins", "TOF mashing factor"),
        note="they divide the scanner's window; without one they are summed, with a warning",
    ),
    used(
        *("image duration (sec)", "image relative start time (sec)"),
        note="time zero, where the time tags do not count from it",
    ),
    *_as_for_sinograms(
        *("patient orientation", "originating system", "number of rings", "isotope name"),
        *("start horizontal bed position (mm)", "number of bed positions"),
        *("horizontal bed translation", "calibration factor", "GIM loss fraction"),
        *("gantry tilt angle (degrees)", "energy resolution"),
    ),
    used(
        "time tags",
        note="they may wrap round; time that they skip is not counted, and a clock that goes back "
        "is carried on, both with a warning",
    ),
    used("horizontal bed tags", note="a frame in which the bed moves is refused"),
    warned("changes in vertical bed tags", note="the bed's height is not followed"),
    warned(
        "motion-tracking tags",
        note="motion is not corrected; the image is a mean over it, as it is over gates",
    ),
    warned(
        "share of events lost",
        note="the scanner's counters say so, and the activity is low by as much",
        neutral=lambda share: share < 0.005,
    ),
)

SAFIR_FIELDS = FieldTable(
    "SAFIR list mode",
    used("ring", "detector", "layer", note="each crystal, by the scanner or the crystal map"),
    used("delayed", note="an event of the delayed window"),
    used(
        "time records",
        note="the first is time zero; a long silence, or a clock that goes back, is warned of",
    ),
    warned("events with reserved bits", note="their meaning is not known, and they are counted"),
)
