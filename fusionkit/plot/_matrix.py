"""What the heatmap and the interactive page both show of a matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fusionkit._results.results import Fit, Path
from fusionkit.plot._annotations import Annotations, Bar, annotation_bars, quantity_bar
from fusionkit.plot._sides import Side, side_of
from fusionkit.plot._values import Cells, CellValues, Standardize, read_cells


class MatrixView(NamedTuple):
    """The cells, and for the rows and for the columns their order and their annotations."""

    cells: Cells
    sides: list[Side]
    bars: list[list[Bar]]


def view_of(
    result: Fit | Path,
    values: CellValues,
    standardize: Standardize,
    *annotations: Annotations | None,
) -> MatrixView:
    """Return the numbers to colour, the orders and the bars of a result's matrix. A tensor is refused.

    ``annotations`` are those of the rows and then those of the columns.
    """
    layout = result._spec.layout
    if len(layout.shape) != 2:
        raise ValueError("This figure shows a matrix. For a tensor, use tensor_slices.")
    cells = read_cells(result, values, standardize)
    bars = annotation_bars(annotations, layout.data)
    if 1 in result.modes and layout.scale is None and layout.effects is None and cells.is_standardized:
        # The columns were clustered with their means, which the cells no longer show.
        means = np.ma.masked_invalid(layout.data.values).mean(axis=0)
        bars[1].append(quantity_bar("column mean", pd.Series(means), "viridis"))
    return MatrixView(cells, [side_of(result, 0), side_of(result, 1)], bars)
