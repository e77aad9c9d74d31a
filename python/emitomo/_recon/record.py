"""What a reconstruction says about itself."""

import time
from typing import Any

from emitomo._cluster.team import Team
from emitomo._core.acquisition import Acquisition, settings_of


def make_record(
    scan: Acquisition, parameters: dict[str, Any], team: Team, threads: int
) -> dict[str, Any]:
    ranks = team.report(threads)
    return {
        "parameters": parameters,
        "acquisition": settings_of(scan),
        "kernel": ranks[0]["kernel"],
        "threads": ranks[0]["threads"],
        "ranks": team.size,
        "seconds": {"reconstruction": time.perf_counter() - team.started},
        "per_rank": ranks,
    }
