"""Bringing a frame's prompts into memory, in an order that suits the projector."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emitomo._core.arrays import Floats
from emitomo._core.errors import warn
from emitomo._core.machine import require_memory

from .event_frame import EventFrame
from .layout import bins_of_pairs
from .normalisation import crystal_efficiencies
from .randoms import DelayedFans
from .scanner import Scanner

VIEWS = 240  # the events are dealt to so many, which make up the subsets
_BUCKET_SHIFT, _BUCKETS = 13, 2**16  # a key has 29 bits


@dataclass(frozen=True)
class Share:
    """A run of the columns of events, and where it lies in the order of their keys."""

    columns: range
    views: int
    buckets: range  # of keys, that hold it
    skipped: int  # the events of those that come before it


class Loaded(NamedTuple):
    pairs: NDArray[Any]  # the prompts as [column, view, crystal], like lines together
    rates: Floats | None  # of the randoms, for each crystal
    times: NDArray[Any] | None  # [column, view]: their time bins


def load(frame: EventFrame, randoms: str, share: Share | None = None) -> Loaded:
    """With a share, the other events are never held."""
    fans = DelayedFans(frame.scanner, frame.pairs)
    pairs, keys = [np.zeros((0, 2), np.int32)], [np.zeros(0, np.uint32)]
    times = [np.zeros(0, np.int16)]
    for own_pairs, own_times, own_keys in _prompts(frame, fans):
        if share is not None:
            buckets = own_keys >> _BUCKET_SHIFT
            kept = (buckets >= share.buckets.start) & (buckets < share.buckets.stop)
            own_pairs, own_times, own_keys = own_pairs[kept], own_times[kept], own_keys[kept]
        pairs.append(own_pairs)
        times.append(own_times)
        keys.append(own_keys)
        require_memory(40 * sum(map(len, keys)), "so many events; histogram them. The list")
    # With its index in each key, a quick sort is a stable one.
    order = np.concatenate(keys).astype(np.int64) << 35
    order |= np.arange(len(order))
    order.sort()
    order &= 2**35 - 1
    views = _views_for(len(order)) if share is None else share.views
    if share is not None:
        order = order[share.skipped :][: len(share.columns) * views]
    dealt = np.zeros((max(1, -(-len(order) // views)), views, 2), np.int32)
    np.concatenate(pairs).take(order, axis=0, out=dealt.reshape(-1, 2)[: len(order)])
    dealt_times = None
    if frame.timing:
        dealt_times = np.zeros(dealt.shape[:2], np.int16)
        np.concatenate(times).take(order, out=dealt_times.ravel()[: len(order)])
    rates = fans.rates() if randoms != "none" and fans.fans.any() else None
    return Loaded(dealt, rates, dealt_times)


def _views_for(prompts: int) -> int:
    return max(1, min(VIEWS, prompts))


def _prompts(
    frame: EventFrame, fans: DelayedFans | None
) -> Iterator[tuple[NDArray[Any], NDArray[np.int16], NDArray[np.uint32]]]:
    """Their crystals, time bins and keys, some at a time. The delayeds go to `fans`."""
    live, foreign = crystal_efficiencies(frame.efficiency, frame.scanner) > 0, 0
    places, untimely = _places(frame.scanner), 0
    for part in frame.chunks():
        a, b = part.crystal_a, part.crystal_b
        known = a != b if frame.all_lines is None else bins_of_pairs(frame.all_lines, a, b) >= 0
        foreign += len(part) - int(np.count_nonzero(known))
        known &= live[a] & live[b]
        if (times := frame.time_bins(part)) is None:
            times = np.zeros(len(part), np.intp)
        untimely += int(np.count_nonzero(times < 0))
        known &= times >= 0
        a, b, delayed = a[known], b[known], part.delayed[known]
        if fans is not None:
            fans.add(a, b, np.flatnonzero(delayed))
        prompt = ~delayed & frame.can_count(a, b) if frame.pairs else ~delayed
        foreign += int(np.count_nonzero(~delayed & ~prompt))
        pairs = np.column_stack([a[prompt], b[prompt]])
        yield pairs, times[known][prompt].astype(np.int16), _locality(*places.take(pairs.T))
    if fans is not None:
        warn_of_untimely(frame, untimely)
    if fans is not None and foreign > 0.01 * sum(frame.totals()[:2]):
        warn(f"{foreign} events lie on lines that the scanner does not record, and are left out")


def warn_of_untimely(frame: EventFrame, count: int) -> None:
    if count > 0.01 * sum(frame.totals()[:2]):
        warn(f"{count} events lie outside the time bins, and are left out (`time_of_flight`)")


def find_share(frame: EventFrame, rank: int, ranks: int) -> Share:
    counts = np.zeros(_BUCKETS, np.int64)
    for _, _, keys in _prompts(frame, None):
        counts += np.bincount(keys >> _BUCKET_SHIFT, minlength=_BUCKETS)
    ends = counts.cumsum()
    views = _views_for(total := int(ends[-1]))
    columns = -(-total // views)
    own = range(columns * rank // ranks, columns * (rank + 1) // ranks)
    first, end = own.start * views, min(own.stop * views, total)
    low = min(int(ends.searchsorted(first, "right")), _BUCKETS - 1)
    buckets = range(low, int(ends.searchsorted(end)) + 1)
    return Share(own, views, buckets, first - int(ends[low] - counts[low]))


def _places(scanner: Scanner) -> NDArray[np.uint32]:
    """Each crystal's angle, in every other bit from the eighth on, and below that its z."""
    x, y, z = scanner.positions_mm.T
    around = (np.arctan2(y, x) / (2 * np.pi) % 1 * 1023.99).astype(np.uint32)
    along = ((z - z.min()) / (np.ptp(z) or 1) * 15.99).astype(np.uint32)
    return sum((around >> bit & 1) << (8 + 2 * bit) for bit in range(10)) | along


def _locality(first: NDArray[np.uint32], second: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Lines with nearly the same key pass through nearly the same voxels."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return (low >> 8 << 9) | ((low & 15) << 4) | high
