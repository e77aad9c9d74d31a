"""NIfTI, and Analyze 7.5 for reading."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.imageglobals import logger
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from emitomo._core.arrays import Floats, format_shape
from emitomo._core.dynamic import DynamicImage
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.machine import require_memory

from .output import Staging
from .stored import StoredImage
from .text import DAMAGE

_MM_PER_UNIT = {"meter": 1000.0, "mm": 1.0, "micron": 0.001, "unknown": 1.0}
_MOST_HEADER_BYTES = 2**26
_MOST_PACKING = 1032  # by gzip
_UNIT_PREFIX = "emitomo unit="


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
        stored: Any = nibabel.load(path, mmap=False)
        is_nifti = isinstance(stored.header, nibabel.Nifti1Header)
        length_unit = stored.header.get_xyzt_units()[0] if is_nifti else "mm"
    header = stored.header
    shape = (*stored.shape, 1, 1)[:3]
    if any(side != 1 for side in stored.shape[4:]) or min(stored.shape, default=0) < 1:
        raise InputError(f"holds {format_shape(stored.shape)} values, and not 3D images")
    frames = int((*stored.shape, 1, 1, 1)[3])
    if header.get_data_dtype().kind not in "iuf":
        raise InputError(f"holds {header.get_data_dtype()} values, which are not real numbers")

    if length_unit == "unknown":
        warn(f"{path} gives no unit of length; taking mm")
    scale = _MM_PER_UNIT[length_unit]
    oriented = is_nifti and bool(header["sform_code"] or header["qform_code"])
    if oriented:
        grid = Grid(shape, np.diag([scale, scale, scale, 1]) @ stored.affine)
    else:
        grid = Grid.centred(shape, (scale * np.abs(header["pixdim"][1:4])).tolist())

    def load() -> Floats:
        require_memory(12 * grid.size * frames, f"{path}: {format_shape(stored.shape)} values")
        with damage_reported(path):
            data = Path(stored.file_map["image"].filename)
            most = data.stat().st_size * (_MOST_PACKING if data.suffix.lower() == ".gz" else 1)
            if grid.size * frames * header.get_data_dtype().itemsize > most:
                raise InputError(f"too short for its {format_shape(stored.shape)} values")
            return stored.get_fdata(dtype=np.float32).reshape(*shape, -1, order="F")

    description = header["descrip"].item().decode("utf-8", "replace")
    return StoredImage(
        "NIfTI image" if is_nifti else "Analyze image",
        grid,
        oriented=oriented,
        unit=description.partition(_UNIT_PREFIX)[2] or ARBITRARY_UNIT,
        files=[Path(holder.filename) for holder in stored.file_map.values()],
        load=load,
        frames=frames,
    )


def write_image(image: Image | DynamicImage, path: Path, staging: Staging) -> None:
    kind = nibabel.Nifti1Image if max(image.grid.shape) < 2**15 else nibabel.Nifti2Image
    stored = kind(image.data, image.grid.affine)
    stored.set_sform(image.grid.affine, "scanner")
    stored.set_qform(image.grid.affine, "scanner")
    stored.header.set_xyzt_units("mm", "sec")
    stored.header["descrip"] = (_UNIT_PREFIX + image.unit).encode()[:79]
    nibabel.save(stored, staging.path_for(path))
