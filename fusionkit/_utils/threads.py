"""Run GIL-free kernels side by side, safely under fork and from several Python threads."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController, threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")
_count_outside_serial_blas: ContextVar[int | None] = ContextVar("thread count", default=None)


def thread_count() -> int:
    """Return how many threads to use: the cores, capped by the environment and by BLAS's own limit."""
    if (count := _count_outside_serial_blas.get()) is not None:
        return count
    # OpenMP allows a list, with one count for each level of nesting.
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _VARIABLES)
    limits = [int(setting) for setting in settings if setting.isdecimal()]
    # A limit binds every BLAS in the process, and some packages bring one that has a single thread anyway.
    limits.append(max((library.num_threads for library in _blas().lib_controllers), default=0))
    return min([_cores(os.getpid()), *filter(None, limits)])


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The kernels keep theirs, as their results do not depend on how many."""
    token = _count_outside_serial_blas.set(thread_count())
    try:
        with threadpool_limits(1, "blas"):
            yield
    finally:
        _count_outside_serial_blas.reset(token)


@cache
def _cores(process_id: int) -> int:
    """Return the number of cores that the process's affinity and its container's quota allow."""
    from joblib import cpu_count

    return cpu_count()


@cache
def _blas() -> ThreadpoolController:
    """Return the controller of the BLAS libraries that are loaded."""
    # Finding the libraries takes milliseconds, and asking them for their limits a microsecond.
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process_id: int, size: int) -> ThreadPoolExecutor:
    """Return this process's pool of ``size`` threads."""
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(size, thread_name_prefix="fusionkit")


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return ``function(item)`` for each item, computed on threads. It must not call ``thread_map``."""
    if len(items) < 2 or (count := thread_count()) == 1:
        return [function(item) for item in items]
    return list(_pool(os.getpid(), count).map(function, items))


def start_helper(function: Callable[..., object], *arguments: object) -> None:
    """Offer work to another thread. The caller must not rely on its being done, so it cannot deadlock."""
    if (count := thread_count()) > 1:
        with suppress(RuntimeError):  # the interpreter is closing, or allows no more threads
            _pool(os.getpid(), count).submit(function, *arguments)
