"""Which projection files belong together, as the beds and the windows of one scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from emitomo._core.isotopes import Window
from emitomo._io.projections import UNDATED
from emitomo._io.spect.beds import LONGEST_PAUSE, SAME_PLACE_MM, stated_places_mm

from .contents import Contents, ProjectionFile

_SAME_LEVEL = 0.02  # cameras shift a window a little when they are peaked


@dataclass(frozen=True)
class Channel:
    """An energy window, in all the files of a study that have it."""

    number: int  # in the study, from 1
    window: Window | None
    name: str
    files: list[ProjectionFile]  # from the head to the feet
    numbers: list[int]  # the window's in each file, from 1

    @property
    def orbits(self) -> int:
        return sum(len(file.orbits) for file in self.files)

    @property
    def started(self) -> datetime | None:
        return min((file.started for file in self.files if file.started), default=None)

    def __str__(self) -> str:
        levels = " + ".join(f"{low:g}-{high:g}" for low, high in self.window or ())
        return f"window {self.number}" + (f" ({levels} keV)" if levels else "")


def find_studies(contents: Contents) -> list[list[ProjectionFile]]:
    """In the order of their times. A camera's processed copy of a scan is passed over."""
    studies: list[list[ProjectionFile]] = []
    originals = [file for file in contents.projections if not file.derived]
    for file in sorted(contents.projections, key=lambda each: each.started or UNDATED):
        twins = (e for e in originals if (e.family, e.started) == (file.family, file.started))
        if file.derived and any(_repeats(file, each) for each in twins):
            contents.passed_over["processed copy of the projections"].append(file.path)
            continue
        for study in reversed(studies):
            if _follows(study[-1], file) and not any(_repeats(file, each) for each in study):
                study.append(file)
                break
        else:
            studies.append([file])
    return studies


def _follows(earlier: ProjectionFile, later: ProjectionFile) -> bool:
    late = earlier.started and later.started and later.started - earlier.started > LONGEST_PAUSE
    return earlier.family == later.family and not late


def _place(file: ProjectionFile) -> tuple[float, float, float]:
    first = file.orbits[0]
    return first.centre_mm[2] if first.centre_mm else 0, first.bed_mm or 0, first.start_deg or 0


def _repeats(a: ProjectionFile, b: ProjectionFile) -> bool:
    """Whether they have a window in common at one place, and are not the heads of one rotation."""
    beds = stated_places_mm([*a.orbits, *b.orbits])
    apart = np.abs(beds[: len(a.orbits), None] - beds[len(a.orbits) :]).min()
    turned = abs(_place(a)[2] - _place(b)[2]) > 1
    if apart >= SAME_PLACE_MM or (turned and a.started == b.started):
        return False
    return any(_same_window(ours, theirs) for ours in a.windows for theirs in b.windows)


def _same_window(a: Window | None, b: Window | None) -> bool:
    if not a or not b:
        return a == b
    return len(a) == len(b) and np.allclose(a, b, rtol=_SAME_LEVEL)


def channels_of(files: Sequence[ProjectionFile]) -> list[Channel]:
    """Numbered as in the first bed's file, or by rising energy if each has a file of its own."""
    channels: list[Channel] = []
    for file in sorted(files, key=_place):
        for number, (window, name) in enumerate(zip(file.windows, file.window_names, strict=True)):
            free = (each for each in channels if each.files[-1] is not file)
            channel = next((each for each in free if _same_window(each.window, window)), None)
            if channel is None:
                channels.append(channel := Channel(0, window, name, [], []))
            channel.files.append(file)
            channel.numbers.append(number + 1)
    if all(len(file.windows) == 1 for file in files):
        channels.sort(key=lambda each: list(each.window or ()))
    return [Channel(n, e.window, e.name, e.files, e.numbers) for n, e in enumerate(channels, 1)]


def describe_study(files: Sequence[ProjectionFile]) -> str:
    started = files[0].started
    when = ""
    if started:
        when = f"{started:%H:%M}, " if started.year == UNDATED.year else f"{started:%F %H:%M}, "
    return f"{when}{files[0].path}" + (f" and {len(files) - 1} more" if len(files) > 1 else "")
