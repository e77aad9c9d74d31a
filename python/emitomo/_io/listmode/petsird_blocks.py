"""What PETSIRD's time blocks say of place and time: movement, dead time and pauses."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError, warn
from emitomo._pet.event_source import STILL_MM, Timeline

from .petsird_efficiencies import nested
from .petsird_header import matrix_of

_ALIKE_LIVE = 0.02  # the relative spread of the detectors' live fractions that needs no warning


class TimeBlocks:
    """Takes each block in turn. `centres` are the crystals of each type of module."""

    def __init__(self, path: Path, about: Any, centres: dict[int, Doubles]) -> None:
        self.path, self.centres = path, centres
        self.alignment, self.bed = matrix_of(about.gantry_alignment), np.eye(4)
        self.gantries = [np.eye(4)] * len(about.scanner_geometry.replicated_modules)
        self.counting: list[tuple[int, int]] = []  # in ms
        self._dead: list[tuple[float, float, float]] = []
        self._moves: list[tuple[float, str]] = []
        self._places: Doubles | None = None  # of some crystals, since they last moved
        self._spread = 0.0

    def poses(self) -> list[Doubles]:
        """From each type of module's coordinates to the patient's, who moves with the bed."""
        return list(np.linalg.inv(self.bed) @ self.alignment @ np.array(self.gantries))

    def add(self, block: Any) -> None:
        own, interval = block.value, block.value.time_interval
        if block.tag == "EventTimeBlock":
            self.counting.append((int(interval.start), int(interval.stop)))
            self._places = self._some_places() if self._places is None else self._places
        elif block.tag == "DeadTimeTimeBlock":
            live = self._mean_live(own.alive_time_fractions)
            self._dead.append((interval.start / 1000, interval.stop / 1000, 1 - live))
        elif block.tag == "BedMovementTimeBlock":
            self.bed = matrix_of(own.transform)
            self._note_move(interval.start / 1000, "bed")
        elif block.tag == "GantryMovementTimeBlock":
            if len(own.transforms) != len(self.gantries):
                raise InputError("a gantry movement must have a transform for each type of module")
            self.gantries = [matrix_of(each) for each in own.transforms]
            self._note_move(interval.start / 1000, "gantry")

    def timeline(self) -> Timeline:
        """Once all the blocks have been added."""
        if self._spread > _ALIKE_LIVE:
            warn(
                f"{self.path}: its detectors' live fractions differ by {self._spread:.0%}, and "
                "only their mean is corrected for"
            )
        timeline = Timeline(self.path, losses=self._dead, moves=self._moves)
        starts, stops = np.array(sorted(self.counting)).reshape(-1, 2).T / 1000
        if not len(starts) or np.median(stops - starts) <= 0:  # instants, which cover no time
            return timeline
        stops = np.maximum.accumulate(stops)
        timeline.end = float(stops[-1])
        # Some writers end a block on its last millisecond.
        pauses = [(a, b) for a, b in zip(stops[:-1], starts[1:], strict=True) if b - a > 0.0015]
        timeline.add_pauses([(-np.inf, starts[0]), *pauses])
        if pauses:
            warn(
                f"{self.path}: no block of events covers {sum(b - a for a, b in pauses):g} s, from "
                f"{pauses[0][0]:g} s on; taking it that the scanner did not count then"
            )
        return timeline

    def _some_places(self) -> Doubles:
        poses, places = self.poses(), []
        for kind, centres in self.centres.items():
            some = centres[:: len(centres) // 50 + 1]
            places.append(some @ poses[kind][:3, :3].T + poses[kind][:3, 3])
        return np.concatenate(places)

    def _note_move(self, when: float, what: str) -> None:
        if self._places is None:
            return
        places = self._some_places()
        if np.linalg.norm(places - self._places, axis=1).max() > STILL_MM:
            self._moves.append((when, what))
            self._places = places

    def _mean_live(self, stated: Any) -> float:
        """Of a pair of crystals."""
        singles = [nested(stated.singles_alive_time_fractions, (kind,)) for kind in self.centres]
        tables = [
            _numbers(nested(stated.module_pair_alive_time_fractions, (high, low)))
            for high in self.centres
            for low in self.centres
            if low <= high
        ]
        live = 1.0
        for parts, power in ((singles, 2), (tables, 1)):
            values = np.concatenate(parts)
            if not ((values >= 0) & (values <= 1.001)).all():
                raise InputError("its alive-time fractions must be from 0 to 1")
            if len(values):
                # Pairs that are not in coincidence may have been left at zero.
                values = values[values > 0] if power == 1 and values.any() else values
                live *= float(values.mean()) ** power
                self._spread = max(self._spread, float(values.std() / (values.mean() or 1)))
        return live


def _numbers(lists: Any) -> Doubles:
    """All that are in these ragged lists."""
    if len(lists) and np.isscalar(lists[0]):
        return np.array(lists, float)
    return np.concatenate([np.zeros(0), *map(_numbers, lists)])
