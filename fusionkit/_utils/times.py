"""Read dates, times and durations as numbers of days."""

import datetime
from typing import Any

import numpy as np

from fusionkit._utils.types import Floats


def in_days(values: Any, *, since_first: bool = False) -> Floats | None:
    """Return a vector of times as days since 1970 or since its first one, or None if it holds no times.

    A missing time gives NaN. Times in a zone are taken in UTC, and a period counts from its start.
    """
    values = getattr(values, "array", values)
    if hasattr(values, "to_timestamp"):
        values = values.to_timestamp()
    if getattr(values, "tz", None) is not None:
        values = values.tz_convert(None)
    times = np.asarray(values)
    if times.dtype == object and all(isinstance(time, datetime.date) for time in times):
        import pandas as pd

        times = np.array([pd.Timestamp(time).to_datetime64() for time in times], "datetime64[us]")
    elif times.dtype == object and all(isinstance(time, datetime.timedelta) for time in times):
        times = times.astype("timedelta64[us]")
    if times.dtype.kind not in "mM" or not len(times):
        return None
    if times.dtype.kind == "M" and np.datetime_data(times.dtype)[0] in "YM":
        times = times.astype("datetime64[D]")
    origin = times[np.isnat(times).argmin()] if since_first else np.zeros((), times.dtype)
    return (times - origin) / np.timedelta64(1, "D")
