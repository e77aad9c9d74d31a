"""The frames of a dynamic study need no exchange, so each goes whole to one rank or a few."""

import time
import warnings
from collections.abc import Callable
from typing import Any

from emitomo._core.errors import EmitomoWarning, warn
from emitomo._core.image import Image

from .launcher import team_of


def deal_frames(
    scans: list[Any], reconstruct: Callable[..., Image], comm: Any, threads: int | None
) -> list[Image]:
    """On rank 0, the images of all frames. The list is emptied, to let go of each when it can."""
    count, groups = len(scans), min(len(scans), comm.size)
    with team_of(comm) as team:
        threads, number = team.threads(threads), team.rank % groups
        own = dict(list(enumerate(scans))[number::groups])
        scans.clear()
        group = comm.Split(number, team.rank)
        setting = {"comm": group if group.size > 1 else None, "threads": threads}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EmitomoWarning)
            images = {frame: reconstruct(own.pop(frame), **setting) for frame in list(own)}
        messages, leads = [str(each.message) for each in caught], group.rank == 0
        group.Free()
        results = team.collect((images, messages) if leads else ({}, []))
        ranks, seconds = team.report(threads), time.perf_counter() - team.started
    for message in (message for _, messages in results for message in messages):
        warn(message)
    every = {frame: image for part, _ in results for frame, image in part.items()}
    for image in every.values():
        image.record["parameters"]["decomposition"] = "frames"
        image.record |= {"ranks": team.size, "per_rank": ranks}
        image.record["seconds"] = {"reconstruction": seconds / count}
    return [every[frame] for frame in sorted(every)]
