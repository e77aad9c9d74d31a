"""The command line, with rank 1 taking three times as long for every projection."""

import sys
import time

from mpi4py import MPI

from emitomo._cli.main import main
from emitomo._spect.sheets.kernel import SheetKernel


def slowed(method):
    def run(*arguments, **named):
        began = time.perf_counter()
        method(*arguments, **named)
        until = began + 3 * (time.perf_counter() - began)
        while time.perf_counter() < until:  # a busy core, as on a slow node
            pass

    return run


if MPI.COMM_WORLD.rank == 1:
    for name in ("forward", "_back", "to_patches", "join", "split", "from_patches"):
        setattr(SheetKernel, name, slowed(getattr(SheetKernel, name)))
sys.exit(main())
