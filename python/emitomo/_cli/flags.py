"""The library's messages name Python arguments, in backticks. Here these become options."""

import argparse
import re
from collections.abc import Callable, Iterator

from .isotope import EXAMPLE
from .options import actions_of

# The arguments whose option has another name.
FLAGS = {
    "activity_mbq": "--activity",
    "at_mm": "--at",
    "attenuation_from_ct": "--ct",
    "attenuation_map": "--mu",
    "attenuation_map(unit=...)": "--mu-unit",
    "axis_offset_mm": "--axis-offset",
    "background_cps": "--background",
    "beds_mm": "--beds",
    "blood_volume": "--co-scan",
    "calibration_cps_per_mbq": "--calibration",
    "centre_mm": "--centre",
    "CrystalScanner": "--crystals",
    "dead_time_s": "--dead-time",
    "decay_corrected": "--blood-decay",
    "decay_corrected=True": "--blood-decay corrected",
    "delay_s": "--delay",
    "dispersion_s": "--dispersion",
    "distances_mm": "--psf-distances",
    "dose_mbq": "--dose",
    "end_s": "--end",
    "extent_deg": "--extent",
    "fit_interval_s": "--fit-interval",
    "fit_psf": "--psf",
    "global_normalisation": "--global",
    "inhalation_s": "--inhalation",
    "k_per_min": "--k",
    "material": "--septa-material",
    "metz_mm": "--metz",
    "pixel_mm": "--pixel-size",
    "radius_mm": "--radius",
    "rates": "--decay-series",
    "read_blood(unit=...)": "--blood-unit",
    "read_dynamic(unit=...)": "--image-unit",
    "realign=False": "--no-realign",
    "second_at_s": "--second-at",
    "seconds": "--duration",
    "septa_mm": "--septa",
    "sheets": "--projector",
    "start_deg": "--start-angle",
    "start_seconds": "--start",
    "summed": "--bins",
    "time_of_flight=False": "--no-tof",
    "tof_resolution_ps": "--tof-resolution",
    "variance_smoothing_mm": "--variance-smoothing",
    "volume_ml": "--volume",
    "voxel_mm": "--voxel-size",
    "weight_kg": "--weight",
    "without_time_of_flight": "--no-tof",
    "widths_kev": "--window-widths",
}
# Advice that differs by more than a name.
PHRASES = {
    "needs `read_raw`": "needs its shape, in a study's file or in emitomo.read_raw",
    "`read_study` takes them": "with --study 1, recon takes them",
    "an `Isotope` of your own": f"its half-life and lines, as in --isotope {EXAMPLE}",
    "`pixel_mm` gives a picture's": "--psf-pixel-size overrides",
    "`centre_mm` gives their places": "--beds gives their places",
    "series needs its isotope (`isotope`)": "series needs its isotope (--decay-isotope)",
    "`uniformity` leaves them out": "--dead-pixels leaves them out",
    "a new `SpectScan` of these counts keeps them": "--keep-zeros overrides",
    "bed (`centre_mm` overrides)": "bed (recon's --centre overrides)",
    "`scanner`, which may be a `CrystalScanner`": "--scanner or --crystals",
    "`fbp`, `ssrb` or `fbp3d`": "--algorithm fbp, ssrb or 3drp",
}


# The same for a command that takes a study's file, whose keys stand in place of options.
KEYS = {
    "blood_volume": "[carbon_monoxide]",
    "calibration_factor": "'blood_calibration'",
    "decay_corrected": "'blood_decay'",
    "decay_corrected=True": "'blood_decay'",
    "read_blood(unit=...)": "'blood_unit'",
    "read_dynamic(unit=...)": "'image_calibration' or 'image_unit'",
    "subject": "--subject",
}


def as_keys(message: str) -> str:
    message = message.replace("needs `read_raw`", "needs 'shape', 'dtype' and 'voxel_mm'")
    return re.sub(r"`([^`]+)`", lambda name: KEYS.get(name[1], f"'{name[1]}'"), message)


def translator(parser: argparse.ArgumentParser) -> Callable[[str], str]:
    """`axes` becomes --axes, and `randoms='none'` becomes --randoms none."""
    flags = dict(reversed(list(_flags_by_name(parser)))) | FLAGS

    def option(match: re.Match[str]) -> str:
        if match[1] in flags:
            return flags[match[1]]
        name, _, value = match[1].partition("=")
        return " ".join([flags[name], value.strip("'")]) if name in flags else match[0]

    def translate(message: str) -> str:
        for phrase, advice in PHRASES.items():
            message = message.replace(phrase, advice)
        message = re.sub(r"`time_of_flight.mashed\((\d+)\)`", r"--tof-mash \1", message)
        return re.sub(r"`([^`]+)`", option, message)

    return translate


def _flags_by_name(parser: argparse.ArgumentParser) -> Iterator[tuple[str, str]]:
    """Of every command, since one such as `info` tells what another will need."""
    for action in actions_of(parser):
        if action.option_strings:
            yield action.dest, action.option_strings[-1]
        elif isinstance(action.choices, dict):
            for command in action.choices.values():
                yield from _flags_by_name(command)
