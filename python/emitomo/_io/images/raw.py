"""Arrays with no header, whose shape and type the user states."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from emitomo._core.arrays import Floats, format_shape, positive_integers
from emitomo._core.errors import InputError, warn
from emitomo._core.grid import Grid
from emitomo._core.image import ARBITRARY_UNIT, Image
from emitomo._core.machine import require_memory
from emitomo._io.stored import StoredImage
from emitomo._io.text import PathLike, naming

from .files import load_image, oriented


def read_raw(
    path: PathLike,
    *,
    shape: Sequence[int],
    dtype: str,
    voxel_mm: float | Sequence[float],
    header_bytes: int = 0,
    axes: str | None = None,
) -> Image:
    """Read an image from a file of bare numbers, in which x changes fastest.

    Args:
        path: The file. Its size must fit the shape.
        shape: The number of voxels along x, y and z.
        dtype: The type of the numbers as NumPy names it, such as 'float32', or '>i2' for 16-bit
            integers with the high byte first.
        voxel_mm: The size of a voxel in mm, as one value or one for each axis.
        header_bytes: The number of bytes to skip at the start.
        axes: Where the indices point in the patient, as for `read_image`.

    Returns:
        An `Image`.

    Example:
        >>> layout = {"shape": (16, 16, 8), "dtype": "float32", "voxel_mm": 10}
        >>> image = emitomo.read_raw("image.raw", axes="LPI", **layout)
    """
    stored = open_raw(Path(path), shape, dtype, voxel_mm, header_bytes)
    return load_image(oriented(Path(path), stored, axes))


def open_raw(
    path: Path, shape: Sequence[int], dtype: str, voxel_mm: float | Sequence[float], skip: int
) -> StoredImage:
    """The shape may have a fourth number, of frames."""
    with naming(path):
        *sides, frames = positive_integers([*shape, 1][:4] if np.ndim(shape) else (), "shape", 4)
        grid, kind = Grid.centred(sides, voxel_mm), _number_type(dtype)
        if len(shape) > 4 or not isinstance(skip, int) or skip < 0:
            raise InputError("needs a shape of 3 or 4 numbers, and a whole number of header_bytes")
        needed, size = grid.size * frames * kind.itemsize, path.stat().st_size
        if size != skip + needed:
            hint = f"; is `header_bytes` {size - needed}?" * (0 <= size - needed < needed / 2)
            raise InputError(
                f"has {size} bytes, where {format_shape(shape)} values of {kind.name} take "
                f"{skip + needed}{hint}"
            )

    def load() -> Floats:
        require_memory(needed + 4 * grid.size * frames, f"{path}: {format_shape(shape)} values")
        stored = np.fromfile(path, kind, offset=skip)
        if _roughness(stored) > 2 * _roughness(stored.byteswap()):
            other = kind.newbyteorder().str
            warn(f"{path} looks like noise, but not with the other order of bytes, {other!r}")
        with np.errstate(over="ignore", invalid="ignore"):
            return stored.astype(np.float32).reshape(*sides, frames, order="F")

    facts = {"frames": frames, "placement": "the middle of the array"}
    return StoredImage("raw array", grid, False, ARBITRARY_UNIT, [path], load, **facts)  # type: ignore[arg-type]


def _number_type(dtype: str) -> "np.dtype[np.generic]":
    try:
        if isinstance(dtype, str) and np.dtype(dtype).kind in "iuf":
            return np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        pass
    raise InputError(f"dtype must be a type of number such as float32 or '>i2', not {dtype!r:.30}")


def _roughness(stored: "np.ndarray") -> float:
    """How far neighbours differ, over how far any two do. Ranks do not mind wild numbers."""
    middle = stored[max(len(stored) // 2 - 2**16, 0) :][: 2**17]
    ranks = np.unique(middle, return_inverse=True)[1].astype(float)
    return float(np.abs(np.diff(ranks)).mean() / ranks.std()) if ranks.any() else 0.0
