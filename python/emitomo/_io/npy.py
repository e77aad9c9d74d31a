"""NumPy arrays. An image's grid goes beside it, in NAME.npy.json."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats, format_shape
from emitomo._core.errors import InputError
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.machine import require_memory

from .output import Staging
from .stored import StoredImage
from .text import DAMAGE, read_json, read_start

FORMAT_VERSION = 1


def grid_path(path: Path) -> Path:
    return path.with_name(path.name + ".json")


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
    described = voxel_mm is None and grid_path(path).exists()
    if described:
        grid, unit = _read_grid(grid_path(path), shape)
    elif voxel_mm is None:
        raise InputError(f"has no {grid_path(path).name} beside it; give voxel_mm (--voxel-size)")
    else:
        grid, unit = Grid.centred(shape, voxel_mm), ARBITRARY_UNIT
    files = [path, grid_path(path)]
    return StoredImage("NumPy image", grid, described, unit, files, lambda: read_array(path))


def _read_grid(path: Path, shape: tuple[int, ...]) -> tuple[Grid, str]:
    with read_json(path, FORMAT_VERSION) as content:
        stated, affine = tuple(content["shape"]), content["affine"]
        if stated != shape:
            raise InputError(f"describes an array of shape {stated}, but the array has {shape}")
        return Grid(shape, affine), str(content.get("unit", ARBITRARY_UNIT))


def write_array(array: Floats, path: Path, staging: Staging) -> None:
    with staging.path_for(path).open("wb") as file:
        np.save(file, array)


def write_image(image: Image, path: Path, staging: Staging) -> None:
    write_array(image.data, path, staging)
    grid = {"shape": image.grid.shape, "affine": image.grid.affine, "unit": image.unit}
    staging.write_json(grid_path(path), {"format_version": FORMAT_VERSION, **grid})
