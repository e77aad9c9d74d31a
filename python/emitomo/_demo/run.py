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
    """Simulate a study, reconstruct it and draw the results.

    Args:
        folder: The folder to write into. A file there is replaced only if a demo or a simulation
            wrote it, and it has not changed since.
        name: Which demo to run, such as 'two-orbit', 'pet' or 'dual-isotope'.
        threads: The number of threads. By default it is OMP_NUM_THREADS, or else one for each core.
        progress: Whether to show progress on standard error.
        comm: An mpi4py communicator, whose ranks share the reconstructions. Only rank 0 writes
            files and gets the summary.

    Returns:
        A dictionary that sums up the results.

    Example:
        >>> summary = emitomo.demo("demo-output", "pet")  # doctest: +SKIP
    """
    if name not in DEMOS:
        raise InputError(f"there is no demo {name!r}; choose from {', '.join(DEMOS)}")
    from emitomo._cluster.launcher import team_of
    from emitomo._io.output import claimed

    with team_of(comm) as team, claimed(Path(folder), FILES[name] if team.rank == 0 else []):
        team.barrier()  # so that all ranks learn of a refusal before the long work
        study = import_module(f"emitomo._demo.{name.replace('-', '_')}")
        return study.run(Path(folder), threads, progress, comm)
