"""Call the user's own code so that a fault names the class and the method."""

from typing import Any

import numpy as np

from fusionkit._utils.types import Floats


class PluginError(ValueError):
    """A user's loss or penalty raised, or returned something unusable."""


def blame(plugin: object, method: str, fault: str) -> PluginError:
    """Return the error that reads "Class.method (from module) <fault>", for a fault in a plugin."""
    kind = type(plugin)
    return PluginError(f"{kind.__name__}.{method} (from {kind.__module__}) {fault}")


def call(plugin: object, method: str, *arguments: object) -> Any:
    """Return ``plugin.method(*arguments)``, called with read-only arrays. Its errors name the plugin."""
    try:
        with np.errstate(all="ignore"):
            return getattr(plugin, method)(*map(_read_only, arguments))
    except (PluginError, MemoryError):
        raise
    except Exception as error:
        raise blame(plugin, method, f"raised {type(error).__name__}: {error}") from error


def checked(
    plugin: object, method: str, result: object, shape: tuple[int, ...], *, allow_nan: bool = False
) -> Floats:
    """Return a plugin's ``result`` as floats, or raise if it is not real, of this shape and free of NaN."""
    array = np.asarray(result) if isinstance(result, np.ndarray | np.generic | int | float) else None
    if array is None or array.dtype.kind not in "biuf":
        found = type(result).__name__ if array is None else f"values of type {array.dtype}"
        raise blame(plugin, method, f"returned {found}, and must return real numbers in a numpy array.")
    if array.shape != shape:
        wanted = f"shape {shape}" if shape else "one number"
        raise blame(plugin, method, f"returned shape {array.shape}, and must return {wanted}.")
    if not allow_nan and array.size and np.isnan(array.min()):
        raise blame(plugin, method, "returned NaN. Where its argument is out of range, return infinity.")
    return array.astype(float, copy=False)


def call_entrywise(plugin: object, method: str, *arrays: Floats, allow_nan: bool = False) -> Floats:
    """Return ``plugin.method(*arrays)``, checked to be floats with the shape of the last array."""
    return checked(plugin, method, call(plugin, method, *arrays), arrays[-1].shape, allow_nan=allow_nan)


def _read_only(argument: object) -> object:
    """Return a read-only view of an array, and anything else as it is."""
    if isinstance(argument, np.ndarray):
        argument = argument.view()
        argument.flags.writeable = False
    return argument
