"""Which energy windows are photopeaks, and which measure the scatter beside each."""

import re
from collections.abc import Sequence

import numpy as np

from emitomo._core.isotopes import Isotope

from .studies import Channel

_FOR_SCATTER = re.compile(r"scat|lower|upper|(?<![a-z])[lu]?sc(?![a-z])", re.IGNORECASE)
_LEAST_PHOTONS = 0.1  # of the strongest window's
_USUAL_WIDTH = 0.2  # of a photopeak's window, in its energy
# How far from a peak's edge a side window may end, and how far within it, in the peak's width.
_WIDEST_GAP, _MOST_OVERLAP = 0.5, 0.2


def lines_of(channel: Channel, isotope: Isotope | None) -> list[tuple[float, float]]:
    return [
        (kev, photons)
        for kev, photons in (isotope.lines if isotope else ())
        if any(low < kev < high for low, high in channel.window or ())
    ]


def find_photopeaks(channels: Sequence[Channel], isotope: Isotope | None) -> list[Channel]:
    """The main one comes first. No two overlap, or a photon would count twice."""
    if len(channels) == 1:
        return list(channels)
    unnamed = [each for each in channels if not _FOR_SCATTER.search(each.name)]
    photons = {each.number: sum(n for _, n in lines_of(each, isotope)) for each in channels}
    if not any(photons.values()):
        return unnamed if len(unnamed) == 1 else []
    candidates = unnamed if any(photons[each.number] for each in unnamed) else channels
    least = _LEAST_PHOTONS * max(photons[each.number] for each in candidates)
    peaks: list[Channel] = []
    for channel in sorted(candidates, key=_oddness):
        if photons[channel.number] >= least and not any(_overlap(channel, e) for e in peaks):
            peaks.append(channel)
    return main_first(peaks, isotope)


def main_first(peaks: Sequence[Channel], isotope: Isotope | None) -> list[Channel]:
    """By the isotope's own order of lines, in which the usual one to image leads."""
    lines = list(isotope.lines) if isotope else []
    return sorted(
        peaks, key=lambda e: min(map(lines.index, lines_of(e, isotope)), default=len(lines))
    )


def _oddness(channel: Channel) -> float:
    widths = [2 * (high - low) / (high + low) for low, high in channel.window or [(0, 1)]]
    return abs(float(np.log(np.mean(widths) / _USUAL_WIDTH)))


def _overlap(a: Channel, b: Channel) -> bool:
    return any(
        min(ours[1], theirs[1]) - max(ours[0], theirs[0]) > 0.01 * ours[1]
        for ours in a.window or ()
        for theirs in b.window or ()
    )


def sides_of(peak: Channel, others: Sequence[Channel]) -> tuple[Channel | None, Channel | None]:
    """The nearest window below it, and above it. One of two ranges may be both."""
    if not peak.window:
        return None, None
    low, high = min(each[0] for each in peak.window), max(each[1] for each in peak.window)
    width = sum(b - a for a, b in peak.window)
    below, above = [], []
    for channel in others:
        for a, b in channel.window or ():
            if a < low and -_MOST_OVERLAP < (low - b) / width < _WIDEST_GAP:
                below.append((abs(low - b), b - a, channel.number, channel))
            if b > high and -_MOST_OVERLAP < (a - high) / width < _WIDEST_GAP:
                above.append((abs(a - high), b - a, channel.number, channel))
    return min(below)[-1] if below else None, min(above)[-1] if above else None
