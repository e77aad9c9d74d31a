"""Interfile's vocabulary beyond what is read: other real keys, and headers of other things."""

from .lines import Entries, squeeze

# Keys of Interfile 3.3, STIR, Siemens, MedCon and GATE that resemble one in a reader's table.
REAL_KEYS = (
    "date of keys",
    "default number of arc-corrected bins",
    "energy window lower level",
    "energy window lower level (keV)",
    "energy window upper level",
    "energy window upper level (keV)",
    "scale factor (degree/pixel)",
    "scale factor (mm/pixel)",
    "scaling factor (mm/pixel)",
    "study date",
    "study date (yyyy:mm:dd)",
    "study time",
    "study time (hh:mm:ss GMT+00:00)",
    "total number of images",
    "total number of sinograms",
    "total number of data sets",
    "number of dimensions",
    "number of segments",
    "number of detector heads",
    "number of detector layers",
    "number of energy windows",
    "number of time windows",
    "number of time frames",
    "number of frame groups",
    "number of projections",
    "number of rings",
    "number of slices",
    "number of views",
    "number of scan data types",
    "number of image data types",
    "number of emission data types",
    "scan data type description",
    "image data type description",
    "emission data type description",
    "decay corrected",
    "decay correction",
    "decay correction factor",
    "decay correction reference date (yyyy:mm:dd)",
    "decay correction reference time (hh:mm:ss GMT+00:00)",
    "start horizontal bed position (mm)",
    "end horizontal bed position (mm)",
    "start vertical bed position (mm)",
    "NUD/imaging modality",
)


def foreign_header(entries: Entries) -> str | None:
    """What a file of 'key := value' lines is, if it describes neither an image nor projections."""

    def value(key: str) -> str:
        return squeeze(entries.values.get(squeeze(key), [""])[0])

    if entries.title == "rootheader" or value("GATE scanner type"):
        return "describes GATE's ROOT output, which is PET list mode with a 'GATE scanner type'"
    if value("number of normalization components"):
        return "describes a Siemens normalisation, and no scan or image (`normalisation`)"
    if value("name of data file"):
        return None
    if entries.title == "multi" or value("data set [1]"):
        return (
            "is a main header, which lists other files; give the header of each time frame "
            "or bed instead. Gates are not supported"
        )
    if entries.title.endswith("parameters"):
        return "holds parameters for one of STIR's programs; give the header of the data"
    return None
