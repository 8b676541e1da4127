"""Row and column names as plain values, and back."""

import datetime
from collections.abc import Callable, Hashable
from decimal import Decimal
from typing import Any, get_args
from uuid import UUID

import numpy as np
import pandas as pd

from fusionkit._utils.codebook import Codebook, Column, Kind
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Json, JsonObject, Names
from fusionkit._utils.validation import check_choice

# Names that JSON has no type for: tag -> (class, to text, from text). Subclasses come first.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Hashable]]] = {
    "na": (type(pd.NA), str, lambda _: pd.NA),
    "nat": (type(pd.NaT), str, lambda _: pd.NaT),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda name: str(pd.Timedelta(name)), pd.Timedelta),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
}


def _encode_name(name: object) -> Json:
    if isinstance(name, np.datetime64 | np.timedelta64):
        name = pd.Index([name])[0]
    elif isinstance(name, np.generic):
        name = name.item()
    if name is None or isinstance(name, str | int | float):
        return name
    if isinstance(name, tuple):
        return [_encode_name(part) for part in name]
    for tag, (kind, to_text, _) in _AS_TEXT.items():
        if isinstance(name, kind):
            return {"type": tag, "text": to_text(name)}
    warn(
        f"Names of type {type(name).__name__} are saved as text. Pickle the result to keep them as they are."
    )
    return str(name)


def _decode_name(saved: Json) -> Any:
    if isinstance(saved, list):
        return tuple(map(_decode_name, saved))
    return _AS_TEXT[saved["type"]][2](saved["text"]) if isinstance(saved, dict) else saved


def _encode_zone(index: pd.DatetimeIndex) -> str | float | None:
    """A zone's IANA name, or else its offset in seconds."""
    if index.tz is None:
        return None
    if key := getattr(index.tz, "key", None) or getattr(index.tz, "zone", None):
        return key
    offset = index.tz.utcoffset(None)
    if offset is None:
        warn(f"The time zone {index.tz} has no IANA name, so its times are saved in UTC.")
    return offset.total_seconds() if offset else 0


def _encode_index(index: pd.Index) -> JsonObject:
    if isinstance(index, pd.MultiIndex):
        return {"kind": "multi", "levels": list(map(encode_names, index.levels)), "codes": list(index.codes)}
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.CategoricalIndex):
        categories = encode_names(index.categories)
        return {
            "kind": "categorical",
            "categories": categories,
            "codes": index.codes,
            "ordered": index.ordered,
        }
    if isinstance(index, pd.IntervalIndex):
        ends = [encode_names(index.left), encode_names(index.right)]
        return {"kind": "interval", "ends": ends, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "ordinals": index.asi8, "frequency": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = _encode_zone(index) if isinstance(index, pd.DatetimeIndex) else None
        values = (index if zone is None else index.tz_convert(None)).to_numpy()
        return {"kind": "time", "values": values, "zone": zone, "regular": index.freq is not None}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufc":
        return {"kind": "numbers", "values": index.to_numpy()}
    return {"kind": "objects", "values": list(map(_encode_name, index)), "dtype": str(index.dtype)}


def _decode_times(saved: JsonObject) -> pd.Index:
    index, zone = pd.Index(saved["values"]), saved["zone"]
    if zone is not None:
        zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        index = index.tz_localize("UTC").tz_convert(zone)
    # pandas renames its frequencies from release to release, so the file leaves it to infer one.
    return type(index)(index, freq="infer") if saved["regular"] else index


def _decode_objects(saved: JsonObject) -> pd.Index:
    index = pd.Index(list(map(_decode_name, saved["values"])), dtype=object, tupleize_cols=False)
    try:
        return index.astype(saved["dtype"])
    except (TypeError, ImportError, NotImplementedError):
        # This installation lacks the dtype, or pandas cannot parse its name. The values are the same.
        return index


def _decode_index(saved: JsonObject) -> pd.Index:
    match saved["kind"]:
        case "multi":
            return pd.MultiIndex(list(map(decode_names, saved["levels"])), saved["codes"])
        case "range":
            return pd.RangeIndex(saved["start"], saved["stop"], saved["step"])
        case "categorical":
            categories = decode_names(saved["categories"])
            return pd.Index(pd.Categorical.from_codes(saved["codes"], categories, ordered=saved["ordered"]))
        case "interval":
            return pd.IntervalIndex.from_arrays(*map(decode_names, saved["ends"]), closed=saved["closed"])
        case "period":
            return pd.PeriodIndex.from_ordinals(saved["ordinals"], freq=saved["frequency"])
        case "time":
            return _decode_times(saved)
        case "numbers":
            return pd.Index(saved["values"])
    return _decode_objects(saved)


def encode_names(names: Names) -> JsonObject | None:
    """One mode's names (a pandas Index, a tuple or None) as plain values and arrays."""
    if names is None:
        return None
    if isinstance(names, tuple):
        return {"kind": "list", "values": _encode_name(names)}
    return {**_encode_index(names), "titles": _encode_name(tuple(names.names))}


def decode_names(saved: JsonObject | None) -> Names:
    """The inverse of :func:`encode_names`."""
    if saved is None:
        return None
    if saved["kind"] == "list":
        return _decode_name(saved["values"])
    return _decode_index(saved).set_names(list(_decode_name(saved["titles"])))


def encode_codebook(codebook: Codebook) -> list[JsonObject]:
    """The columns of a mixed table as plain values."""
    return [
        {
            "name": _encode_name(column.name),
            "kind": column.kind,
            "levels": encode_names(pd.Index(column.levels, tupleize_cols=False)),
        }
        for column in codebook.columns
    ]


def decode_codebook(saved: list[JsonObject]) -> Codebook:
    """The inverse of :func:`encode_codebook`."""
    return Codebook(
        tuple(
            Column(
                _decode_name(column["name"]),
                check_choice("kind", column["kind"], get_args(Kind)),
                tuple(_decode_index(column["levels"])),
            )
            for column in saved
        )
    )
