"""Writing sinograms in STIR's Interfile."""

from pathlib import Path

import numpy as np

from emitomo._core.errors import FileError
from emitomo._io.output import staged
from emitomo._io.text import PathLike
from emitomo._pet.scan import PetScan
from emitomo._pet.scanner import crystal_pitch_mm

from .header import (
    FORMAT_VERSION,
    SINOGRAMS_FORMAT_VERSION,
    VERSION_KEY,
    Lines,
    data_name,
    lines_text,
    position_lines,
)
from .pet_header import (
    DELAYEDS_KEY,
    GAPS_KEY,
    RESOLUTION_KEYS,
    RING_GAPS_KEY,
    SUMMED_KEY,
    WINDOW_KEYS,
)
from .pet_model import stored_model
from .time_bins import timing_lines


def output_files(path: Path) -> list[Path]:
    if path.suffix.lower() != ".hs":
        raise FileError(f"{path}: the name of sinograms must end in .hs")
    return [path, path.with_suffix(".s")]


def write_sinograms(scan: PetScan, path: PathLike, more: Lines | None = None) -> None:
    path, data_path = output_files(Path(path))
    ends = np.cumsum(scan.layout.segment_planes)[:-1]
    stored = [scan.counts]
    if scan.layout.time_of_flight:
        stored = list(scan.counts.swapaxes(0, 1)[::-1])  # STIR counts them the other way
    stored += [] if scan.delayeds is None else [scan.delayeds]
    model, arrays = stored_model(scan, sum(each.nbytes for each in stored))
    is_newer = model or scan.layout.time_of_flight or scan.layout.scanner.gap_every_ring
    lines = _lines(scan, data_path, SINOGRAMS_FORMAT_VERSION if is_newer else FORMAT_VERSION)
    with staged(path) as staging:
        text = lines_text([*lines, *model, *(more or ()), ("!END OF INTERFILE", "")])
        with staging.path_for(data_path).open("wb") as file:
            for counts in stored:
                for segment in np.split(counts, ends, axis=1):
                    file.write(np.ascontiguousarray(segment, "<f4").data)
            for array in arrays:
                file.write(np.ascontiguousarray(array, "<f4").data)
        staging.write_text(path, text)


def _lines(scan: PetScan, data_path: Path, version: int) -> Lines:
    layout, isotope = scan.layout, scan.isotope
    scanner, (lows, highs) = layout.scanner, np.transpose(layout.segments).tolist()
    sides = {
        "segment": len(lows),
        "view": layout.shape[0],
        "axial coordinate": layout.segment_planes,
        "tangential coordinate": layout.bins,
    }
    matrix, timing = timing_lines(layout.time_of_flight, scanner.time_of_flight)
    for axis, (label, size) in zip((4, 3, 2, 1), sides.items(), strict=True):
        matrix += [(f"matrix axis label [{axis}]", label), (f"!matrix size [{axis}]", size)]
    return [
        ("!INTERFILE", ""),
        ("!imaging modality", "PT"),
        ("name of data file", data_name(data_path.name)),
        ("originating system", "userdefined"),
        ("!version of keys", "STIR6.0"),
        (VERSION_KEY, version),
        (SUMMED_KEY, "summed" if scan.summed else "averaged"),
        (GAPS_KEY, scanner.gap_every or None),
        (RING_GAPS_KEY, scanner.gap_every_ring or None),
        (DELAYEDS_KEY, None if scan.delayeds is None else scan.counts.nbytes),
        ("!GENERAL DATA", ""),
        *position_lines(scan.axes),
        ("!GENERAL IMAGE DATA", ""),
        ("!type of data", "PET"),
        ("imagedata byte order", "LITTLEENDIAN"),
        ("number of radionuclides", 1),
        ("radionuclide name [1]", isotope and isotope.name),
        ("radionuclide halflife (sec) [1]", isotope and isotope.half_life_s),
        ("radionuclide branching factor [1]", isotope and isotope.positron_fraction),
        ("!PET STUDY (General)", ""),
        ("!PET data type", "Emission"),
        ("applied corrections", "{arc correction}" if layout.bin_mm else "{None}"),
        ("!number format", "float"),
        ("!number of bytes per pixel", 4),
        ("number of dimensions", len(layout.shape) + 1),
        *matrix,
        ("minimum ring difference per segment", lows),
        ("maximum ring difference per segment", highs),
        ("Scanner parameters", ""),
        ("Scanner type", " ".join(scanner.name.replace(";", " ").split()) or "userdefined"),
        ("Number of rings", scanner.rings),
        ("Number of detectors per ring", scanner.crystals_per_ring),
        ("Inner ring diameter (cm)", scanner.radius_mm / 5),
        ("Average depth of interaction (cm)", 0),
        ("Distance between rings (cm)", scanner.ring_pitch_mm / 10),
        ("Default bin size (cm)", (layout.bin_mm or crystal_pitch_mm(scanner)[0] / 2) / 10),
        ("View offset (degrees)", scanner.view_offset_deg),
        ("Maximum number of non-arc-corrected bins", scanner.bins),
        ("Default number of arc-corrected bins", layout.bins),
        *timing,
        (RESOLUTION_KEYS[0], scan.energy_resolution),
        (RESOLUTION_KEYS[1], scan.energy_resolution and 511),
        ("End scanner parameters", ""),
        ("effective central bin size (cm)", layout.bin_mm and layout.bin_mm / 10),
        ("number of energy windows", scan.window_kev and 1),
        *(
            (f"{keys[0]} [1]", kev)
            for keys, kev in zip(WINDOW_KEYS, scan.window_kev or (), strict=False)
        ),
        ("number of time frames", 1),
        ("image duration (sec) [1]", scan.seconds),
        ("image relative start time (sec) [1]", scan.start_seconds or (scan.seconds and 0)),
    ]
