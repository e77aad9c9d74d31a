"""The demos, by name."""

import os
from importlib import import_module
from pathlib import Path
from typing import Any

from emitomo._core.errors import InputError

from .files import FILES

DEMOS = tuple(FILES)


def demo(
    folder: str | os.PathLike[str],
    name: str = DEMOS[0],
    *,
    threads: int | None = None,
    progress: bool = False,
    comm: Any = None,
) -> dict[str, Any]:
    """Simulate a study, reconstruct it and draw it, all into `folder`. Returns a summary.

    A file in `folder` is replaced only if a demo or a simulation wrote it, and it is unchanged.
    With `comm`, the ranks share the reconstructions, and rank 0 alone writes and gets the summary.
    """
    if name not in DEMOS:
        raise InputError(f"there is no demo {name!r}; choose from {', '.join(DEMOS)}")
    from emitomo._cluster.launcher import team_of
    from emitomo._io.output import claimed

    with team_of(comm) as team, claimed(Path(folder), FILES[name] if team.rank == 0 else []):
        team.barrier()  # so that all ranks learn of a refusal before the long work
        study = import_module(f"emitomo._demo.{name.replace('-', '_')}")
        return study.run(Path(folder), threads, progress, comm)
