"""Match the names of units and levels, whichever type a file or a join has given them."""

from typing import Any

import numpy as np
import pandas as pd

from fusionkit._utils.types import Ints


def positions_among(known: Any, values: Any) -> Ints:
    """The position of each of ``values`` among the distinct ``known``, or -1.

    7, 7.0 and "7" are one name, as are a date and its ISO text, unless ``known`` tells them apart.
    """
    codes, distinct = pd.factorize(pd.Series(values))
    known = list(pd.Index(known))
    exact = {name: place for place, name in enumerate(known)}
    alike = {as_text(name): place for place, name in enumerate(known)}
    found = [exact.get(name, alike.get(as_text(name), -1)) for name in distinct]
    return np.array([*found, -1])[codes]


def as_text(name: Any) -> str:
    """The name as text, which is the same for 7 and 7.0, and for a date and its midnight."""
    if isinstance(name, float | np.floating) and name.is_integer():
        name = int(name)
    return str(name).removesuffix(" 00:00:00")
