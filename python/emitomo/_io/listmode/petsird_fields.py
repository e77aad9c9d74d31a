"""The fields of PETSIRD 0.12, by their names in its model."""

from emitomo._io.fields import FieldTable, refused, used, warned

FIELDS = FieldTable(
    "PETSIRD",
    used(
        "scannerGeometry",
        note="each detecting element is a crystal at its centre, whatever its type of module",
    ),
    used("gantryAlignment", note="moves and turns the crystals into the reference frame"),
    used(
        "eventEnergyBinEdges",
        note="a crystal's energy bins are added up; a type of module that detects only above "
        "511 keV is for prompt gamma rays",
    ),
    used("energyResolutionAt511", note="for simulated scatter, with the ends of those bins"),
    used(
        "detectionBinEfficiencies",
        note="the efficiency of each crystal; events in a bin that has none are left out",
    ),
    used(
        "modulePairSGIDLUT",
        note="modules that are not in coincidence add nothing to the sensitivity or the randoms",
    ),
    used(
        "modulePairEfficienciesVectors",
        note="the efficiency of each pair; unless all are alike, they replace the geometric factor",
    ),
    used(
        "calibrationFactor",
        note="gives Bq/mL, if it is not 1 and makes an efficiency that such crystals can have",
    ),
    used(
        "patientOrientation",
        note="the axes; x, y and z are left, posterior and superior for head first, supine",
    ),
    used("radionuclideCodeSequence", note="the isotope, from the first radiopharmaceutical"),
    used(
        "timeInterval",
        note="from time zero, which is the start of the acquisition; time that no block of events "
        "covers is not counted",
    ),
    used("promptEvents", "delayedEvents", note="the coincidences"),
    used(
        "tripleEvents",
        "tripleEventPolicy",
        "promptEventPolicy",
        note="a pair with a prompt gamma, unless the prompts hold it already",
    ),
    used(
        "DeadTimeTimeBlock",
        note="its mean live fraction scales the counts, with a warning if the detectors differ",
    ),
    used(
        "BedMovementTimeBlock",
        "GantryMovementTimeBlock",
        note="one before the first event places the scanner; a frame with a later move is refused",
    ),
    used(
        "tofBinEdges",
        "tofResolution",
        note="time of flight; bins that are uneven, or differ among the types of module, are "
        "summed, with a warning",
    ),
    warned(
        "collimatorType",
        note="septa are modelled only as far as the file's efficiencies hold them",
        neutral=("", "NONE"),
    ),
    warned(
        "externalSignals",
        note="tracked motion is not corrected; the image is a mean over it, as it is over gates",
        neutral=lambda kind: "MOTION" not in kind,
    ),
    warned("quadrupleEvents", note="they are left out"),
    refused(
        "singleEvents",
        note="there are no coincidences, and singles are not sorted into them",
    ),
)
