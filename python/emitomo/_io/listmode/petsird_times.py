"""PETSIRD's time bins, which each pair of module types has for itself."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices
from emitomo._core.errors import InputError, warn
from emitomo._pet.time_of_flight import MM_PER_PS, TimeOfFlight

from .petsird_efficiencies import nested

_ALIKE = 0.02  # of a bin or a resolution


def times_ps(about: Any, kinds: tuple[int, ...], indices: Indices) -> Doubles:
    """The middles of these bins: the time at the first detector, less that at the second."""
    edges = _edges_ps(about, kinds)
    if indices.max() >= len(edges) - 1:
        raise InputError(f"an event names the unknown time bin {indices.max()}")
    return (edges[indices] + edges[indices + 1]) / 2


def _edges_ps(about: Any, kinds: tuple[int, ...]) -> Doubles:
    try:
        return np.asarray(about.tof_bin_edges[max(kinds)][min(kinds)].edges, float) / MM_PER_PS
    except IndexError:
        return np.zeros(2)


def read_timing(
    path: Path, about: Any, kinds: list[int], fwhm_ps: float | None
) -> TimeOfFlight | None:
    """For the types of module that detect pairs. `fwhm_ps` overrides."""
    pairs = [(high, low) for high in kinds for low in kinds if low <= high]
    all_edges = [_edges_ps(about, each) for each in pairs]
    if max(map(len, all_edges)) <= 2:
        return None
    bins = len(first := all_edges[0]) - 1
    width = (first[-1] - first[0]) / bins
    even = (np.arange(bins + 1) - bins / 2) * width
    if not width > 0 or any(
        len(each) != len(even) or not np.abs(each - even).max() < _ALIKE * width
        for each in all_edges
    ):
        warn(
            f"{path}: its time bins are summed, as its 'tofBinEdges' are not even about zero and "
            "alike for all types of module"
        )
        return None
    if not fwhm_ps:
        rows = [nested(about.tof_resolution, (high,)) for high, _ in pairs]
        stated = [
            row[low] if low < len(row) else 0 for row, (_, low) in zip(rows, pairs, strict=True)
        ]
        if not min(stated) > 0:
            warn(
                f"{path}: its {bins} time bins are summed, for lack of their resolution "
                "(`tof_resolution_ps`)"
            )
            return None
        fwhm_ps = float(np.mean(stated)) / MM_PER_PS
        if np.ptp(stated) > _ALIKE * np.mean(stated):
            warn(
                f"{path}: its types of module differ in 'tofResolution'; taking their mean, "
                f"{fwhm_ps:.0f} ps (`tof_resolution_ps` overrides)"
            )
    return TimeOfFlight(fwhm_ps=fwhm_ps, bin_ps=float(width), bins=bins)
