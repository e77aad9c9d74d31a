"""NumPy arrays. An image's grid goes beside it, in NAME.npy.json."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats, format_shape
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.machine import require_memory

from .fields import FieldTable, used
from .output import Staging
from .stored import StoredImage
from .text import DAMAGE, read_json, read_start
from .unit_codes import spelt_out

FORMAT_VERSION = 1
FIELDS = FieldTable(
    "The JSON file of a NumPy image, in which any other key gets a warning",
    used("shape", note="must be the array's"),
    used("affine", note="from an index to mm towards the right, anterior and superior"),
    used("unit", note="of the values"),
    used("format_version", note="a later one is refused"),
)


def grid_path(path: Path) -> Path:
    usual, capitals = (path.with_name(path.name + ending) for ending in (".json", ".JSON"))
    return capitals if not usual.exists() and capitals.exists() else usual


def is_npy(path: Path) -> bool:
    return read_start(path, 6) == b"\x93NUMPY" or path.suffix.lower() == ".npy"


def open_map(path: Path) -> Any:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except DAMAGE as error:
        raise InputError(f"too short, damaged or not an array of numbers: {error}") from None


def open_array(path: Path, *, planar: bool = False) -> np.ndarray[Any, Any]:
    """Map a 3D array of real numbers, without reading it. A `planar` one may be 2D."""
    array = open_map(path)
    if planar and array.ndim == 2:
        array = array[None]
    if array.ndim != 3 or array.dtype.kind not in "biuf" or not array.size:
        raise InputError(f"must hold a 3D array of real numbers, not {array.dtype} {array.shape}")
    return array


def read_array(path: Path, *, planar: bool = False) -> Floats:
    array = open_array(path, planar=planar)
    require_memory(4 * array.size, f"{path}: {format_shape(array.shape)} values")
    with np.errstate(over="ignore"):
        return np.array(array, np.float32, order="C")


def open_image(path: Path, voxel_mm: float | Sequence[float] | None) -> StoredImage:
    shape = open_array(path).shape
    grid, unit = None, ARBITRARY_UNIT
    if grid_path(path).exists():
        try:
            grid, unit = _read_grid(grid_path(path), shape)
        except InputError as error:
            if voxel_mm is None:
                raise
            warn(f"{error}; it is ignored")
    if voxel_mm is not None:
        bare = Grid.centred(shape, voxel_mm)
        if grid and not np.allclose(bare.voxel_mm, grid.voxel_mm):
            warn(f"{path}: `voxel_mm` replaces the size and the place in {grid_path(path).name}")
            grid = None
    elif grid is None:
        raise InputError(f"has no {grid_path(path).name} beside it; give `voxel_mm`")
    return StoredImage(
        "NumPy image",
        grid or bare,
        grid is not None,
        unit,
        [path, grid_path(path)],
        lambda: read_array(path),
        placement=f"the affine in {grid_path(path).name}" if grid else "the middle of the array",
        has_affine=grid is not None,
    )


def _read_grid(path: Path, shape: tuple[int, ...]) -> tuple[Grid, str]:
    with read_json(path, FORMAT_VERSION) as content:
        stated, affine = tuple(content["shape"]), content["affine"]
        if stated != shape:
            raise InputError(f"describes an array of shape {stated}, but the array has {shape}")
        if unknown := sorted(content.keys() - {*FIELDS.names, "software", "version"}):
            keys = ", ".join(repr(key[:40]) for key in unknown)
            warn(f"{path}: ignoring the key {keys}; the known ones are {', '.join(FIELDS.names)}")
        return Grid(shape, affine), spelt_out(str(content.get("unit", ARBITRARY_UNIT)))


def write_array(array: Floats, path: Path, staging: Staging) -> None:
    with staging.path_for(path).open("wb") as file:
        np.save(file, array)


def write_image(image: Image, path: Path, staging: Staging) -> None:
    write_array(image.data, path, staging)
    grid = {"shape": image.grid.shape, "affine": image.grid.affine, "unit": image.unit}
    staging.write_json(grid_path(path), {"format_version": FORMAT_VERSION, **grid})
