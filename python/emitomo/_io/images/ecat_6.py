"""ECAT 6 images, in which each plane of each frame has a header, with a VAX's numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.machine import require_memory
from emitomo._io.fields import FieldTable, refused, used, warned
from emitomo._io.stored import StoredImage

from .ecat_blocks import (
    BLOCK,
    TYPES,
    decay_references,
    first_reference,
    frame_times,
    matrices,
    read_block,
    text,
)
from .nifti import damage_reported

# The byte at which each field starts, and its type.
_MAIN = {
    "system_type": (52, "<i2"),
    "file_type": (54, "<i2"),
    "isotope_code": (78, "S8"),
    "isotope_halflife": (86, "real"),
    "gantry_tilt": (122, "real"),
    "compression_code": (160, "<i2"),
    "plane_separation": (448, "real"),
}
_PLANE = {
    "data_type": (126, "<i2"),
    "dimension_1": (132, "<i2"),
    "dimension_2": (134, "<i2"),
    "x_origin": (160, "real"),
    "y_origin": (164, "real"),
    "quant_scale": (172, "real"),
    "pixel_size": (184, "real"),
    "slice_width": (188, "real"),
    "frame_duration": (192, "<i4"),
    "frame_start_time": (196, "<i4"),
    "image_rotation": (296, "real"),
    "decay_corr_fctr": (304, "real"),
    "quant_units": (380, "<i2"),
    "ecat_calibration_fctr": (388, "real"),
}
_VAX_REAL, _ORIGIN = 4, "x_origin, y_origin"
_PLANES_APART_CM = {921: 0.3375, 931: 0.675, 951: 0.3375, 953: 0.3375, 961: 0.3125}
_UNITS = {2: "ECAT counts/s", 3: "uCi/mL", 7: "nCi/mL", 8: "well counts", 9: "Bq/mL", 10: "kBq/mL"}

FIELDS = FieldTable(
    "ECAT 6",
    used("quant_scale", "ecat_calibration_fctr", note="both multiply a plane's values"),
    used("quant_units", note="the unit"),
    used("pixel_size", note="in cm"),
    used("plane_separation", "slice_width", "system_type", note="the first that spaces the planes"),
    used("matrix number", note="the frame and the plane; gates and several beds are refused"),
    used("frame_start_time", "frame_duration", note="in ms, from the start of the scan"),
    used(
        "decay_corr_fctr",
        "isotope_halflife",
        note="a factor other than 1 is taken as applied, and gives the time of the correction",
    ),
    used("isotope_code", note="the isotope"),
    warned(_ORIGIN, note="the image is not moved by it", neutral=(0,)),
    warned(
        "gantry_tilt",
        "image_rotation",
        note="the image is not turned by it",
        neutral=lambda degrees: abs(degrees) < 0.5,
    ),
    refused("file_type", note="it holds sinograms or other data, and not images", neutral=(2,)),
    refused("compression_code", note="compressed files are not supported", neutral=(0,)),
)


def open_image(path: Path) -> StoredImage:
    with damage_reported(path, "ECAT 6"), path.open("rb") as file:
        blocks = _frames_and_planes(path, matrices(file, "<"))
        raw = {n: read_block(file, n, "u1", BLOCK).tobytes() for n in (1, *blocks.flat) if n}
    first = next(n for n in blocks.flat if n)
    vax = 1e-3 < _fields(raw[first], _PLANE, vax=True)["pixel_size"] < 10  # later ones wrote IEEE
    main, planes = _fields(raw.pop(1), _MAIN, vax), {n: _fields(raw[n], _PLANE, vax) for n in raw}
    headers = [main, *planes.values()]
    FIELDS.review(path, lambda name: [round(h[name].item(), 3) for h in headers if name in h])
    origins = [[round(float(p[key]), 3) for key in _ORIGIN.split(", ")] for p in planes.values()]
    FIELDS.review(path, lambda name: origins * (name == _ORIGIN))
    sizes = {(p["dimension_1"], p["dimension_2"], p["pixel_size"]) for p in planes.values()}
    if len(sizes) != 1 or not {p["data_type"] for p in planes.values()} <= {*TYPES, _VAX_REAL}:
        raise InputError("has planes of different sizes, or an unknown type of number")
    *sides, pixel = (each.item() for each in sizes.pop())
    usual = _PLANES_APART_CM.get(int(main["system_type"]), 0)
    steps = [s for s in (main["plane_separation"], planes[first]["slice_width"], usual) if s > 0]
    if not steps:
        raise InputError("gives no distance between its planes, and its scanner is not known")
    grid = Grid.centred((*sides, blocks.shape[1]), [10 * pixel, 10 * pixel, 10 * float(steps[0])])
    frames = [planes[next(n for n in row if n)] for row in blocks]

    def load() -> Floats:
        require_memory(8 * grid.size * len(frames), f"{path}: {len(frames)} frames")
        data = np.zeros((blocks.size, sides[0] * sides[1]), np.float32)
        with damage_reported(path, "ECAT 6"), path.open("rb") as file, np.errstate(all="ignore"):
            for values, block in zip(data, blocks.flat, strict=True):
                if own := planes.get(block):
                    stored = read_block(
                        file, block + 1, TYPES.get(own["data_type"], "<u4"), len(values)
                    )
                    values[:] = _from_vax(stored) if own["data_type"] == _VAX_REAL else stored
                    factor = own["ecat_calibration_fctr"]
                    values *= own["quant_scale"] * (factor if factor > 0 else 1)
        return data.reshape(len(frames), -1).T.reshape(*grid.shape, -1, order="F")

    def timing(*, wants_reference: bool = True) -> dict[str, Any]:
        half_life = float(main["isotope_halflife"])
        found = decay_references(frames, half_life) if wants_reference else []
        return {
            **frame_times(frames),
            "decay_corrected_to_s": first_reference(path, found, half_life) if found else None,
            "isotope": text(main["isotope_code"]) or None,
        }

    return StoredImage(
        "ECAT 6 image",
        grid,
        False,
        _UNITS.get(int(planes[first]["quant_units"]), ARBITRARY_UNIT),
        [path],
        load,
        in_scanner_frame=True,
        frames=len(frames),
        timing=timing,
        placement="the middle of the array",
    )


def _frames_and_planes(path: Path, numbered: dict[int, int]) -> Any:
    """[frame, plane]: the block of each header, or 0 where the file has none."""
    if len({number & 0xFF00F800 for number in numbered}) != 1:
        raise InputError("has no images, or has gates or several beds, which are not supported")
    numbers = np.array(list(numbered))
    frames = np.unique(numbers & 0x1FF, return_inverse=True)[1]
    planes = (numbers >> 16 & 0xFF) + (numbers >> 1 & 0x300)
    blocks = np.zeros((frames.max() + 1, np.ptp(planes) + 1), int)
    blocks[frames, planes - planes.min()] = list(numbered.values())
    if min(numbered.values()) < 3:
        raise InputError("has a damaged directory")
    if lacking := blocks.size - len(numbers):
        warn(f"{path} lacks {lacking} of its planes, which are taken as blank")
    return blocks


def _fields(block: bytes, layout: dict[str, tuple[int, str]], vax: bool) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, (start, kind) in layout.items():
        if kind == "real" and vax:
            found[name] = _from_vax(np.frombuffer(block, "<u4", 1, start))[0]
        else:
            found[name] = np.frombuffer(block, kind.replace("real", "<f4"), 1, start)[0]
    return found


def _from_vax(words: Any) -> Floats:
    """Its halves are the other way round than IEEE's, and its exponent is greater by 2."""
    with np.errstate(invalid="ignore"):
        return (words << 16 | words >> 16).view(np.float32) / np.float32(4)
