"""Array types, and the checks that turn arguments into them."""

import operator
import zlib
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emitomo._kernels import PADDING

from .errors import InputError

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

FWHM_PER_SIGMA = 2.3548200450309493

_Array = TypeVar("_Array", bound=NDArray[Any])


def format_shape(shape: Sequence[float]) -> str:
    return " x ".join(f"{side:.10g}" for side in shape)


def read_only(array: _Array) -> _Array:
    array.flags.writeable = False
    return array


_CHECKSUM_WORDS = 251


def canonical(values: ArrayLike) -> NDArray[Any]:
    """The values in a form whose bytes are the same on every machine, for hashing."""
    array = np.asarray(values)
    if array.dtype == np.float64:
        array = array.round(6) + 0.0  # sines differ in the last bit among machines
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def checksum(part: Any) -> int:
    """Quick, to tell a stale copy. Large arrays are summed in runs that are unlike any row."""
    data = canonical(str(part) if part is None else part).reshape(-1).view(np.uint8)
    whole = len(data) // (8 * _CHECKSUM_WORDS) * (8 * _CHECKSUM_WORDS)
    sums = data[:whole].view(np.uint64).reshape(-1, _CHECKSUM_WORDS).sum(axis=1)
    return zlib.crc32(data[whole:].data, zlib.crc32(sums.data))


def real_array(values: ArrayLike, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a regular array of numbers") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {values!r:.60}")
    return array


def as_floats(values: ArrayLike, name: str, shape: Sequence[int] | None = None) -> Floats:
    """The values as the kernels take them. They are copied only if they have to be."""
    array = real_array(values, name)
    if shape is not None and array.shape != tuple(shape):
        raise InputError(f"{name} must have the shape {tuple(shape)}, not {array.shape}")
    with np.errstate(over="ignore"):
        return np.require(array, np.float32, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


def padded(values: ArrayLike) -> Floats:
    """A flat copy, with room at its end for a kernel's last vector."""
    array = np.asarray(values)
    flat = np.zeros(array.size + PADDING, np.float32)
    flat[: array.size].reshape(array.shape)[...] = array
    return flat


def output_array(out: Floats | None, shape: tuple[int, ...], source: Floats) -> Floats:
    if out is None:
        return np.empty(shape, np.float32)
    usable = isinstance(out, np.ndarray) and out.dtype == np.float32 and out.flags.carray
    if not usable or out.shape != shape:
        raise InputError(f"out must be a writable, C-contiguous float32 array of shape {shape}")
    if np.may_share_memory(out, source):
        raise InputError("out must not overlap the input")
    return out


def finite_numbers(values: ArrayLike, name: str, count: int) -> Doubles:
    """`count` numbers, where a single one stands for them all."""
    array = real_array(values, name).astype(np.float64)
    if array.shape not in ((), (1,), (count,)):
        wanted = "one number" if count == 1 else f"one number or {count}"
        raise InputError(f"{name} must be {wanted}, not {array.size}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {array[~np.isfinite(array)].flat[0]}")
    return np.broadcast_to(array, count).copy()


def positive_numbers(values: ArrayLike, name: str, count: int) -> Doubles:
    array = finite_numbers(values, name, count)
    if (array <= 0).any():
        raise InputError(f"{name} must be positive, not {array.min():g}")
    return array


def finite_number(value: float, name: str) -> float:
    return float(finite_numbers(value, name, 1)[0])


def positive_number(value: float, name: str) -> float:
    return float(positive_numbers(value, name, 1)[0])


def non_negative_number(value: float, name: str) -> float:
    if (number := finite_number(value, name)) < 0:
        raise InputError(f"{name} must not be negative, and is {number:g}")
    return number


def positive_integer(value: int, name: str) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = 0
    if number < 1 or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}")
    return number


def positive_integers(values: int | Sequence[int], name: str, count: int) -> tuple[int, ...]:
    listed: list[int] = np.ravel(np.asarray(values, object)).tolist()
    if len(listed) not in (1, count):
        raise InputError(f"{name} must be one whole number or {count}, not {len(listed)}")
    return tuple(positive_integer(value, name) for value in listed) * (count // len(listed))


def require_counts(counts: Floats, name: str) -> None:
    """Refuse values that cannot be Poisson counts, and say where the first one is."""
    if counts.min() >= 0 and np.isfinite(counts.max()):
        return
    bad, kind = ~np.isfinite(counts), "NaN or infinite"
    if not bad.any():
        bad, kind = counts < 0, "negative"
    first = tuple(int(index) for index in np.unravel_index(bad.argmax(), bad.shape))
    raise InputError(
        f"{name} holds {kind} counts: {np.count_nonzero(bad)} of them, the first at index {first}"
    )
