"""Checks of options. Each returns the value in its plain form, or says what is allowed."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar

import numpy as np

from fusionkit._utils.data import mode_noun
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats

if TYPE_CHECKING:
    import pandas as pd

Choice = TypeVar("Choice")


def check_choice(name: str, value: object, allowed: Iterable[Choice]) -> Choice:
    """Return the member of ``allowed`` that equals ``value``, or raise an error that lists them."""
    allowed = list(allowed)
    if value is None or isinstance(value, str | numbers.Real | np.bool_):
        for choice in allowed:
            if choice == value and _is_flag(choice) == _is_flag(value):
                return choice
    words = [choice for choice in allowed if isinstance(choice, str)]
    close = difflib.get_close_matches(value.lower(), words, n=1) if isinstance(value, str) else []
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.{hint}")


def check_flag(name: str, value: object) -> bool:
    """Return ``value`` if it is True or False. Anything else is refused, since ``"no"`` is truthy."""
    if not _is_flag(value):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_number(
    name: str,
    value: object,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    open_low: bool = False,
    open_high: bool = False,
    allow_inf: bool = False,
) -> float:
    """Return ``value`` as a float, if it lies between the bounds, which are included unless open."""
    value = _scalar(value)
    if _is_flag(value) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    above = number > low if open_low else number >= low
    below = number < high if open_high else number <= high
    if not (above and below and (allow_inf or math.isfinite(number))):
        kind = "a number" if allow_inf else "a finite number"
        raise ValueError(f"{name} must be {kind}{_bounds(low, high, open_low, open_high)}, not {value}.")
    return number


def check_share(name: str, value: object) -> float:
    """Return ``value`` as a float, if it lies strictly between 0 and 1."""
    return check_number(name, value, low=0, high=1, open_low=True, open_high=True)


def check_integer(name: str, value: object, *, low: float = -math.inf, high: float = math.inf) -> int:
    """Return ``value`` as an int, if it is one from ``low`` to ``high``, both included."""
    value = _scalar(value)
    if _is_flag(value) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer{_bounds(low, high, False, False)}, not {value}.")
    return int(value)


def read_weights(
    name: str, weights: object, length: int, *, allow_zero: bool = False, index: "pd.Index | None" = None
) -> Floats:
    """Return ``length`` finite, positive weights as a read-only array, or say which is at fault.

    ``index`` holds the items' pandas names, if any. A Series is then matched to them by name.
    """
    data = read_data(aligned(name, weights, index), name=name, ndim=1, allow_missing=False)
    values = data.values
    if len(values) != length:
        raise ValueError(f"{name} must have length {length}, not {len(values)}.")
    bad = np.flatnonzero(values < 0 if allow_zero else values <= 0)
    if bad.size:
        kind = "zero or more" if allow_zero else "positive"
        raise ValueError(f"{name} must be {kind}, but is {values[bad[0]]:g} at {data.cell(bad[:1])}.")
    if not values.any():
        raise ValueError(f"{name} is zero everywhere: at least one weight must be positive.")
    return values


def aligned(name: str, series: Any, index: "pd.Index | None") -> Any:
    """Return a pandas or xarray object reordered to match ``index``, and anything else as it is.

    In a dict of columns, each is matched.
    """
    if type(series) is dict:
        return {title: aligned(name, column, index) for title, column in series.items()}
    if index is not None and hasattr(series, "indexes"):  # an xarray array, which may have no names
        series = series.to_pandas() if series.ndim and series.dims[0] in series.indexes else series.values
    is_indexed = hasattr(series, "reindex") and hasattr(series, "index")  # an Index has only the first
    if index is None or not is_indexed or series.index.equals(index):
        return series
    if series.index.is_unique and index.isin(series.index).all():
        return series.reindex(index)
    raise ValueError(
        f"The index of {name} does not match that of the data. To match by position, pass {name}.to_numpy()."
    )


def _is_flag(value: object) -> bool:
    """Return whether ``value`` is a boolean of Python's or numpy's."""
    return isinstance(value, bool | np.bool_)


def _scalar(value: object) -> object:
    """Return the item of a 0-d array, and anything else as it is."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _bounds(low: float, high: float, open_low: bool, open_high: bool) -> str:
    """Return the finite bounds as text for a message, such as " > 0 and <= 1"."""
    ends = {">" if open_low else ">=": low, "<" if open_high else "<=": high}
    return " and".join(f" {sign} {end:.10g}" for sign, end in ends.items() if math.isfinite(end))


def _is_sequence(value: object) -> TypeGuard[Sequence[object]]:
    """Return whether ``value`` is a tuple, a list, a range or a 1-D array."""
    return isinstance(value, tuple | list | range) or (isinstance(value, np.ndarray) and value.ndim == 1)


def read_modes(modes: object, ndim: int) -> tuple[int, ...]:
    """Return the modes to cluster, in the caller's order. None stands for all, and -1 for the last."""
    if modes is None:
        return tuple(range(ndim))
    listed = modes if _is_sequence(modes) else [modes]
    chosen = tuple(check_integer("Each of modes", mode, low=-ndim, high=ndim - 1) % ndim for mode in listed)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"modes must list one or more distinct modes, not {modes!r}.")
    return chosen


def spread_over_modes(name: str, value: object, modes: Sequence[int], ndim: int) -> tuple[object, ...]:
    """Return ``value`` with one entry per mode of the array, and None for a mode that is not clustered.

    It may come as one entry per mode, one per clustered mode, or one value for every clustered mode.
    """
    if not _is_sequence(value):
        return tuple(value if mode in modes else None for mode in range(ndim))
    if len(value) == ndim:
        for mode in set(range(ndim)) - set(modes):
            if value[mode] is not None:
                raise ValueError(
                    f"{name} has an entry for the {mode_noun(mode, ndim)}s, which are not clustered."
                )
        return tuple(value)
    if len(value) != len(modes):
        raise ValueError(f"{name} must have one entry per clustered mode ({len(modes)}), not {len(value)}.")
    if list(modes) != sorted(modes):
        raise ValueError(f"List modes in rising order, so that it is clear which entry of {name} is whose.")
    given = dict(zip(modes, value, strict=True))
    return tuple(given.get(mode) for mode in range(ndim))


def read_counts(
    n_clusters: object, modes: Sequence[int], shape: Sequence[int]
) -> tuple[int | None, ...] | None:
    """Return the number of clusters asked for in each mode, or None if none is asked for."""
    counts = []
    for mode, given in enumerate(spread_over_modes("n_clusters", n_clusters, modes, len(shape))):
        count = None if given is None else check_integer("n_clusters", given, low=1)
        if count is not None and count > shape[mode]:
            raise ValueError(
                f"n_clusters must be from 1 to {shape[mode]}, the number of {mode_noun(mode, len(shape))}s "
                f"with data, not {count}."
            )
        counts.append(count)
    return tuple(counts) if any(counts) else None
