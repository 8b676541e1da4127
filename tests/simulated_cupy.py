"""A stand-in for CuPy under the simulator: numpy, except that device and host arrays refuse to mix.

So code that would fail on a card, by handing a CPU loop a device array or the reverse, fails here too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

#: CuPy has only some of numpy's functions. These are the ones that have run on a card.
CUPY_FUNCTIONS = """
    all any arange argpartition argsort ascontiguousarray bincount broadcast_to column_stack concatenate
    copyto cumsum diff einsum empty eye flatnonzero full full_like hstack median moveaxis nonzero norm
    ones ones_like searchsorted sort stack sum take take_along_axis tile vstack where zeros
""".split()  # noqa: SIM905


def unwrapped(value: Any) -> Any:
    """``value`` with numpy arrays in place of the device's."""
    if isinstance(value, np.ndarray):
        raise TypeError("A host array was given to an operation on the device.")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrapped, value))
    return value.data if isinstance(value, DeviceArray) else value


def _wrapped(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_wrapped, value))
    return DeviceArray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def _on_device(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return _wrapped(function(*unwrapped(arguments), **{key: unwrapped(options[key]) for key in options}))


def _as_cupy(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    if function.__name__ not in CUPY_FUNCTIONS:
        raise TypeError(f"If CuPy has {function.__name__}, add it to CUPY_FUNCTIONS.")
    if "device" in options:  # numpy's ones, full and eye pass it on when they are given like=
        raise TypeError(f"{function.__name__}() got an unexpected keyword argument 'device'")
    return _on_device(function, *arguments, **options)


def _forwarded(name: str) -> Callable[..., Any]:
    return lambda self, *arguments: _on_device(getattr(self.data, name), *arguments)


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    """Like CuPy's array, it takes over numpy's functions, and its reductions stay on the device."""

    def __init__(self, data: np.ndarray) -> None:
        self.data = data

    def contiguous_data(self) -> np.ndarray:
        """The memory, for a kernel."""
        if not self.data.flags.c_contiguous:
            raise TypeError("A kernel was given an array with gaps.")
        return self.data if self.data.flags.writeable else self.data.copy()  # the simulator writes all back

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise TypeError("A device array was given to an operation on the host.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _on_device(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _as_cupy(function, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        member = getattr(self.data, name)
        return partial(_on_device, member) if callable(member) else _wrapped(member)

    __getitem__, __setitem__, __len__ = map(_forwarded, ("__getitem__", "__setitem__", "__len__"))
    __bool__, __int__, __float__ = map(_forwarded, ("__bool__", "__int__", "__float__"))


class Namespace:
    """The functions that create arrays on the device."""

    maximum = np.maximum

    def asarray(self, array: np.ndarray) -> DeviceArray:
        """Copy an array of the host."""
        return DeviceArray(np.array(array))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(_as_cupy, getattr(np, name))
