"""What ECAT 6 and 7 share: blocks of 512 bytes, a directory of them, and the decay's factor."""

from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import warn
from emitomo._io.decay import reference_of_factor_s, same_time_s

BLOCK = 512
TYPES = {1: "u1", 2: "<i2", 3: "<i4", 5: ">f4", 6: ">i2", 7: ">i4"}


def read_block(file: Any, block: int, dtype: Any, count: int) -> Any:
    """Blocks count from 1."""
    file.seek((block - 1) * BLOCK)
    return np.frombuffer(file.read(count * np.dtype(dtype).itemsize), dtype, count)


def matrices(file: Any, byte_order: str) -> dict[int, int]:
    """The first block of each, by its number. nibabel would follow a damaged chain for ever."""
    block, seen, found = 2, set(), dict[int, int]()
    while block > 1 and block not in seen:
        seen.add(block)
        entries = read_block(file, block, f"{byte_order}i4", 128).reshape(32, 4).tolist()
        (_, block, _, used), *rows = entries
        found |= {number: first for number, first, _, status in rows[:used] if status > 0}
    return found


def text(value: Any) -> str:
    return str(value.item().partition(b"\0")[0].decode("latin-1").strip())


def frame_times(frames: list[Any]) -> dict[str, list[float]]:
    return {
        "start_seconds": [each["frame_start_time"] / 1000 for each in frames],
        "seconds": [each["frame_duration"] / 1000 for each in frames],
    }


def decay_references(frames: list[Any], half_life_s: float) -> list[float]:
    """The time to which each frame's factor corrects it, for those that have one."""
    found = []
    for each in frames:
        factor, seconds = float(each["decay_corr_fctr"]), each["frame_duration"] / 1000
        if 0 < factor != 1 and np.isfinite(factor + half_life_s) and min(half_life_s, seconds) > 0:
            start = each["frame_start_time"] / 1000
            found.append(float(reference_of_factor_s(factor, start, seconds, half_life_s, [0.0])))
    return found


def first_reference(path: Path, found: list[float], half_life_s: float) -> float:
    if max(map(abs, found)) > same_time_s(half_life_s):
        times = f"{min(found):g} s" + f" to {max(found):g} s" * (np.ptp(found) > 1).item()
        warn(
            f"{path}: by decay_corr_fctr it is corrected for decay to {times}, and not to the "
            f"start of the scan; taking {found[0]:g} s"
        )
    return found[0]
