"""The columns of a table of events, and the keys of the file beside it."""

from typing import Any

from emitomo._io.fields import FieldTable, used

PLACE_AND_TIME = ("seconds", "start_seconds", "axes", "centre_mm")
# Version 1 lacks these, and so has them at their defaults.
MODEL_DEFAULTS: dict[str, Any] = {
    "calibration_factor": None,
    "dead_time_s": 0.0,
    "randoms": "smooth",
    "blur": True,
    "resolution_mm": None,
    "window_kev": None,
    "energy_resolution": None,
}
ARRAYS_KEY = "has_arrays"

FIELDS = FieldTable(
    "Table of events",
    used("crystal_a", "crystal_b", note="the numbers of the two crystals"),
    used(
        *("ring_a", "detector_a", "layer_a", "ring_b", "detector_b", "layer_b"),
        note="the two crystals, if there are no numbers",
    ),
    used("time_s", note="from time zero, in the heading's unit; a long silence is warned of"),
    used("delayed", note="an event of the delayed window"),
    used("gamma_kev", "gamma_ns", note="a third photon's energy and time, in the heading's units"),
    used(
        "tof_ps",
        note="the time at the first crystal less that at the second, in the heading's unit",
    ),
    used(
        *("scanner", "isotope", "time_of_flight", *PLACE_AND_TIME, *MODEL_DEFAULTS),
        note="in the JSON file beside the table, the arguments of `ListModeScan`",
    ),
    used(ARRAYS_KEY, note="there, that a .npz file holds the normalisation or the attenuation map"),
)
