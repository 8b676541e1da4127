"""Where a trend lives, on a line or on a graph, and the differences that are taken there."""

import datetime
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from fusionkit._fitting.scales import typical
from fusionkit._graphs.graph import Graph, component_labels
from fusionkit._utils.data import Data
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import aligned

_FEW_POSITIONS = 50


class Domain(ABC):
    """The nodes that the rows observe, and the matrix whose rows are penalised."""

    order: int
    #: The node of each row.
    nodes: Ints
    matrix: sparse.csr_array
    #: Gamma times this is the radius of a row of the matrix.
    unit: float = 1.0

    @abstractmethod
    def at_rows(self, trend: Floats) -> Floats:
        """A trend on the nodes, at each row."""

    @abstractmethod
    def of(self, data: Data) -> "Domain":
        """The same places, for data with more holes."""

    @abstractmethod
    def folds(self, n_folds: int) -> Ints:
        """The fold of each row, or -1 if it is empty or is needed to determine the trend."""

    @abstractmethod
    def knots(self, is_knot: Mask) -> Ints:
        """The row at each knot, or the two rows of its edge."""

    @abstractmethod
    def noise(self, values: Floats) -> Floats:
        """Contrasts of neighbouring rows, which have the spread of the noise and little of the trend."""

    @abstractmethod
    def serial_correlations(self, scores: Floats) -> Floats:
        """Return each column's correlation between successive rows. The columns have unit length."""

    def noise_size(self, values: Floats) -> float:
        """Return the typical size of those contrasts that are not zero."""
        return typical(np.abs(self.noise(values)), 1.0)


