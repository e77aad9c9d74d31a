"""ECAT 7 image volumes."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import ecat

from emitomo._core.arrays import Floats
from emitomo._core.axes import DEFAULT_AXES, POSITION_AXES
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT
from emitomo._core.machine import require_memory
from emitomo._io.fields import FieldTable, refused, used, warned
from emitomo._io.stored import StoredImage
from emitomo._io.unit_codes import spelt_out

from .ecat_blocks import (
    TYPES,
    decay_references,
    first_reference,
    frame_times,
    matrices,
    read_block,
    text,
)
from .nifti import damage_reported

_DECAY_CORRECTED, _PROCESSED = 512, 2
_POSITIONS = ("FFP", "HFP", "FFS", "HFS", "FFDR", "HFDR", "FFDL", "HFDL")

FIELDS = FieldTable(
    "ECAT 7",
    used("scale_factor", "ecat_calibration_factor", note="both multiply a frame's values"),
    used("data_units", "calibration_unitS", note="the unit, if there is a calibration factor"),
    used("x_pixel_size", "y_pixel_size", "z_pixel_size", note="in cm, the same in all frames"),
    used(
        "x_offset",
        "y_offset",
        "z_offset",
        note="the image's middle, in cm, and towards the right, anterior and superior if supine",
    ),
    used("patient_orientation", note="the axes; any but head first, supine gets a warning"),
    used("frame_start_time", "frame_duration", note="in ms, from the start of the scan"),
    used(
        "corrections_applied",
        "decay_corr_fctr",
        "isotope_halflife",
        note="whether decay is corrected, and to which time",
    ),
    used("isotope_name", note="the isotope"),
    warned(
        "gantry_tilt", "z_rotation_angle", note="the image is not turned by it", neutral=(0, -1)
    ),
    refused(
        "file_type",
        note="it holds sinograms or other data, and not image volumes",
        neutral=(2, 6, 7),
    ),
    refused(
        "num_gates",
        "num_bed_pos",
        note="gates and several beds are not supported",
        neutral=lambda count: count <= 1,
    ),
)


def open_image(path: Path) -> StoredImage:
    with (
        damage_reported(path, "ECAT 7"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
    ):
        main: Any = ecat.EcatHeader.from_fileobj(file)
        FIELDS.review(path, lambda name: [main[name].item()] if name in main.keys() else [])  # noqa: SIM118
        numbered = {number & 0x1FF: block for number, block in matrices(file, ">").items()}
        blocks = [numbered[number] for number in sorted(numbered)]
        frames: list[Any] = [
            read_block(file, n, ecat.subhdr_dtype.newbyteorder(">"), 1)[0] for n in blocks
        ]
    FIELDS.review(
        path, lambda name: [each[name].item() for each in frames if name in each.dtype.names]
    )
    sizes = {tuple(int(each[f"{axis}_dimension"]) for axis in "xyz") for each in frames}
    if len(sizes) != 1 or not {int(each["data_type"]) for each in frames} <= set(TYPES):
        raise InputError("has no frames, frames of different sizes, or an unknown type of number")
    axes, doubt = _axes(int(main["patient_orientation"]))
    shape = sizes.pop()
    grid, *others = (_grid(each, shape, axes) for each in frames)
    if moved := [number for number, each in enumerate(others, 2) if each != grid]:
        warn(f"{path}: frame {moved[0]} has another pixel size or offset; taking frame 1's for all")
    calibration = float(main["ecat_calibration_factor"])

    def load() -> Floats:
        require_memory(8 * grid.size * len(frames), f"{path}: {len(frames)} frames")
        data = np.empty((len(frames), grid.size), np.float32)
        with damage_reported(path, "ECAT 7"), path.open("rb") as file, np.errstate(all="ignore"):
            for values, block, own in zip(data, blocks, frames, strict=True):
                values[:] = read_block(file, block + 1, TYPES[own["data_type"]], grid.size)
                values *= own["scale_factor"] * (calibration or 1)
        return data.T.reshape(*grid.shape, -1, order="F")

    def timing(*, wants_reference: bool = True) -> dict[str, Any]:
        return {
            **frame_times(frames),
            "decay_corrected_to_s": _reference(path, main, frames) if wants_reference else None,
            "isotope": text(main["isotope_name"]) or None,
        }

    if main["calibration_unitS"] == _PROCESSED and calibration not in (0, 1):
        warn(
            f"{path} is marked as processed, and may already hold its "
            f"ecat_calibration_factor of {calibration:g}, which is applied"
        )
    return StoredImage(
        "ECAT 7 image",
        grid,
        not doubt,
        spelt_out((calibration and text(main["data_units"])) or ARBITRARY_UNIT),
        [path],
        load,
        in_scanner_frame=True,
        frames=len(frames),
        timing=timing,
        placement="its x, y and z offsets, with the signs that nibabel gives them",
        doubt=doubt,
    )


def _axes(code: int) -> tuple[str, str]:
    """The axes, and why they are in doubt. 0 is feet first and prone, but also a field not set."""
    if not 0 < code < len(_POSITIONS):
        return DEFAULT_AXES, f"gives no orientation, with 'patient_orientation' = {code}"
    position = _POSITIONS[code]
    doubt = f"has 'patient_orientation' {position}, for which programs store images differently"
    return POSITION_AXES[position], "" if position == "HFS" else doubt


def _grid(frame: Any, shape: tuple[int, ...], axes: str) -> Grid:
    voxel = [10 * float(frame[f"{axis}_pixel_size"]) for axis in "xyz"]
    centre = [-10 * float(frame[f"{axis}_offset"]) for axis in "xyz"]  # against the indices
    return Grid.centred(shape, voxel, axes=axes, centre_mm=centre)


def _reference(path: Path, main: Any, frames: list[Any]) -> float | None:
    """The time to which decay is corrected. As a rule that is the start of the scan."""
    flags = [bool(each["corrections_applied"] & _DECAY_CORRECTED) for each in frames]
    if len(set(flags)) > 1:
        other = flags.index(not flags[0]) + 1
        warn(f"{path}: only one of frames 1 and {other} is corrected for decay; taking all as 1")
    found = decay_references(frames, float(main["isotope_halflife"]))
    if not flags[0]:
        if found:
            warn(f"{path} has a decay_corr_fctr, which by corrections_applied is not applied")
        return None
    return first_reference(path, found, float(main["isotope_halflife"])) if found else 0.0
