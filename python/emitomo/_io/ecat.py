"""ECAT 7 image volumes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import ecat

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.machine import require_memory

from .nifti import damage_reported
from .stored import StoredImage

_BLOCK, _HEAD_FIRST_SUPINE, _DECAY_CORRECTED = 512, 3, 512
_VOLUME_FILES = (2, 6, 7)
_TYPES = {1: "u1", 2: "<i2", 3: "<i4", 5: ">f4", 6: ">i2", 7: ">i4"}


def open_image(path: Path) -> StoredImage:
    with (
        damage_reported(path, "ECAT 7"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
    ):
        main: Any = ecat.EcatHeader.from_fileobj(file)
        if (
            main["file_type"] not in _VOLUME_FILES
            or max(main["num_gates"], main["num_bed_pos"]) > 1
        ):
            raise InputError("holds sinograms, gates or several beds, and not image volumes")
        blocks = _directory(file)
        frames: list[Any] = [
            _read(file, n, ecat.subhdr_dtype.newbyteorder(">"), 1)[0] for n in blocks
        ]
    sizes = {tuple(int(each[f"{axis}_dimension"]) for axis in "xyz") for each in frames}
    if len(sizes) != 1 or not {int(each["data_type"]) for each in frames} <= set(_TYPES):
        raise InputError("has no frames, frames of different sizes, or an unknown type of number")
    grid = Grid.centred(
        sizes.pop(), [10 * float(frames[0][f"{axis}_pixel_size"]) for axis in "xyz"]
    )
    calibration = float(main["ecat_calibration_factor"])

    def load() -> Floats:
        require_memory(8 * grid.size * len(frames), f"{path}: {len(frames)} frames")
        data = np.empty((len(frames), grid.size), np.float32)
        with damage_reported(path, "ECAT 7"), path.open("rb") as file, np.errstate(all="ignore"):
            for values, block, own in zip(data, blocks, frames, strict=True):
                values[:] = _read(file, block + 1, _TYPES[own["data_type"]], grid.size)
                values *= own["scale_factor"] * (calibration or 1)
        return data.T.reshape(*grid.shape, -1, order="F")

    timing = {
        "start_seconds": [each["frame_start_time"] / 1000 for each in frames],
        "seconds": [each["frame_duration"] / 1000 for each in frames],
        "decay_corrected_to_s": 0.0
        if frames[0]["corrections_applied"] & _DECAY_CORRECTED
        else None,
        "isotope": _text(main["isotope_name"]) or None,
    }
    unit = (calibration and _text(main["data_units"])) or ARBITRARY_UNIT
    oriented = bool(main["patient_orientation"] == _HEAD_FIRST_SUPINE)
    return StoredImage(
        "ECAT 7 image", grid, oriented, unit, [path], load, True, len(frames), lambda: timing
    )


def _read(file: Any, block: int, dtype: Any, count: int) -> Any:
    file.seek((block - 1) * _BLOCK)
    return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)


def _directory(file: Any) -> list[int]:
    """The first block of each frame, in order. nibabel would follow a damaged chain for ever."""
    block, seen, frames = 2, set(), dict[int, int]()
    while block > 1 and block not in seen:
        seen.add(block)
        (_, block, _, used), *rows = _read(file, block, ">i4", 128).reshape(32, 4).tolist()
        frames |= {number & 0x1FF: first for number, first, _, status in rows[:used] if status > 0}
    return [frames[number] for number in sorted(frames)]


def _text(value: Any) -> str:
    return str(value.item().partition(b"\0")[0].decode("latin-1").strip())
