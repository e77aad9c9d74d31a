"""Threads for work that NumPy and SciPy do without the GIL."""

import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import lru_cache
from typing import Any, TypeVar

from .machine import choose_threads

_In = TypeVar("_In")
_Out = TypeVar("_Out")


@lru_cache(1)
def _libraries(_modules: int) -> Any:
    """Those with threads of their own. The search is slow, and only an import can add to them."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def in_threads(
    work: Callable[[_In], _Out], items: Iterable[_In], threads: int | None
) -> list[_Out]:
    with (
        _libraries(len(sys.modules)).limit(limits=1),
        ThreadPoolExecutor(choose_threads(threads)) as pool,
    ):
        context = copy_context()  # so that warnings reach the record
        return list(pool.map(lambda item: context.copy().run(work, item), items))
