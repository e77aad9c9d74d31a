"""NIfTI, and Analyze 7.5 for reading."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats, format_shape
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.machine import require_memory
from emitomo._core.process import hidden
from emitomo._io.fields import FieldTable, used, warned
from emitomo._io.output import Staging
from emitomo._io.stored import StoredImage
from emitomo._io.text import DAMAGE

with hidden("pydicom"):  # which would double the time
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.imageglobals import logger
    from nibabel.openers import ImageOpener
    from nibabel.spatialimages import HeaderDataError

    from . import analyze

_MM_PER_UNIT = {"meter": 1000.0, "mm": 1.0, "micron": 0.001, "unknown": 1.0}
_MOST_HEADER_BYTES = 2**26
_MOST_PACKING = 1032  # by gzip
_UNIT_PREFIX = "emitomo unit="
_DESCRIPTION_BYTES = 79

FIELDS = FieldTable(
    "NIfTI and Analyze 7.5",
    used("scl_slope", "scl_inter", note="the scale, which SPM keeps at the same place in Analyze"),
    used(
        "sform_code",
        "qform_code",
        note="the sform places the image, or else the qform; mirror images get a warning",
    ),
    used("pixdim", "xyzt_units", "vox_units", note="the voxel size, and the unit of lengths"),
    used("descrip", note="the unit of the values, if emitomo wrote it"),
    used("orient", note="Analyze's order of axes, in which left and right are not reliable"),
    used("origin", note="SPM's voxel at the origin, unless a `.mat` file places the image"),
    warned(
        "toffset",
        note="it is not added to the frames' times, which are from the JSON file",
        neutral=(0,),
    ),
)


@contextmanager
def damage_reported(path: Path, kind: str = "NIfTI") -> Iterator[None]:
    """What nibabel logs of its repairs to a header becomes a warning."""
    repairs: list[logging.LogRecord] = []
    logger.addFilter(held := repairs.append)  # type: ignore[arg-type]
    try:
        yield
    except InputError:
        raise
    except (*DAMAGE, ImageFileError, HeaderDataError, OSError) as error:
        raise InputError(
            f"too short, damaged or not {kind}: {' '.join(str(error).split())}"
        ) from None
    finally:
        logger.removeFilter(held)  # type: ignore[arg-type]
    for each in repairs:
        if each.levelno >= logging.WARNING and "SPM" not in each.getMessage():
            warn(f"{path}: {each.getMessage()}")


def _limit_extensions(path: Path) -> None:
    """nibabel reads them with the header, however far they unpack."""
    with ImageOpener(str(path)) as file:
        start = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            offset = kind(start[: kind.sizeof_hdr], check=False)["vox_offset"]
            if offset > _MOST_HEADER_BYTES:
                raise InputError(f"claims a header of over {_MOST_HEADER_BYTES >> 20} MB")


def open_image(path: Path) -> StoredImage:
    with damage_reported(path):
        _limit_extensions(path)
        stored: Any = analyze.load(path) or nibabel.load(path, mmap=False)
        is_nifti = isinstance(stored.header, nibabel.Nifti1Header)
        length_unit = stored.header.get_xyzt_units()[0] if is_nifti else "mm"
    header = stored.header
    shape = (*stored.shape, 1, 1)[:3]
    if any(side != 1 for side in stored.shape[4:]) or min(stored.shape, default=0) < 1:
        raise InputError(f"holds {format_shape(stored.shape)} values, and not 3D images")
    frames = int((*stored.shape, 1, 1, 1)[3])
    if header.get_data_dtype().kind not in "iuf":
        raise InputError(f"holds {header.get_data_dtype()} values, which are not real numbers")

    if not is_nifti:
        with damage_reported(path, "Analyze"):
            placement = analyze.placement(path, stored, shape)
    else:
        placement = _placement(path, stored, shape, length_unit)
        FIELDS.review(path, lambda name: [float(header[name])] * (frames > 1))
    grid = placement["grid"]

    def load() -> Floats:
        require_memory(12 * grid.size * frames, f"{path}: {format_shape(stored.shape)} values")
        with damage_reported(path):
            data = Path(stored.file_map["image"].filename)
            most = data.stat().st_size * (_MOST_PACKING if data.suffix.lower() == ".gz" else 1)
            if grid.size * frames * header.get_data_dtype().itemsize > most:
                raise InputError(f"too short for its {format_shape(stored.shape)} values")
            return stored.get_fdata(dtype=np.float32).reshape(*shape, -1, order="F")

    description = header["descrip"].item().decode("utf-8", "replace")
    files = [Path(holder.filename) for holder in stored.file_map.values()]
    return StoredImage(
        "NIfTI image" if is_nifti else "Analyze image",
        unit=description.partition(_UNIT_PREFIX)[2] or ARBITRARY_UNIT,
        files=files,
        load=load,
        frames=frames,
        **placement,
    )


def _placement(path: Path, stored: Any, shape: tuple[int, ...], unit: str) -> dict[str, Any]:
    """Arguments of StoredImage."""
    header, scale = stored.header, _MM_PER_UNIT[unit]
    if unit == "unknown":
        warn(f"{path} gives no unit of length; taking mm")
    forms = {}
    for name in (name for name in ("sform", "qform") if header[f"{name}_code"]):
        with suppress(ValueError, HeaderDataError):  # which InputError is too
            affine = header.get_sform() if name == "sform" else header.get_qform()
            forms[name] = Grid(shape, np.diag([scale, scale, scale, 1]) @ affine)
        if not forms:
            warn(f"{path}: its {name} is not a valid affine, and is ignored")
    if len({np.linalg.det(each.affine) > 0 for each in forms.values()}) > 1:
        warn(f"{path}: its sform and its qform are mirror images; taking the sform")
    if len(stored.shape) > 3 and (mat := path.with_suffix(".mat")).exists():
        warn(f"{path}: ignoring {mat.name}, in which SPM keeps the movement of each frame")
    for name, grid in forms.items():
        return {"grid": grid, "oriented": True, "has_affine": True, "placement": f"its {name}"}
    grid = Grid.centred(shape, (scale * np.abs(header["pixdim"][1:4])).tolist())
    return {"grid": grid, "oriented": False, "placement": "the middle of the array"}


def write_image(image: Image | DynamicImage, path: Path, staging: Staging) -> None:
    write_array(image.data, image.grid, image.unit, path, staging)


def write_array(data: Floats, grid: Grid, unit: str, path: Path, staging: Staging) -> None:
    # NIfTI-1 has short sides, and positions of seven figures.
    fits = max(data.shape) < 2**15 and grid == Grid(grid.shape, grid.affine.astype(np.float32))
    stored = (nibabel.Nifti1Image if fits else nibabel.Nifti2Image)(data, grid.affine)
    stored.set_sform(grid.affine, "scanner")
    stored.set_qform(grid.affine, "scanner")
    directions = grid.affine[:3, :3] / grid.voxel_mm
    if not np.allclose(directions.T @ directions, np.eye(3), atol=1e-4):
        stored.header["qform_code"] = 0  # which cannot hold a shear
    stored.header.set_xyzt_units("mm", "sec")
    description = (_UNIT_PREFIX + unit).encode()
    if len(description) > _DESCRIPTION_BYTES:
        warn(f"{path}: the unit is too long for NIfTI, and is cut short")
    stored.header["descrip"] = description[:_DESCRIPTION_BYTES]
    nibabel.save(stored, staging.path_for(path))
