"""Several files of one PET study, put on one clock and one axis."""

from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from emitomo._core.arrays import Doubles, finite_numbers
from emitomo._core.errors import InputError
from emitomo._core.stacks import StackedScan
from emitomo._io.interfile.pet_frames import SAME_BED_MM, bed_heights_mm, delays_s
from emitomo._io.listmode.words import SiemensEvents
from emitomo._io.text import PathLike
from emitomo._pet.acquisition import PetAcquisition, exam_of_scan, with_exam

from .scans import read_pet

_Scan = TypeVar("_Scan", bound=PetAcquisition)


def read_pet_beds(
    paths: Sequence[PathLike], *, beds_mm: ArrayLike | None = None, **options: Any
) -> StackedScan:
    """Read the bed positions of a PET study as one scan of one long image.

    Args:
        paths: A file for each bed, in any order. The first sets time zero.
        beds_mm: For each file, the z of the scanner's middle in mm. By default it is the bed
            position in its header.
        **options: Arguments of `read_pet`, for every bed. `centre_mm` moves them all.

    Returns:
        A `StackedScan`, with a part for each bed.

    Example:
        >>> scan = emitomo.read_pet_beds(["bed-1.hs", "bed-2.hs"], beds_mm=[0, 28])
        >>> len(scan.parts)
        2
    """
    if isinstance(paths, str | Path) or not paths:
        raise InputError("paths must be a list, with a file for each bed")
    files = [Path(path) for path in paths]
    if (centres := bed_centres(files, beds_mm, options.pop("centre_mm", None))) is None:
        raise InputError("the files do not state several beds; give their places as `beds_mm`")
    scans = [
        delayed(read_pet(path, centre_mm=centre, **options), delay)
        for path, centre, delay in zip(files, centres, delays_s(files), strict=True)
    ]
    return StackedScan([with_exam(scan, exam_of_scan(scans[0])) for scan in scans])


def bed_centres(
    paths: Sequence[Path], beds_mm: ArrayLike | None, centre_mm: ArrayLike | None
) -> Doubles | None:
    """Of the scanner, for each file. None means that all are of one bed, and so are frames."""
    if beds_mm is None:
        if np.ptp(heights := bed_heights_mm(paths)) <= SAME_BED_MM:
            return None
    elif np.size(beds_mm) != len(paths):
        raise InputError(f"`beds_mm` must have a place for each of the {len(paths)} files")
    else:
        heights = finite_numbers(beds_mm, "`beds_mm`", len(paths))
    if (np.diff(np.sort(heights)) <= SAME_BED_MM).any():
        raise InputError(
            "two of the files are of one bed, and others are not; reconstruct each pass over the "
            "beds alone"
        )
    centre = finite_numbers(0 if centre_mm is None else centre_mm, "centre_mm", 3)
    return centre + np.outer(heights, (0, 0, 1))


def delayed(scan: _Scan, seconds: float) -> _Scan:
    """A scan whose times count from a zero so much earlier."""
    if not seconds:
        return scan
    changes: dict[str, Any] = {"start_seconds": scan.start_seconds + seconds}
    if isinstance(events := getattr(scan, "events", None), SiemensEvents):  # no others have a clock
        changes["events"] = events = copy(events)
        events.zero_ms, events.timeline = events.zero_ms - 1000 * seconds, None
    return scan.replace(**changes)
