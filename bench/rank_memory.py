"""The command line. It prints the most MB that a rank after 0 took, beyond an idle process's."""

import resource
import sys

from mpi4py import MPI

import emitomo
from emitomo._cli.main import main


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


assert emitomo.osem  # which loads the library
idle, status = peak(), main()
used = MPI.COMM_WORLD.allgather(peak() - idle)
if MPI.COMM_WORLD.rank == 0:
    print(max(used[1:] or used))
sys.exit(status)
