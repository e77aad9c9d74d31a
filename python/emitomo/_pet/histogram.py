"""From events to sinograms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from emitomo._core.arrays import Floats
from emitomo._core.errors import InputError, warn
from emitomo._core.kernel import batches

from .acquisition import (
    TERMS,
    PetAcquisition,
    duration_of,
    exam_of_scan,
    live_fraction_of,
    totals_of,
    with_exam,
)
from .crystal_pairs import pair_sums, ratio_of
from .event_frame import EventFrame
from .event_loading import warn_of_untimely
from .events import Events
from .gains import bin_gains
from .layout import SinogramLayout, bins_of_pairs, untimed
from .normalisation import Normalisation
from .randoms import DelayedFans
from .room import TO_HOLD, require_room
from .scan import PetScan
from .scanner import RingScanner, same_crystals
from .time_of_flight import mashing_between

_AT_A_TIME = 2**18


def histograms(
    scan: PetAcquisition,
    frame: EventFrame,
    layout: SinogramLayout,
    choose: Callable[[Events], Any],
    count: int,
) -> list[PetScan]:
    """`choose` says which of so many scans each event goes to."""
    if layout.bin_mm or not same_crystals(layout.scanner, scan.scanner):
        raise InputError("the layout is arc-corrected, or of another scanner than the events")
    _warn_of_unrecorded_lines(frame, layout)
    timing, lines, untimely = layout.time_of_flight, untimed(layout), 0
    mashing = mashing_between(frame.timing, timing) if timing else 0
    require_room(layout, (count * TO_HOLD[0], count * TO_HOLD[1]), "making")
    # Each scan has its prompts, and then its delayeds, which have no time bins.
    size = math.prod(layout.shape)
    tallies = np.zeros((count, size + math.prod(lines.shape)), np.uint32)
    # A sinogram cannot tell which pairs of a bin are in coincidence, so randoms are fitted here.
    smooths = frame.pairs is not None and scan.randoms == "smooth"
    fans = [DelayedFans(scan.scanner, frame.pairs) for _ in range(count * smooths)]
    masks = frame.efficiency.crystals is not None and not frame.efficiency.crystals.all()
    for part in frame.chunks():
        a, b, chosen = part.crystal_a, part.crystal_b, choose(part)
        kept = (bins := bins_of_pairs(lines, a, b)) >= 0
        if masks or frame.pairs:
            kept &= frame.can_count(a, b)
        places = bins + part.delayed * size
        if mashing and (times := frame.time_bins(part)) is not None:
            untimely += int(np.count_nonzero(times < 0))
            kept &= times >= 0
            places = np.where(part.delayed, places, bins_of_pairs(layout, a, b, times // mashing))
        places += chosen * tallies.shape[1]
        np.add.at(tallies.ravel(), places[kept], np.uint32(1))
        for number, each in enumerate(fans):
            each.add(a, b, np.flatnonzero(part.delayed & (chosen == number)))
    warn_of_untimely(frame, untimely)
    counts, has_delayeds = tallies.view(np.float32), totals_of(scan)[1] > 0
    used = slice(None if has_delayeds else size)
    for floats, tally in zip(counts[:, used], tallies[:, used], strict=True):
        for batch in batches(len(tally), _AT_A_TIME):
            floats[batch] = tally[batch]

    terms: dict[str, Any] = {name: getattr(scan, name) for name in TERMS}
    terms["seconds"] = duration_of(scan)
    if frame.pairs and frame.efficiency.bins is None:
        terms["normalisation"] = _with_pairs(frame, lines)
    scans = []
    for number, both in enumerate(counts):
        prompts, delayeds = both[:size].reshape(layout.shape), both[size:].reshape(lines.shape)
        own: dict[str, Any] = {"delayeds": delayeds} if has_delayeds else {}
        if has_delayeds and smooths:
            own |= {"background": _mean_randoms(fans[number], lines), "randoms": "none"}
        scans.append(with_exam(PetScan(prompts, layout, **terms | own), exam_of_scan(scan)))
        _keep_dead_time(scan, scans[-1])
    return scans


def _with_pairs(frame: EventFrame, layout: SinogramLayout) -> Normalisation:
    gains = frame.detector_gains(layout, np.arange(layout.shape[0]))
    factors = ratio_of(gains, bin_gains(layout, summed=True))
    absolute = frame.efficiency.absolute
    return Normalisation(layout.scanner, bins=factors, layout=layout, absolute=absolute)


def _mean_randoms(fans: DelayedFans, layout: SinogramLayout) -> Floats:
    rates, pairs = fans.rates(), fans.pairs
    assert pairs is not None
    views = np.arange(layout.shape[0])
    return pair_sums(layout, lambda a, b: rates[a] * rates[b] * pairs.in_coincidence(a, b), views)


def _warn_of_unrecorded_lines(frame: EventFrame, layout: SinogramLayout) -> None:
    scanner, steepest = frame.scanner, int(np.abs(layout.segments).max())
    if isinstance(scanner, RingScanner) and (
        steepest > scanner.max_ring_difference or layout.bins > scanner.bins
    ):
        warn(
            f"the scanner records {scanner.bins} bins and ring differences up to "
            f"{scanner.max_ring_difference}, and the sinograms have {layout.bins} and {steepest}; "
            "their empty lines will lower the activity (`max_ring_difference`)"
        )


def _keep_dead_time(scan: PetAcquisition, part: PetAcquisition) -> None:
    """The part's dead time also stands for the pauses and the losses that the file states."""
    seconds, kept = duration_of(scan), sum(totals_of(part))
    if seconds and kept and (dead := 1 - live_fraction_of(scan)):
        part.dead_time_s = dead * seconds / kept
