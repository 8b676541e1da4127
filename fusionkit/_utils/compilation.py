"""The one way that this package compiles a loop.

Kernels release the GIL and never use ``parallel=True``, which is unsafe under fork and threads.
numba's cache misses edits to a callee in another file, so clear it after editing one.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numba
import numba.extending
from numba.core import config, event

from fusionkit._utils.types import Floats

#: Numba types a kernel anew for the arguments of each call.
Compiled: TypeAlias = Callable[..., Any]

# Enough freedom to vectorise sums, without the flags that break NaN and infinity.
_REORDERING = {"reassoc", "contract", "nsz"}


class _WhileCompiling(event.Listener):
    """Suspends ``NUMBA_DISABLE_JIT`` for our kernels, whose vector instructions cannot run as Python."""

    _settings: ClassVar[list[int]] = []

    def on_start(self, event: object = None) -> None:
        """Save numba's ``DISABLE_JIT`` setting and switch it off."""
        self._settings.append(vars(config)["DISABLE_JIT"])
        vars(config)["DISABLE_JIT"] = 0

    def on_end(self, event: object = None) -> None:
        """Restore numba's ``DISABLE_JIT`` setting."""
        vars(config)["DISABLE_JIT"] = self._settings.pop()


_SUSPENSION = _WhileCompiling()
if vars(config)["DISABLE_JIT"]:
    event.register("numba:compiler_lock", _SUSPENSION)


def _jit(function: Callable[..., object], **options: Any) -> Compiled:
    """Return ``function`` under numba's nopython mode, even if ``NUMBA_DISABLE_JIT`` is set."""
    _SUSPENSION.on_start()
    try:
        return numba.jit(nopython=True, **options)(function)
    finally:
        _SUSPENSION.on_end()


def kernel(function: Callable[..., object], **options: Any) -> Compiled:
    """Return a loop compiled by numba, by default with strict floating-point order.

    It releases the GIL, and is cached on disk if a folder is writable.
    """
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return _jit(function, cache=True, **options)
    except RuntimeError:  # no writable cache folder: compile once per process instead
        return _jit(function, **options)


def vector_kernel(function: Callable[..., object]) -> Compiled:
    """Return a loop compiled by numba, whose sums may be reordered to use SIMD."""
    return kernel(function, fastmath=_REORDERING)


def inner_kernel(function: Callable[..., object]) -> Compiled:
    """Return a helper that numba inlines into the kernels which call it."""
    return _jit(function, inline="always")


def intrinsic(function: Callable[..., object]) -> Compiled:
    """Return a generator of LLVM code as a function that kernels call, without its first argument."""
    return numba.extending.intrinsic(function)


def fixed_width(rows: Floats) -> tuple[int, ...]:
    """Return a tuple of zeros as long as a row, if rows have one or two entries, and else ().

    A kernel reads ``len(fixed) or rows.shape[1]``. That is a constant for narrow rows, whose loops
    would otherwise cost several times their work.
    """
    return (0,) * rows.shape[1] if rows.shape[1] <= 2 else ()
