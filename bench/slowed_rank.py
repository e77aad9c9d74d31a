"""The command line, with rank 1 taking three times as long for every projection."""

import sys
import time

from mpi4py import MPI

from emitomo import SpectProjector
from emitomo._cli.main import main


def slowed(method):
    def run(*arguments):
        began = time.perf_counter()
        method(*arguments)
        until = began + 3 * (time.perf_counter() - began)
        while time.perf_counter() < until:  # a busy core, as on a slow node
            pass

    return run


if MPI.COMM_WORLD.rank == 1:
    SpectProjector._forward = slowed(SpectProjector._forward)
    SpectProjector._adjoint = slowed(SpectProjector._adjoint)
sys.exit(main())
