"""Turn what the caller knows of the rows or columns into bars of colour."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from numpy.typing import ArrayLike

from fusionkit._utils.data import Data
from fusionkit._utils.frames import as_pandas, is_table, read_column
from fusionkit._utils.types import Floats, FrameLike
from fusionkit._utils.validation import aligned
from fusionkit.plot._style import CLASS_PALETTE, MISSING, MOST_IN_LEGEND, N_COLORS, cluster_colors

#: A value for each slice, or several such columns.
Annotations: TypeAlias = ArrayLike | Sequence[Hashable] | FrameLike

_RAMPS = ("Purples", "Greens", "Oranges")


class Bar(NamedTuple):
    """A value and a colour for each slice, in the caller's order, and what the colours mean."""

    title: str
    values: pd.Series
    colors: Floats
    #: The lines of its legend: a label and a colour.
    entries: list[tuple[str, str]]
    #: The colour scale of a quantity.
    scale: ScalarMappable | None = None


def annotation_bars(by_mode: Sequence[Annotations | None], data: Data) -> list[list[Bar]]:
    """Return a list of bars for the rows and one for the columns. No two classes share a colour."""
    bars: list[list[Bar]] = [[], []]
    n_classes = n_ramps = 0
    for mode, name in enumerate(["row_annotations", "column_annotations"]):
        for title, column in _each_annotation(by_mode[mode]):
            if np.ndim(column) != 1:
                raise TypeError("An annotation is one value per slice. For several, pass a dict or a frame.")
            values = read_column(aligned(name, column, data.pandas_index(mode)))
            if len(values) != data.shape[mode]:
                raise ValueError(f"{name} must have length {data.shape[mode]}, not {len(values)}.")
            title = "" if title is None else str(title)
            if _is_quantity(values):
                bar = quantity_bar(title, values, _RAMPS[n_ramps % len(_RAMPS)])
                n_ramps = n_ramps + 1
            else:
                bar = _class_bar(title, values, n_classes)
                n_classes = n_classes + values.nunique()
            bar.entries.extend([("unknown", MISSING)] * values.hasnans)
            bars[mode].append(bar)
    return bars


def quantity_bar(title: str, values: pd.Series, cmap: str) -> Bar:
    """Return a bar whose colours follow the named colour map, from the least of ``values`` to the most."""
    scale = ScalarMappable(cmap=colormaps[cmap].with_extremes(bad=MISSING))
    return Bar(title, values, scale.to_rgba(np.ma.masked_invalid(values.to_numpy(float))), [], scale)


def _class_bar(title: str, values: pd.Series, first_color: int) -> Bar:
    """Return a bar whose classes, in sorted order, take the palette's colours from ``first_color`` on."""
    codes, levels = pd.factorize(values.convert_dtypes(), sort=True)  # so that 1.0 beside NaN is "1"
    colors = cluster_colors(np.r_[first_color + np.arange(len(levels)), -1], CLASS_PALETTE)
    entries = list(zip(map(str, levels[:MOST_IN_LEGEND]), map(to_hex, colors), strict=False))
    if len(levels) > MOST_IN_LEGEND:
        entries.append((f"and {len(levels) - MOST_IN_LEGEND:,} more", "none"))
    return Bar(title, values, colors[codes], entries)


def _each_annotation(given: Any) -> Iterator[tuple[Hashable, Any]]:
    """Yield the title and the values of each annotation in a dict, a frame or a single column."""
    if hasattr(given, "items") and is_table(given):
        yield from given.items()
    elif is_table(given):  # it has no index, so it is matched by position
        yield from ((title, column.array) for title, column in as_pandas(given, "An annotation").items())
    elif given is not None:
        yield getattr(given, "name", None), given


def _is_quantity(values: pd.Series) -> bool:
    """Return whether ``values`` are numbers of over ten kinds that do not just number some classes.

    Classes are numbered without gaps from 0 or 1, and most have several members.
    """
    if values.dtype.kind not in "iuf":
        return False
    levels = np.unique(values.dropna())
    is_numbering = len(levels) <= min(MOST_IN_LEGEND, len(values) / 2) and np.all(np.diff(levels) == 1)
    return len(levels) > N_COLORS + 1 and not (is_numbering and levels[0] in (0, 1))
