"""Read factors, and match the names of levels and units whichever type a file or a join has given them."""

from collections.abc import Container, Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from fusionkit._utils.mixed import numbers_as_text
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Ints


def positions_among(known: Any, values: Any) -> Ints:
    """Return the position of each of ``values`` among the distinct ``known`` ones, or -1 if it has none.

    7, 7.0 and "7" are one name, as are a date and its ISO text, unless ``known`` tells them apart.
    """
    codes, distinct = pd.factorize(pd.Series(values))
    exact = {name: place for place, name in enumerate(pd.Index(known))}
    alike = {as_text(name): place for name, place in exact.items()}
    return np.array([*(exact.get(name, alike.get(as_text(name), -1)) for name in distinct), -1])[codes]


def as_text(name: Any) -> str:
    """Return the name as text, which is the same for 7 and 7.0, and for a date and its midnight."""
    if isinstance(name, float | np.floating) and name.is_integer():
        name = int(name)
    return str(name).removesuffix(" 00:00:00")


def listed(names: Iterable[Any]) -> str:
    """Return up to five ``names`` joined by commas, or the first four and the number of the others."""
    texts = list(map(as_text, names))
    if len(texts) <= 5:
        return ", ".join(texts)
    return f"{', '.join(texts[:4])} and {len(texts) - 4:,} more"


def is_factor(column: pd.Series) -> bool:
    """Return whether ``column`` holds categories, text or booleans."""
    return pd.api.types.infer_dtype(column) in ("categorical", "string", "boolean")


def as_factor(column: pd.Series) -> pd.Categorical:
    """Return the column as categories, with whole numbers named as integers. A hole is an error."""
    if (holes := column.index[column.isna()]).size:
        raise ValueError(
            f"The factor {column.name!r} is missing (NaN) in {len(holes):,} row(s), first at index "
            f"{holes[:1].tolist()[0]!r}. Drop those rows, or make 'missing' a level, with fillna."
        )
    factor = pd.Categorical(column)
    if factor.categories.dtype.kind == "f" and (factor.categories % 1 == 0).all():
        return factor.rename_categories(factor.categories.astype(np.int64))
    return factor


def warn_of_numbers_as_text(frame: pd.DataFrame, factors: Container[Hashable], name: str) -> None:
    """Warn of those ``factors`` that are numbers, of which a stray word or a decimal comma has made text.

    Text of digits alone is taken for codes, since no reader of files would have left it as text by itself.
    """
    for position, (title, column) in enumerate(frame.items()):
        is_text = title in factors and column.dtype.name in ("object", "str")
        may_be_numbers = is_text and not all(str(level).isdigit() for level in column.unique())
        if may_be_numbers and (message := numbers_as_text(frame, position, name)):
            warn(
                f"The column {title!r} holds text, so it is a factor of {column.nunique():,} levels, but "
                f"most look like numbers. {message}"
            )
