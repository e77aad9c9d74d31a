"""The demos, by name."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError

DEMOS = ("two-orbit", "pet", "dual-isotope", "oxygen", "activation")


def demo(
    folder: str | os.PathLike[str],
    name: str = DEMOS[0],
    *,
    threads: int | None = None,
    progress: bool = False,
    comm: Any = None,
) -> dict[str, Any]:
    """Simulate a study, reconstruct it and draw it, all into `folder`. Returns a summary.

    With `comm`, the ranks share the reconstructions, and rank 0 alone writes and gets the summary.
    """
    if name not in DEMOS:
        raise InputError(f"there is no demo {name!r}; choose from {', '.join(DEMOS)}")
    study = import_module(f"emitomo._demo.{name.replace('-', '_')}")
    return study.run(Path(folder), threads, progress, comm)
