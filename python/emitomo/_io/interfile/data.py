"""The raw data of an Interfile header: their type, where they start, and their scale."""

import math
import re
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Doubles, Floats, format_shape
from emitomo._core.errors import FileError, InputError, warn
from emitomo._core.machine import require_memory
from emitomo._io.fields import used
from emitomo._io.text import naming, parse_number

from .header import Header

_ORDER_KEY, _OFFSET_KEY, _SCALE_KEY = (
    "imagedata byte order",
    "data offset in bytes",
    "image scaling factor",
)
QUANTIFICATION_KEY = "quantification units"
_SLOPE_KEYS = ("NUD/rescale slope", "data rescale slope", "image slope")
_INTERCEPT_KEYS = ("NUD/rescale intercept", "data rescale offset", "image intercept")

# For the table of each reader that takes its values from `read_data`.
DATA_FIELDS = (
    used("name of data file", note="the raw data, beside the header"),
    used("number format", "number of bytes per pixel", note="the type of the values"),
    used(_ORDER_KEY, note="big-endian by default, unless the values show the opposite"),
    used(_OFFSET_KEY, "data starting block", note="where the data, or each frame, start"),
    used(_SCALE_KEY, note="the scale of each frame, or a list for its planes or segments"),
    used(*_SLOPE_KEYS, *_INTERCEPT_KEYS, note="the scale of MedCon, CASToR and Siemens"),
    used(QUANTIFICATION_KEY, note="if it is a number, the scale where no other key gives one"),
    used("data compression", "data encode", "compression", note="compressed data are refused"),
)

# By `number format`: NumPy's kind, and the sizes in bytes, of which a lone one is the default.
_NUMBER_FORMATS = {
    "unsigned integer": ("u", (1, 2, 4, 8)),
    "signed integer": ("i", (1, 2, 4, 8)),
    "float": ("f", (4, 8)),
    "short float": ("f", (4,)),
    "long float": ("f", (8,)),
    "double": ("f", (8,)),
}
_BLOCK_BYTES = 2048
_SAMPLE = 2**16
_CLEARLY_ODDER_BITS = 4
_USUAL_EXPONENTS = 50  # of two, either way


def data_type(header: Header) -> np.dtype[Any]:
    kind, sizes = header.keyword("number format", _NUMBER_FORMATS, "unsigned integer")
    size = header.integer("number of bytes per pixel", sizes[0] if len(sizes) == 1 else None)
    if size not in sizes:
        raise InputError(f"'number of bytes per pixel' is {size}, but must be one of {sizes}")
    order = header.keyword(_ORDER_KEY, {"BIGENDIAN": ">", "LITTLEENDIAN": "<"}, "BIGENDIAN")
    return np.dtype(f"{order}{kind}{size}")


class RawData:
    """A data file holds data sets, such as frames, which keys number from 1."""

    def __init__(self, header: Header) -> None:
        if line := header.compression():
            raise InputError(f"'{line}' is not supported")
        self.header, self.path, self.type = header, header.data_path(), data_type(header)
        self.size = self.path.stat().st_size
        self._order_is_known = _ORDER_KEY in header or self.type.itemsize == 1

    def offsets(self, sets: int, values: int, blocks_in_each: int = 1) -> list[int]:
        """Of data sets, in blocks of so many values. One that states none follows the last."""
        header = self.header
        require_memory(values * (self.type.itemsize + 4), f"{header.path}: {values:,} values")
        values *= blocks_in_each
        self.require(sets * values * self.type.itemsize, (sets * values,), more=True)
        blocks = header.integer("data starting block", 0, least=0)
        first = header.first_of(_OFFSET_KEY, f"{_OFFSET_KEY} [1]")
        offsets = [header.integer(first, _BLOCK_BYTES * blocks, least=0)]
        for number in range(2, sets + 1):
            following = offsets[-1] + values * self.type.itemsize
            offsets.append(header.integer(f"{_OFFSET_KEY} [{number}]", following, least=0))
        if len(set(offsets)) < sets:
            raise InputError(f"'{_OFFSET_KEY}' is the same for several data sets")
        return offsets

    def require(self, end: int, shape: tuple[int, ...], *, more: bool = False) -> None:
        """The data sets end at this byte, unless there may be `more`."""
        claim = f"{self.header.path.name} describes {end:,} ({format_shape(shape)} values)"
        if self.size < end:
            raise FileError(f"{self.path}: too short; it holds {self.size:,} bytes, and {claim}")
        if self.size >= end + _BLOCK_BYTES and not more:
            warn(f"{self.path} holds {self.size:,} bytes, but {claim}; the rest is ignored")

    def read(
        self, shape: tuple[int, ...], offset: int, number: int = 1, runs: Sequence[int] = ()
    ) -> Floats:
        """Scaled as data set `number`. A list of scales is for its planes, or for these `runs`."""
        values = self._in_order(self.read_unscaled(shape, offset).ravel())
        slopes, intercepts = _slopes(self.header, number), _intercepts(self.header)
        with np.errstate(over="ignore", invalid="ignore"):
            if (slopes == 1).all() and not intercepts.any():
                return values.astype(np.float32, copy=False).reshape(shape)
            listed = max(len(slopes), len(intercepts))
            runs = [values.size] if listed == 1 else runs or _planes(shape, listed)
            if {len(slopes), len(intercepts)} - {1, len(runs)}:
                raise InputError(
                    f"lists {listed} scaling factors, for {len(runs)} planes or segments"
                )
            scaled = np.empty(values.size, np.float32)
            ends = list(accumulate(runs))
            for end, run, slope, intercept in np.broadcast(ends, runs, slopes, intercepts):
                scaled[end - run : end] = values[end - run : end] * slope + intercept
            return scaled.reshape(shape)

    def read_unscaled(self, shape: tuple[int, ...], offset: int) -> NDArray[Any]:
        count = math.prod(shape)
        what = f"{self.header.path}: {format_shape(shape)} values"
        require_memory(count * (self.type.itemsize + 4), what)
        self.require(offset + count * self.type.itemsize, shape, more=True)
        with naming(self.path):
            return np.fromfile(self.path, self.type, count, offset=offset).reshape(shape)

    def _in_order(self, values: NDArray[Any]) -> NDArray[Any]:
        """Settle an unstated byte order by the first values that are not zero."""
        if not self._order_is_known and (filled := values.view(f"u{values.itemsize}") != 0).any():
            self._order_is_known = True
            sample = values[filled][:_SAMPLE]
            if _oddness(sample) > _oddness(sample.byteswap()) + _CLEARLY_ODDER_BITS:
                self.type = self.type.newbyteorder()
                warn(
                    f"{self.header.path} gives no '{_ORDER_KEY}'; taking LITTLEENDIAN, as its "
                    "values are implausible in the default, BIGENDIAN"
                )
        return values.view(self.type)


