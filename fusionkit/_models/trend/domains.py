"""Where a trend lives, on a line or on a graph, and the differences that are taken there."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import make_interp_spline

from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.times import in_days
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import aligned


class Line:
    """Rows at the positions ``x``, in any order and with any ties.

    ``nodes`` gives the node of each row. The differences are ``unit * matrix``, applied to the nodes.
    """

    def __init__(self, data: Data, x: Floats, order: int) -> None:
        """Give each distinct position a node, and build the divided differences of order ``order + 1``."""
        self.order = order
        self._ranked = np.argsort(x, kind="stable")
        self._x = x
        places = np.empty(len(x), np.intp)
        is_new = _is_new(x[self._ranked])
        places[self._ranked] = np.cumsum(is_new) - 1
        firsts = self._ranked[is_new]
        if not is_new.all():  # tied rows are shuffled, in the same way whatever order they came in
            chances = np.empty(len(x))
            chances[np.lexsort((*data.values.T, places))] = np.random.default_rng(0).random(len(x))
            self._ranked = np.lexsort((chances, places))
        seen = np.column_stack([np.bincount(places, column) > 0 for column in ~np.isnan(data.values.T)])
        if len(short := np.flatnonzero(seen.sum(axis=0) < min(order + 1, len(seen)))):
            raise ValueError(
                f"A trend of order {order} needs values at {min(order + 1, len(seen))} or more distinct "
                f"positions, but {_column_name(data, short[0])} has {seen[:, short[0]].sum()}."
            )
        # Up to order 1, no path across a gap is cheaper than the plainest, but many are as cheap.
        kept = np.flatnonzero(seen.any(axis=1) | (order > 1))
        # The first row at each node. A row in a gap counts as at the node before it.
        self._firsts, self.nodes = firsts[kept], np.maximum(np.searchsorted(kept, places, "right") - 1, 0)
        grid = x[self._firsts]
        spacing = math.ldexp(1.0, math.frexp(np.ptp(grid) / max(len(grid) - 1, 1))[1] - 1)
        if not abs(order * math.log10(spacing)) < 150:
            raise ValueError(
                f"x has steps of about {spacing:.0e}, whose power {order} is out of range. Rescale x."
            )
        #: The position of each node, in a unit near their spacing.
        self.grid = grid / spacing
        self.matrix = _divided_differences(self.grid, order)
        self.unit = spacing**-order

    def at_rows(self, trend: Floats) -> Floats:
        """Return a trend on the nodes at each row. Across a gap, its piece runs straight on."""
        if self.order != 1 or len(trend) == 1:
            return trend[self.nodes]
        return make_interp_spline(self._x[self._firsts], trend, k=1)(self._x)

    def knots(self, is_knot: Mask) -> Ints:
        """Return the row at each of the differences that are knots."""
        return self._firsts[np.flatnonzero(is_knot) + 1 + self.order // 2]

    def n_pieces(self, is_knot: Mask) -> int:
        """Return the number of pieces of a trend with these knots."""
        return int(is_knot.sum()) + 1

    def contrasts(self, values: Floats) -> Floats:
        """Return second differences of successive values, scaled to have the spread of the noise."""
        noise = np.full(values.shape, np.nan)
        for column, cells in enumerate(values[self._ranked].T):
            seen = np.flatnonzero(~np.isnan(cells))
            bends = np.diff(cells[seen], 2)
            is_rounding = np.abs(bends) <= 32 * np.spacing(np.median(np.abs(cells[seen])))
            noise[seen[1:-1], column] = np.where(is_rounding, 0.0, bends / 6**0.5)
        return noise

    def serial_correlations(self, scores: Floats) -> Floats:
        """Return the correlation between successive rows of each column, which must have unit length."""
        columns = (cells[~np.isnan(cells)] for cells in scores[self._ranked].T)
        return np.array([cells[1:] @ cells[:-1] for cells in columns])


class GraphDomain:
    """One row at each node of a graph. With ``W D`` its weighted differences, its Laplacian is ``D' W D``."""

    unit = 1.0

    def __init__(self, data: Data, graph: Graph, order: int) -> None:
        """Build the differences of order ``order + 1`` on the graph, each part of which must have data."""
        n, m = graph.n_nodes, len(graph.edges)
        self.graph = graph
        self.order = order
        self.nodes = np.arange(n)
        self._parts = component_labels(n, *graph.edges.T)
        for column, cells in enumerate(~np.isnan(data.values.T)):
            if len(unseen := np.flatnonzero(np.bincount(self._parts, cells)[self._parts] == 0)):
                raise ValueError(
                    f"The graph links {data.slices(0, unseen)} to no value of {_column_name(data, column)}, "
                    "so there is no trend to find there. Link them, or leave them out."
                )
        plain = sparse.csr_array((np.tile([1.0, -1.0], m), graph.edges.ravel(), 2 * np.arange(m + 1)), (m, n))
        weighted = sparse.csr_array(sparse.diags_array(graph.weights) @ plain)
        laplacian = sparse.csr_array(plain.T @ weighted)
        self._linked = np.flatnonzero(laplacian.diagonal() > 0)
        self.matrix = laplacian[self._linked] if order % 2 else weighted
        for _ in range(order // 2):
            n_products = float(np.diff(laplacian.indptr)[self.matrix.indices].sum())
            job = f"A trend of order {order} on this graph"
            require_memory(50 * min(n_products, float(n) * m), job, "Lower the order, or use fewer edges.")
            self.matrix = self.matrix @ laplacian

    def at_rows(self, trend: Floats) -> Floats:
        """Return the trend as it is, since each row is a node."""
        return trend

    def knots(self, is_knot: Mask) -> Ints:
        """Return the row at each knot at an odd order, and the two rows of its edge at an even one."""
        return (self._linked if self.order % 2 else self.graph.edges)[is_knot]

    def contrasts(self, values: Floats) -> Floats:
        """Return the differences along the edges, both ways, scaled to have the spread of the noise."""
        contrasts = np.subtract(*values[self.graph.edges.T]) / 2**0.5
        return np.vstack([contrasts, -contrasts])

    def serial_correlations(self, scores: Floats) -> Floats:
        """Return zero for each column, since no node succeeds another."""
        return np.zeros(scores.shape[1])

    def n_pieces(self, is_knot: Mask) -> int:
        """Return the dimension of the trends with these knots (Wang et al. 2016)."""
        if self.order % 2:
            counts = np.bincount(self._parts[self._linked[is_knot]], minlength=self._parts.max() + 1)
            return int(np.maximum(counts, 1).sum())
        return int(component_labels(len(self.nodes), *self.graph.edges[~is_knot].T).max()) + 1


Domain = Line | GraphDomain


def _column_name(data: Data, column: int) -> str:
    """Return what a message calls this column of the data."""
    return "y" if data.is_vector else data.slices(1, [column])


def _is_new(ranked: Floats) -> Mask:
    """Return which sorted positions differ from the one before by more than 0.1 + 0.2 does from 0.3."""
    blur = np.minimum(4 * np.spacing(np.abs(ranked[1:])), 1e-6 * np.ptp(ranked) / len(ranked))
    return np.concatenate([[True], np.diff(ranked) > blur])


def _divided_differences(x: Floats, order: int) -> sparse.csr_array:
    """Return the matrix that gives the jumps in the derivative of this order, from values at ``x``."""
    matrix = sparse.eye_array(len(x), format="csr")
    if len(x) <= order + 1:
        return matrix[:0]
    for k in range(order + 1):
        if k:
            matrix = sparse.diags_array(k / (x[k:] - x[:-k])) @ matrix
        matrix = matrix[1:] - matrix[:-1]
    return sparse.csr_array(matrix)


def read_positions(x: Any, data: Data) -> tuple[Floats, Any]:
    """Return the position of each row as a number, in days if it is a time, and as the caller knows it."""
    n, index = len(data.values), data.pandas_index()
    if x is None:
        if index is not None and (days := in_days(index, since_first=True)) is not None and n > 1:
            steps = np.diff(days) * np.sign(days[-1] - days[0])
            if not 0 < steps.max() < 1.5 * steps.min():
                warn(
                    "The times in the index of y are uneven or out of order, but its rows are taken as "
                    "evenly spaced. To use the times, pass x=y.index. For even steps, pass x=range(len(y))."
                )
        return np.arange(float(n)), np.arange(n) if index is None else index
    if isinstance(x, str):
        raise TypeError(f"x must hold the position of each row, not a name. Pass frame[{x!r}].")
    x = aligned("x", x, index)
    if np.ndim(x) != 1 and np.shape(x)[1:] != (1,):
        raise ValueError(
            f"x must hold one position for each row, but it has shape {np.shape(x)}. For points in a "
            "plane or in space, pass graph=fk.build_graph(x) in its place."
        )
    if hasattr(x, "reindex") and x.ndim == 1:
        import pandas as pd

        labels = pd.Index(x)
    else:
        labels = np.array(x).ravel()
    if len(labels) and isinstance(labels[0], str):
        raise ValueError(
            f"x must hold numbers or times, not text such as {str(labels[0])!r}. Convert it first, as with "
            "pandas.to_datetime."
        )
    days = in_days(labels, since_first=True)
    whole = np.asarray(labels)
    if whole.dtype.kind in "iu" and len(whole) and not np.ma.is_masked(x):
        # Whole numbers as large as a clock's would lose their last digits as floats.
        x = whole.astype(np.uint64) - whole.min(keepdims=True).astype(np.uint64)
    positions = read_data(x if days is None else days, name="x", ndim=1, allow_missing=False).values
    if len(positions) != n:
        raise ValueError(f"x must have one position for each of the {n:,} rows of y, not {len(positions):,}.")
    return positions, labels
