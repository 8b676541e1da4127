"""Row and column names as plain values, and back."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from typing import Any, get_args
from uuid import UUID

import numpy as np
import pandas as pd

from fusionkit._results.saving.description import Entry, at, each, record
from fusionkit._utils.codebook import Codebook, Column, Kind
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Json, JsonObject, Names
from fusionkit._utils.validation import check_choice

# Names that JSON has no type for are kept as text: tag -> (class, its reader). Subclasses come first.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Hashable]]] = {
    "na": (type(pd.NA), lambda _: pd.NA),
    "nat": (type(pd.NaT), pd.Timestamp),
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (datetime, datetime.fromisoformat),
    "date": (date, date.fromisoformat),
    "time": (time, time.fromisoformat),
    "timedelta": (timedelta, pd.Timedelta),
    "bytes": (bytes, bytes.fromhex),
    "decimal": (Decimal, Decimal),
    "uuid": (UUID, UUID),
}


def _encode_name(name: Any) -> Json:
    """Return one name as a JSON value, with a tag for its type if JSON has no such type."""
    if isinstance(name, np.datetime64 | np.timedelta64 | timedelta):
        name = pd.Index([name])[0]
    elif isinstance(name, np.generic):
        name = name.item()
    if name is None or isinstance(name, str | int | float):
        return name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(name, kind):
            return {"type": tag, "text": name.hex() if isinstance(name, bytes) else str(name)}
    warn(
        f"Names of type {type(name).__name__} are saved as text. Pickle the result to keep them as they are."
    )
    return str(name)


def _decode_name(saved: Json) -> Any:
    """Return the name that a JSON value stands for. A list stands for a tuple."""
    if isinstance(saved, list):
        return tuple(map(_decode_name, saved))
    return _AS_TEXT[saved["type"]][1](saved["text"]) if isinstance(saved, dict) else saved


_NAME = Entry(_encode_name, _decode_name)


def _encode_times(index: pd.DatetimeIndex | pd.TimedeltaIndex) -> JsonObject:
    """Return times in UTC, with their zone's IANA name or else its offset in seconds."""
    zone = None
    if tz := getattr(index, "tz", None):
        zone, offset = getattr(tz, "key", None) or getattr(tz, "zone", None), tz.utcoffset(None)
        if not zone and offset is None:
            warn(f"The time zone {tz} has no IANA name, so its times are saved in UTC.")
        zone = zone or (offset.total_seconds() if offset else 0)
    return {"values": index.values, "zone": zone, "regular": index.freq is not None}


def _decode_times(saved: JsonObject) -> pd.Index:
    """Return the saved times or durations as an index, in their time zone."""
    index, zone = pd.Index(saved["values"]), saved["zone"]
    if zone is not None:
        zone = zone if isinstance(zone, str) else timezone(timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    # pandas renames its frequencies from release to release, so the file leaves it to infer one.
    return type(index)(index, freq="infer") if saved["regular"] else index


def _index_of_objects(values: tuple[Hashable, ...], dtype: str) -> pd.Index:
    """Return an index of ``values`` that has the named ``dtype``, or objects if pandas lacks that."""
    index = pd.Index(values, dtype=object, tupleize_cols=False)
    with suppress(TypeError, ImportError, NotImplementedError):
        return index.astype(dtype)
    return index


def _encode_names(names: Any) -> JsonObject:
    """Return one mode's names, a pandas Index or a tuple, as plain values and arrays."""
    if isinstance(names, tuple):
        return {"kind": "list", "values": _encode_name(names)}
    are_numbers = isinstance(names.dtype, np.dtype) and names.dtype.kind in "biufc"
    of_class = (kind for kind, (cls, _) in _INDEXES.items() if isinstance(names, cls))
    kind = next(of_class, "numbers" if are_numbers else "objects")
    return {"kind": kind, **_INDEXES[kind][1].write(names), "titles": _encode_name(tuple(names.names))}


def _decode_names(saved: JsonObject) -> Names:
    """Return one mode's names as the pandas Index or the tuple that was saved."""
    if saved["kind"] == "list":
        return _decode_name(saved["values"])
    return _INDEXES[saved["kind"]][1].read(saved).set_names(list(_decode_name(saved["titles"])))


NAMES = Entry(_encode_names, _decode_names)
_INTERVALS = Entry(
    lambda index: {"ends": each(NAMES).write([index.left, index.right]), "closed": index.closed},
    lambda saved: pd.IntervalIndex.from_arrays(*each(NAMES).read(saved["ends"]), saved["closed"]),
)
_CATEGORIES = record(
    lambda **parts: pd.Index(pd.Categorical.from_codes(**parts)), "codes", "ordered", categories=NAMES
)
_PERIODS = record(
    lambda asi8, freqstr: pd.PeriodIndex.from_ordinals(asi8, freq=freqstr),
    ordinals=at("asi8"),
    frequency=at("freqstr"),
)
#: The kinds of index: kind -> (class, entry). The last two have no class of their own.
_INDEXES: dict[str, tuple[Any, Entry]] = {
    "multi": (pd.MultiIndex, record(pd.MultiIndex, "codes", levels=each(NAMES))),
    "range": (pd.RangeIndex, record(pd.RangeIndex, "start", "stop", "step")),
    "categorical": (pd.CategoricalIndex, _CATEGORIES),
    "interval": (pd.IntervalIndex, _INTERVALS),
    "period": (pd.PeriodIndex, _PERIODS),
    "time": (pd.DatetimeIndex | pd.TimedeltaIndex, Entry(_encode_times, _decode_times)),
    "numbers": ((), record(lambda values: pd.Index(values), "values")),
    "objects": ((), record(_index_of_objects, values=each(_NAME), dtype=Entry(str))),
}
_LEVELS = Entry(
    lambda levels: NAMES.write(pd.Index(levels, tupleize_cols=False)), lambda saved: tuple(NAMES.read(saved))
)
_KIND = Entry(decode=lambda kind: check_choice("kind", kind, get_args(Kind)))
_COLUMNS = each(record(Column, name=_NAME, kind=_KIND, levels=_LEVELS))
#: The caller's columns of a mixed table.
CODEBOOK = Entry(
    lambda codebook: _COLUMNS.write(codebook.columns), lambda saved: Codebook(_COLUMNS.read(saved))
)
