"""The counts of PET sinograms in Interfile: frames, time bins and delayeds."""

import math
import re
from dataclasses import dataclass

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._pet.gains import pairs_per_plane
from emitomo._pet.layout import SinogramLayout, untimed
from emitomo._pet.room import TO_HOLD, require_room

from . import pet_header as interfile_pet
from .data import RawData
from .header import Header, squeeze
from .pet_header import DELAYEDS_KEY, SUMMED_KEY
from .pet_model import EXTENT_KEY
from .time_bins import stored_bins, stored_order

_DESCRIPTION_KEY = "scan data type description"
# No scanner subtracts so many randoms from one bin.
_WRAPPED_BELOW = -(2**14)


@dataclass(frozen=True)
class _Block:
    """One set of sinograms in the file, and the number of the data set that it belongs to."""

    offset: int
    number: int


def read_sinograms(
    header: Header, layout: SinogramLayout, order: list[int], frame: int
) -> tuple[Floats, Floats | None]:
    """The prompts and the delayeds. Only the prompts keep time bins, if the layout has them."""
    raw, lines, times = RawData(header), untimed(layout), stored_bins(header)
    size = math.prod(lines.shape)
    step = size * raw.type.itemsize
    raw.require(times * step, layout.shape, more=True)
    require_room(layout, TO_HOLD, "reading")
    if f"{_DESCRIPTION_KEY} [2]" in header and interfile_pet.frame_count(header) == 1:
        prompts, delayeds = _described_blocks(raw, size, times)
        end = max(block.offset for block in prompts + delayeds) + step
    else:
        offsets = raw.offsets(interfile_pet.frame_count(header), size, times)
        prompts = [_Block(offsets[frame - 1] + n * step, frame) for n in range(times)]
        delayeds = [_Block(header.integer(DELAYEDS_KEY), 1)] if DELAYEDS_KEY in header else []
        end = max([max(offsets) + times * step, *(block.offset + step for block in delayeds)])
        if any(map(_means_delayeds, header.all_indexed(_DESCRIPTION_KEY)[1:])):
            warn(f"{header.path}: randoms among several time frames are ignored (`delayeds`)")
    raw.require(max(end, header.integer(EXTENT_KEY, 1)), layout.shape)

    def summed(blocks: list[_Block]) -> Floats:
        runs = [layout.segment_planes[each] * size // lines.shape[1] for each in order]
        flat = raw.read((size,), blocks[0].offset, blocks[0].number, runs)
        for block in blocks[1:]:
            flat += raw.read((size,), block.offset, block.number, runs)
        return _arranged(header, flat, lines, order)

    if layout.time_of_flight:
        counts = np.empty(layout.shape, np.float32)
        for time, block in zip(stored_order(header), prompts, strict=True):
            counts[:, time] = summed([block])
    else:
        counts = summed(prompts)
    randoms = summed(delayeds) if delayeds else None
    if counts.min() < _WRAPPED_BELOW and raw.type.kind == "i" and raw.type.itemsize == 2:
        warn(f"{header.path} holds counts of {counts.min():g}; is its 'number format' unsigned?")
    if randoms is not None and any(map(_means_trues, header.all_indexed(_DESCRIPTION_KEY))):
        counts += randoms[:, None] / np.float32(times) if layout.time_of_flight else randoms
    return counts, randoms


def _means_delayeds(description: str) -> bool:
    return bool(re.search("random|delay", squeeze(description))) and not _means_trues(description)


def _means_trues(description: str) -> bool:
    return bool(re.search("true|^net", squeeze(description)))


def _described_blocks(raw: RawData, size: int, times: int) -> tuple[list[_Block], list[_Block]]:
    """Siemens lists the prompts once or for each time bin, and the randoms beside them."""
    header, step = raw.header, size * raw.type.itemsize
    names: list[str] = []
    while name := header.text(f"{_DESCRIPTION_KEY} [{len(names) + 1}]", "" if names else "prompts"):
        names.append(name)
    late = [_means_delayeds(name) for name in names]
    if late.count(False) not in (1, times) or late.count(True) not in (0, 1, times):
        raise InputError(
            f"its scan data types ({', '.join(names)[:80]}) are not one set of prompts and of "
            f"randoms, or one for each of its {times} time bins"
        )
    offsets, following = [], raw.offsets(1, size)[0]
    for number, is_late in enumerate(late, 1):
        offsets.append(header.integer(f"data offset in bytes [{number}]", following, least=0))
        following = offsets[-1] + step * (times if not is_late and late.count(False) == 1 else 1)
    prompts, delayeds = list[_Block](), list[_Block]()
    for number, (offset, is_late) in enumerate(zip(offsets, late, strict=True), 1):
        room = min([each for each in offsets if each > offset], default=raw.size) - offset
        whole = late.count(is_late) == 1 and (not is_late or room >= times * step)
        blocks = [_Block(offset + n * step, number) for n in range(times if whole else 1)]
        (delayeds if is_late else prompts).extend(blocks)
    if (np.diff(sorted(block.offset for block in prompts + delayeds)) < step).any():
        raise InputError("its scan data types overlap; check each 'data offset in bytes'")
    return prompts, delayeds


def _arranged(header: Header, flat: Floats, layout: SinogramLayout, order: list[int]) -> Floats:
    (views, _, bins), planes = layout.shape, layout.segment_planes
    sinograms, start = np.empty(layout.shape, np.float32), 0
    by_view = not header.from_siemens() and interfile_pet.views_come_first(header)
    for segment in order:
        first, count = sum(planes[:segment]), planes[segment]
        stored, start = flat[start : start + views * count * bins], start + views * count * bins
        sinograms[:, first : first + count] = (
            stored.reshape(views, count, bins)
            if by_view
            else stored.reshape(count, views, bins).swapaxes(0, 1)
        )
    return sinograms


def bins_are_summed(header: Header | None, counts: Floats, layout: SinogramLayout) -> bool | None:
    """A scanner adds up the ring pairs of a plane, and a projector's output does not.

    Planes then alternate as their numbers of pairs do. None means that the counts do not tell.
    """
    if header is not None and (SUMMED_KEY in header or header.from_siemens()):
        return header.keyword(SUMMED_KEY, {"summed": True, "averaged": False}, "summed")
    totals = counts.sum(axis=-1).reshape(-1, counts.shape[-2]).sum(axis=0, dtype=float).clip(0)
    pairs = pairs_per_plane(layout)
    segments = np.repeat(np.arange(len(layout.segments)), layout.segment_planes)
    weights = np.minimum(np.minimum(totals[:-2], totals[2:]), totals[1:-1]) * (
        segments[:-2] == segments[2:]
    )
    measured, expected = (np.diff(np.log(np.maximum(each, 1e-30)), 2) for each in (totals, pairs))
    if not (spread := (weights * expected**2).sum()):
        return not layout.bin_mm if pairs.max() == 1 else None
    likeness = (weights * measured * expected).sum() / spread
    return None if 0.3 < likeness < 0.7 else bool(likeness >= 0.7)
