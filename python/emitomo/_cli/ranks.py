"""Hands the scans of one command to its ranks, so that each keeps no more than it needs."""

import argparse
from collections.abc import Callable
from typing import Any

from emitomo._cluster.divisions import divides_data, fill_in_slabs
from emitomo._cluster.frames import deal_frames
from emitomo._cluster.launcher import team_of
from emitomo._core.acquisition import likelihood_of, share_of
from emitomo._core.image import Image


def reconstruct_all(
    scans: list[Any],
    reconstruct: Callable[..., Image],
    options: argparse.Namespace,
    shared: dict[str, Any],
    *,
    iterative: bool,
) -> list[Image]:
    """`reconstruct` takes a scan, and arguments that replace shared ones. The list is emptied."""
    asked, changes = options.decomposition or "auto", {}
    with team_of(options.comm) as team:
        # Only rank 0 can print a frame's likelihood.
        deals = team.size > 1 and len(scans) > 1 and asked == "auto" and not options.log_likelihood
        if deals and iterative and options.frames:  # those of one list share their sensitivity
            part = share_of(scans[0], team.rank, team.size)
            place = {name: shared[name] for name in ("grid", "support", "support_radius_mm")}
            projector = part.projector(**place, threads=team.threads(options.threads))
            likelihood_of(
                part, projector, lambda fill: fill_in_slabs(team, fill, projector.support)
            )
            del part, projector
        if iterative and len(scans) == 1 and divides_data(asked, scans[0], shared["grid"], team):
            changes["decomposition"] = "data"
            if team.rank:  # rank 0 needs the whole for its checks and the checkpoint
                scans[0] = share_of(scans[0], team.rank, team.size)
    if deals:
        return deal_frames(scans, reconstruct, options.comm, options.threads)
    return [reconstruct(scans.pop(0), **changes) for _ in range(len(scans))]