def _oddness(values: NDArray[Any]) -> float:
    """In bits. Swapped integers are large and jump about; swapped floats have wild exponents."""
    with np.errstate(all="ignore"):
        numbers = values.astype(float)
        if values.dtype.kind != "f":
            steps = np.diff(numbers, prepend=numbers[0])
            return float(np.log2(1 + np.abs(numbers)).mean() + np.log2(1 + np.abs(steps)).mean())
        normal = np.isfinite(numbers) & (np.abs(numbers) >= np.finfo(values.dtype).tiny)
        exponents = np.log2(np.abs(numbers[normal]))
        spread = np.abs(np.diff(exponents)).sum() + 128 * np.count_nonzero(~normal)
        extremes = (np.abs(exponents) - _USUAL_EXPONENTS).clip(0).sum()
        return float((spread + extremes) / len(values))


def _planes(shape: tuple[int, ...], listed: int) -> list[int]:
    """Equal runs: one for each picture if so many are listed, or else along the slowest axis."""
    planes = listed if listed == math.prod(shape[:-2]) else shape[0]
    return [math.prod(shape) // planes] * planes


def _numbers(header: Header, key: str) -> Doubles:
    """From a list in braces, or from a key that is repeated for each picture. One, if all agree."""
    parts = [
        part
        for value in header.all(key)
        for part in (re.findall(r"[^,{}\s]+", value) if "{" in value else [value])
    ]
    numbers = np.array([parse_number(part, f"'{key}'") for part in parts])
    if len(set(numbers)) > 1 and key.startswith(_SCALE_KEY):
        header.text(key)  # STIR repeats no key, so different values are an error
    return numbers[:1] if len(set(numbers)) == 1 else numbers


def _slopes(header: Header, number: int) -> Doubles:
    own = header.first_of(f"{_SCALE_KEY} [{number}]", _SCALE_KEY)
    first = f"{_SCALE_KEY} [1]"
    if own not in header and header.integer("number of time frames", 1, least=0) <= 1:
        own = first
    elif own not in header and (_numbers(header, first) != 1).any():
        warn(f"{header.path} gives '{first}' but no '{own}'; taking 1, as STIR does")
    keys = [own, *_SLOPE_KEYS]
    # MedCon writes both keys, and reads the slope. Siemens names a unit here.
    if _SLOPE_KEYS[0] not in header and is_number(header.text(QUANTIFICATION_KEY, "")):
        keys.append(QUANTIFICATION_KEY)
    stated = {key: _numbers(header, key) for key in keys}
    # Other programs write 0 for no scale; STIR writes it for an empty frame.
    scaling = [
        key for key in keys if (stated[key] != 1).any() and (key == own or stated[key].any())
    ]
    for key in scaling[1:]:
        ours, theirs = stated[scaling[0]], stated[key]
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-4, atol=0):
            warn(f"{header.path}: '{key}' disagrees with '{scaling[0]}', and is ignored")
    return stated[scaling[0]] if scaling else np.ones(1)


def _intercepts(header: Header) -> Doubles:
    stated = (_numbers(header, key) for key in _INTERCEPT_KEYS)
    return next((each for each in stated if each.any()), np.zeros(1))


def is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?", text))


def read_data(header: Header, shape: tuple[int, ...], *, part: int = 0, parts: int = 1) -> Floats:
    """Read one of `parts` arrays of this shape, each with its own offset and scale, if any."""
    raw, count = RawData(header), math.prod(shape)
    offsets = raw.offsets(parts, count)
    raw.require(max(offsets) + count * raw.type.itemsize, shape)
    return raw.read(shape, offsets[part], part + 1)
