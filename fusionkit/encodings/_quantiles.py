"""Distributions as quantile functions, between which Euclidean distance is the 2-Wasserstein distance."""

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._utils.data import Data
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_integer
from fusionkit.encodings._base import Encoding, refuse_rows


class Quantiles(Encoding):
    """Encode boxplots, or raw samples, by their quantile functions.

    The values of a row are sorted and joined by straight lines. The code is that function at the levels
    ``(l - 1/2) / n_quantiles``, divided by ``sqrt(n_quantiles)``, so that distance between codes
    approximates the 2-Wasserstein distance. ``inverse_transform`` gives the quantiles at ``levels_``.

    Parameters
    ----------
    n_quantiles : int, default 20
        The length of a code.
    levels : array-like, optional
        The level of each column, rising within 0 to 1. Rows must then be complete and sorted. By default
        levels are evenly spaced from 0 to 1, which suits five-number summaries and raw samples alike, and
        NaN may pad samples of different sizes.

    Attributes
    ----------
    levels_ : ndarray of shape (n_features_in,)

    References
    ----------
    - After Park et al. (2019).

    Examples
    --------
    >>> encoding = Quantiles()
    >>> codes = encoding.fit_transform([[0, 1, 2, 3, 8], [2, 3, 4, 5, 10]])
    >>> encoding.inverse_transform(codes.mean(axis=0, keepdims=True)).round(6)
    array([[1., 2., 3., 4., 9.]])
    """

    levels_: Floats

    _allows_missing = True

    def __init__(self, n_quantiles: int = 20, *, levels: ArrayLike | None = None) -> None:
        """Keep the parameters as they are given."""
        self.n_quantiles = n_quantiles
        self.levels = levels

    def _prepare(self, data: Data) -> int:
        """Set the levels of the columns and of the code, and return the length of a code."""
        self._grid, width = _midpoints(self.n_quantiles), data.values.shape[1]
        self.levels_ = (
            np.linspace(0, 1, width) if self.levels is None else _rising("levels", self.levels, width)
        )
        if self.levels_[0] < 0 or self.levels_[-1] > 1:
            raise ValueError(f"levels must lie between 0 and 1, not {self.levels_.tolist()}.")
        return len(self._grid)

    def _encode(self, data: Data) -> Floats:
        """Return each row's quantiles at the levels of the code, over the root of their number."""
        rows = data.values
        if self.levels is None:
            refuse_rows(data, np.isnan(rows).all(axis=1), "no value")
            samples = (np.sort(row[~np.isnan(row)]) for row in rows)
            codes = [np.interp(self._grid, np.linspace(0, 1, len(sample)), sample) for sample in samples]
        else:
            is_unsorted = ~np.all(np.diff(rows, prepend=-np.inf) >= 0, axis=1)
            refuse_rows(data, is_unsorted, "missing or falling quantiles")
            codes = [np.interp(self._grid, self.levels_, row) for row in rows]
        return np.array(codes) / np.sqrt(len(self._grid))

    def _decode(self, codes: Floats) -> Floats:
        """Return the quantiles at ``levels_`` that each code stands for."""
        quantiles, width = codes * np.sqrt(len(self._grid)), len(self.levels_)
        if width <= len(self._grid):
            lines = np.transpose([np.interp(self._grid, self.levels_, unit) for unit in np.eye(width)])
            knots, _, rank, _ = np.linalg.lstsq(lines, quantiles.T)
            if rank == width:
                return np.maximum.accumulate(knots.T, axis=1)
        # The code is too short to fix every value, so they are read off its curve.
        return np.array([np.interp(self.levels_, self._grid, row) for row in quantiles])


class HistogramQuantiles(Encoding):
    """Encode histograms on common bins by their quantile functions.

    Mass is spread evenly within a bin, and the code is as for :class:`Quantiles`. Unlike the distance
    between counts, the distance between codes grows with how far the mass has to move.
    ``inverse_transform`` gives each bin's share, to within ``2 / n_quantiles``.

    Parameters
    ----------
    n_quantiles : int, default 50
        The length of a code.
    bin_edges : array-like, optional
        Rising, and one more than the columns. By default 0, 1, 2 and so on.

    Attributes
    ----------
    bin_edges_ : ndarray of shape (bins + 1,)

    References
    ----------
    - After Park et al. (2019).

    Examples
    --------
    >>> import numpy as np
    >>> codes = HistogramQuantiles().fit_transform([[5, 0, 0, 0], [0, 9, 0, 0], [0, 0, 0, 2]])
    >>> np.linalg.norm(codes - codes[0], axis=1).round(6)
    array([0., 1., 3.])
    """

    bin_edges_: Floats

    _takes_amounts = True

    def __init__(self, n_quantiles: int = 50, *, bin_edges: ArrayLike | None = None) -> None:
        """Keep the parameters as they are given."""
        self.n_quantiles = n_quantiles
        self.bin_edges = bin_edges

    def _prepare(self, data: Data) -> int:
        """Set the bins' edges and the levels of the code, and return the length of a code."""
        self._grid, count = _midpoints(self.n_quantiles), data.values.shape[1] + 1
        edges = np.arange(count) if self.bin_edges is None else self.bin_edges
        self.bin_edges_ = _rising("bin_edges", edges, count)
        return len(self._grid)

    def _encode(self, data: Data) -> Floats:
        """Return each row's quantiles at the levels of the code, over the root of their number."""
        refuse_rows(data, ~data.values.any(axis=1), "only zeros")
        totals = np.pad(np.cumsum(data.values, axis=1), [(0, 0), (1, 0)])
        codes = [np.interp(self._grid, total / total[-1], self.bin_edges_) for total in totals]
        return np.array(codes) / np.sqrt(len(self._grid))

    def _decode(self, codes: Floats) -> Floats:
        """Return each bin's share of the distribution that each code stands for."""
        quantiles = np.sort(codes, axis=1) * np.sqrt(len(self._grid))
        below = [np.interp(self.bin_edges_[1:-1], row, self._grid, left=0, right=1) for row in quantiles]
        return np.diff(below, prepend=0, append=1)


def _midpoints(n_quantiles: int) -> Floats:
    """Return the levels ``(l - 1/2) / n_quantiles``, for l from 1 to ``n_quantiles``."""
    count = check_integer("n_quantiles", n_quantiles, low=1)
    return (np.arange(count) + 0.5) / count


def _rising(name: str, given: ArrayLike, count: int) -> Floats:
    """Return the argument ``name`` as ``count`` strictly rising numbers, or refuse it."""
    values = read_data(given, name=name, ndim=1, allow_missing=False).values
    if len(values) != count:
        raise ValueError(f"{name} must have length {count} to match the columns of X, not {len(values)}.")
    if len(falls := np.flatnonzero(np.diff(values) <= 0)):
        raise ValueError(f"{name} must rise strictly, but does not after position {falls[0]}.")
    return values
