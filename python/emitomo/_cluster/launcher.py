"""Whether mpiexec or srun started this process, found out without loading MPI."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from emitomo._core.errors import EmitomoError

if TYPE_CHECKING:
    from .team import Team

# The variables for rank and size: Open MPI; MPICH, Intel MPI and Cray; MVAPICH; srun.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_ADVICE = (
    "pip install 'emitomo[mpi]' and use the mpiexec that comes with it, or on a cluster "
    "'pip install mpi4py' and load the site's MPI; EMITOMO_MPI=0 runs independent copies"
)


def launched_as() -> tuple[int, int]:
    """This process's rank, and the number of ranks."""
    if os.environ.get("EMITOMO_MPI") != "0":
        for names in _VARIABLES:
            rank, size = (os.environ.get(name, "") for name in names)
            if rank.isdecimal() and size.isdecimal():
                return int(rank), int(size)
    return 0, 1


def launched_world() -> Any:
    """The communicator of all ranks, or None if there is only this process."""
    if (size := launched_as()[1]) == 1:
        return None
    try:
        from .mpi import world
    except (ImportError, RuntimeError, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise EmitomoError(
            f"started as {size} ranks, but MPI is unusable ({cause}); {_ADVICE}"
        ) from None
    if world().size != size:
        raise EmitomoError(f"started as {size} ranks, but by another MPI than mpi4py's; {_ADVICE}")
    return world()


@contextmanager
def team_of(comm: Any) -> Iterator["Team"]:
    """Within this, an exception on any rank is raised on all."""
    from .team import Team  # which loads NumPy

    if comm is None:
        yield Team()
        return
    from .mpi import together

    with together(comm) as team:
        yield team
