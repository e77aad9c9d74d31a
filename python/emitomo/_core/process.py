"""What the command line may do to save time, and a library in a user's process may not."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # of glibc

_is_ours = False


@contextmanager
def own_process() -> Iterator[None]:
    global _is_ours
    _is_ours = True
    # Or OpenBLAS's idle threads would spin for a tenth of a second on the kernels' cores.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    _reuse_freed_memory()
    yield
    gc.freeze()  # which spares a last collection


def _reuse_freed_memory() -> None:
    """Or each temporary image would get new pages, which takes longer than filling them."""
    if sys.platform == "linux" and (option := getattr(ctypes.CDLL(None), "mallopt", None)):
        option(_M_MMAP_THRESHOLD, 2**25)
        option(_M_TRIM_THRESHOLD, 2**27)


@contextmanager
def hidden(module: str) -> Iterator[None]:
    """From a library that loads it if it can, for something that we do not use."""
    if hides := _is_ours and module not in sys.modules:
        sys.modules[module] = None  # type: ignore[assignment]
    try:
        yield
    finally:
        if hides:
            del sys.modules[module]
