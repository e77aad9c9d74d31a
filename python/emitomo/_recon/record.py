"""What a reconstruction says about itself."""

import time
from typing import Any

from emitomo._core.operator import Acquisition


def make_record(
    scan: Acquisition, parameters: dict[str, Any], *, kernel: str, threads: int, started: float
) -> dict[str, Any]:
    """`started` is the value of `time.perf_counter` before any set-up."""
    return {
        "parameters": parameters,
        "acquisition": scan._settings(),
        "kernel": kernel,
        "threads": threads,
        "ranks": 1,
        "seconds": {"reconstruction": time.perf_counter() - started},
    }