class Line(Domain):
    """Rows at the positions ``x``, in any order and with any ties."""

    def __init__(self, data: Data, x: Floats, order: int) -> None:
        self.order, self._ranked, observed = order, np.argsort(x, kind="stable"), ~np.isnan(data.values)
        self._x, self._values, places = x, data.values, np.empty(len(x), np.intp)
        places[self._ranked] = np.cumsum(is_new := _is_new(x[self._ranked])) - 1
        self._firsts, self._places = self._ranked[is_new], places
        self._positions = x[self._firsts]
        if not is_new.all():  # tied rows are shuffled, in the same way whatever order they came in
            chances = np.empty(len(x))
            chances[np.lexsort((*data.values.T, places))] = np.random.default_rng(0).random(len(x))
            self._ranked = np.lexsort((chances, places))
        self._seen = seen = np.column_stack([np.bincount(places, column) > 0 for column in observed.T])
        if len(short := np.flatnonzero(seen.sum(axis=0) < min(order + 1, len(seen)))):
            raise ValueError(
                f"A trend of order {order} needs values at {min(order + 1, len(seen))} or more distinct "
                f"positions, but {_columns(data, short)} has {seen[:, short[0]].sum()}."
            )
        # Up to order 1, no path across a gap is cheaper than the plainest, but many are as cheap.
        self._kept = np.flatnonzero(seen.any(axis=1) | (order > 1))
        self.nodes = np.maximum(np.searchsorted(self._kept, places, "right") - 1, 0)
        grid = self._positions[self._kept]
        spacing = math.ldexp(1.0, math.frexp(np.ptp(grid) / max(len(grid) - 1, 1))[1] - 1)
        if not abs(order * math.log10(spacing)) < 150:
            raise ValueError(
                f"x has steps of about {spacing:.0e}, whose power {order} is out of range. Rescale x."
            )
        #: The position of each node, in a unit near their spacing.
        self.grid = grid / spacing
        self.matrix, self.unit = _divided_differences(self.grid, order), spacing**-order

    def at_rows(self, trend: Floats) -> Floats:
        if self.order != 1 or len(self._kept) in (1, len(self._positions)):
            return trend[self.nodes]
        grid, x, left = (
            self._positions[self._kept],
            self._positions[self._places],
            np.minimum(self.nodes, len(trend) - 2),
        )
        slopes = np.diff(trend, axis=0) / np.diff(grid)[:, None]
        return trend[self.nodes] + (x - grid[self.nodes])[:, None] * slopes[left]

    def of(self, data: Data) -> "Line":
        return Line(data, self._x, self.order)

    def folds(self, n_folds: int) -> Ints:
        """Positions take turns. If those are few and tied, their rows do."""
        units, is_free = self._places, np.asarray(self._seen.any(axis=1))
        needed = []
        for seen in map(np.flatnonzero, self._seen.T):
            needed.append(seen[np.linspace(0, len(seen) - 1, max(self.order + 1, 2)).round().astype(int)])
        if is_free.sum() < _FEW_POSITIONS:
            ranked = self._ranked
            observed, units = ~np.isnan(self._values[ranked]), np.argsort(ranked)
            is_free = np.asarray(observed.any(axis=1))
            for column, cells in enumerate(observed.T):
                rows = np.flatnonzero(cells)
                needed[column] = rows[np.searchsorted(self._places[ranked[rows]], needed[column])]
        is_free[np.concatenate(needed)] = False
        return np.where(is_free, (np.cumsum(is_free) - 1) % n_folds, -1)[units]

    def knots(self, is_knot: Mask) -> Ints:
        return self._firsts[self._kept[np.flatnonzero(is_knot) + 1 + self.order // 2]]

    def noise(self, values: Floats) -> Floats:
        noise = np.full(values.shape, np.nan)
        for column, cells in enumerate(values[self._ranked].T):
            seen = np.flatnonzero(~np.isnan(cells))
            bends = np.diff(cells[seen], 2)
            is_rounding = np.abs(bends) <= 32 * np.spacing(np.median(np.abs(cells[seen])))
            noise[seen[1:-1], column] = np.where(is_rounding, 0.0, bends / 6**0.5)
        return noise

    def serial_correlations(self, scores: Floats) -> Floats:
        columns = (cells[~np.isnan(cells)] for cells in scores[self._ranked].T)
        return np.array([cells[1:] @ cells[:-1] for cells in columns])


class GraphDomain(Domain):
    """One row at each node of a graph. With ``W D`` its weighted differences, its Laplacian is ``D' W D``."""

    def __init__(self, data: Data, graph: Graph, order: int) -> None:
        n, m = graph.n_nodes, len(graph.edges)
        self.graph, self.order, self.nodes = graph, order, np.arange(n)
        self._parts, self._observed = component_labels(n, *graph.edges.T), ~np.isnan(data.values)
        for column, cells in enumerate(self._observed.T):
            if len(unseen := np.flatnonzero(np.bincount(self._parts, cells)[self._parts] == 0)):
                raise ValueError(
                    f"The graph links {data.slices(0, unseen)} to no value of {_columns(data, [column])}, "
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
        return trend

    def of(self, data: Data) -> "GraphDomain":
        return GraphDomain(data, self.graph, self.order)

    def folds(self, n_folds: int) -> Ints:
        is_free, folds = np.asarray(self._observed.any(axis=1)), np.full(len(self.nodes), -1)
        for seen in map(np.flatnonzero, self._observed.T):
            is_free[seen[np.unique(self._parts[seen], return_index=True)[1]]] = False
        folds[is_free] = np.random.default_rng(0).permutation(int(is_free.sum())) % n_folds
        return folds

    def knots(self, is_knot: Mask) -> Ints:
        return (self._linked if self.order % 2 else self.graph.edges)[is_knot]

    def noise(self, values: Floats) -> Floats:
        contrasts = np.subtract(*values[self.graph.edges.T]) / 2**0.5
        return np.vstack([contrasts, -contrasts])

    def serial_correlations(self, scores: Floats) -> Floats:
        return np.zeros(scores.shape[1])  # no node succeeds another

    def n_pieces(self, is_knot: Mask) -> int:
        """Return the dimension of the trends with these knots (Wang et al. 2016)."""
        if self.order % 2:
            counts = np.bincount(self._parts[self._linked[is_knot]], minlength=self._parts.max() + 1)
            return int(np.maximum(counts, 1).sum())
        return int(component_labels(len(self.nodes), *self.graph.edges[~is_knot].T).max()) + 1


def _columns(data: Data, columns: Any) -> str:
    return "y" if data.is_vector else data.slices(1, columns[:1])


def _is_new(ranked: Floats) -> Mask:
    """Which positions differ from the one before, and not by rounding alone, as 0.1 + 0.2 does from 0.3."""
    blur = np.minimum(4 * np.spacing(np.abs(ranked[1:])), 1e-6 * np.ptp(ranked) / len(ranked))
    return np.concatenate([[True], np.diff(ranked) > blur])


def _divided_differences(x: Floats, order: int) -> sparse.csr_array:
    """Each row is the jump in this derivative, between the polynomials through neighbouring points."""
    matrix = sparse.eye_array(len(x), format="csr")
    if len(x) <= order + 1:
        return matrix[:0]
    for k in range(order + 1):
        if k:
            matrix = sparse.diags_array(k / (x[k:] - x[:-k])) @ matrix
        matrix = matrix[1:] - matrix[:-1]
    return sparse.csr_array(matrix)


def read_positions(x: Any, data: Data) -> tuple[Floats, Any]:
    """The position of each row as a number, in days if it is a time, and as the caller knows it."""
    n, index = len(data.values), data.names[0] if data.is_pandas else None
    if x is None:
        if index is not None and (days := _days(index)) is not None and n > 1:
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
    days, whole = _days(labels), np.asarray(labels)
    if whole.dtype.kind in "iu" and len(whole) and not np.ma.is_masked(x):
        # Whole numbers as large as a clock's would lose their last digits as floats.
        x = whole.astype(np.uint64) - whole.min(keepdims=True).astype(np.uint64)
    positions = read_data(x if days is None else days, name="x", ndim=1, allow_missing=False).values
    if len(positions) != n:
        raise ValueError(f"x must have one position for each of the {n:,} rows of y, not {len(positions):,}.")
    return positions, labels


def _days(labels: Any) -> Floats | None:
    """Times as days since the first, with NaN for a missing one. None for anything else."""
    if hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    times = np.asarray(labels)
    if times.dtype == object and all(isinstance(time, datetime.date) for time in times):
        times = np.array([_in_utc(time) for time in times], "datetime64[us]")
    elif times.dtype == object and all(isinstance(time, datetime.timedelta) for time in times):
        times = times.astype("timedelta64[us]")
    if times.dtype.kind not in "mM" or not len(times):
        return None
    if times.dtype.kind == "M" and np.datetime_data(times.dtype)[0] in "YM":
        times = times.astype("datetime64[D]")
    return (times - times[np.isnat(times).argmin()]) / np.timedelta64(1, "D")


def _in_utc(time: datetime.date) -> datetime.date | None:
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        return time.astimezone(datetime.UTC).replace(tzinfo=None)
    return time if time == time else None
