"""The kernel, the threads and the memory that this process can use."""

import os
from pathlib import Path

from emitomo import _kernels

from .arrays import positive_integer
from .errors import InputError, TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_kernels() -> list[str]:
    """Return the names of the compute kernels that this processor can run, slowest first.

    Example:
        >>> emitomo.available_kernels()[0]
        'portable'
    """
    return _kernels.available_kernels()


def active_kernel() -> str:
    """Return the name of the compute kernel that new projectors use.

    It is the one that the environment variable EMITOMO_KERNEL names, or else the fastest that this
    processor can run.

    Example:
        >>> emitomo.active_kernel() in emitomo.available_kernels()
        True
    """
    available = available_kernels()
    name = os.environ.get("EMITOMO_KERNEL", "").strip().lower() or available[-1]
    if name not in available:
        problem = "cannot run on this processor" if name in _kernels.KERNELS else "is no kernel"
        raise InputError(f"EMITOMO_KERNEL={name} {problem}; choose from {', '.join(available)}")
    return name


def usable_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def threads_from_environment() -> int | None:
    text = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(text) if text.isdecimal() and int(text) > 0 else None


def choose_threads(threads: int | None) -> int:
    if threads is None:
        return min(threads_from_environment() or len(usable_cores()), _kernels.MAX_THREADS)
    if positive_integer(threads, "threads") > _kernels.MAX_THREADS:
        raise InputError(f"threads must be at most {_kernels.MAX_THREADS}, not {threads}")
    return int(threads)


def memory_bytes() -> int:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(size_bytes: int, what: str) -> None:
    """Refuse before allocating, because Linux would grant the memory and kill the process later."""
    if size_bytes > (limit := memory_bytes()):
        raise TooLargeError(
            f"{what} needs {size_bytes // 10**9:,} GB of memory, "
            f"and this machine has {limit / 1e9:.1f} GB"
        )
