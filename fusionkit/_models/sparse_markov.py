"""A Markov chain of high order, whose histories share a few distributions of the next symbol."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.utils.validation import check_is_fitted

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._graphs.pipeline import default_graph
from fusionkit._models.estimator import FusionModel
from fusionkit._prox.partition import sum_by_label
from fusionkit._spec.information import label_cost
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.options import GraphLike
from fusionkit._utils.data import Data
from fusionkit._utils.reporting import warn
from fusionkit._utils.sequences import (
    SequencesLike,
    Symbols,
    count_transitions,
    last_histories,
    read_sequences,
    read_whole_sequences,
    symbols_of,
)
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_integer
from fusionkit.penalties._built_in import PenaltyLike
from fusionkit.selection._cut import Cut
from fusionkit.selection._selector import Selector

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_TO_REPEAT = 20  # transitions


def _pooled(counts: Floats, labels: Ints) -> Floats:
    return sum_by_label(counts, labels, int(labels.max()) + 1)


def _shares(counts: Floats) -> Floats:
    return counts / counts.sum(axis=-1, keepdims=True)


def _bic(counts: Floats, labels: Ints) -> float:
    """Without the labels' cost, sorting thousands of histories by their noise would always pay."""
    pooled = _pooled(counts, labels)
    price = (np.count_nonzero(pooled) - len(pooled)) * math.log(counts.sum()) + 2 * label_cost(labels)
    return float(price - 2 * xlogy(pooled, _shares(pooled)).sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class ChainBIC(Selector):
    """The partition whose pooled chain has the least BIC."""

    counts: Floats

    _name, _score_name = "bic", "BIC"

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        labels = np.asarray(cut.labels[0])
        return _bic(self.counts, labels)


@with_shared_parameters
class SparseMarkovModel(FusionModel):
    """A Markov chain in which histories fuse into clusters that share the distribution of the next symbol.

    A *history* is the last ``order`` symbols. History i occurs ``n_i`` times, and the next symbols have the
    shares ``p_i``. The model minimises ``1/2 sum_i n_i ||p_i - u_i||^2 + gamma * sum(w_ij * ||u_i - u_j||)``.
    Every ``u_i`` is then a distribution too. Each cluster's probabilities are refitted on its pooled counts.

    Parameters
    ----------
    order : int, default 1
    n_clusters : int, optional
        The number of clusters.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, the least ``bic_`` chooses.
    symbols : sequence, optional
        All the symbols, in the order of the results' columns. By default those that ``fit`` sees, sorted.
        Any other is refused.
    graph : Graph or matrix of weights, optional
        On ``histories_``. By default, the default graph of the ``p_i``, with the weights ``n_i``.
    {model_solving}

    Attributes
    ----------
    symbols_ : ndarray of shape (symbols,)
    histories_ : ndarray of shape (histories, order)
        Those that occur, oldest symbol first, sorted as ``symbols_`` is.
    counts_ : ndarray of shape (histories, symbols)
        How often each symbol follows each. ``min_cluster_size`` counts these occurrences.
    labels_ : ndarray of shape (histories,)
        The cluster of each history. ``result_.labels`` has them by name.
    transitions_ : ndarray of shape (clusters, symbols)
        The share of each symbol after the histories of each cluster.
    bic_ : float
        The deviance, plus ``log(sum(n_i))`` for each free probability above zero, plus twice the nats that
        the labels take. To compare orders, use :meth:`score` on held-out sequences.
    {model_fitted}

    References
    ----------
    - Majumder, Lahiri and Martin (2022). Fitting sparse Markov models to categorical time series using
      convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> model = fk.SparseMarkovModel(order=2).fit("aabb" * 50)
    >>> model.result_.labels.to_dict(), model.transitions_.tolist()
    ({'aa': 0, 'ab': 0, 'ba': 1, 'bb': 1}, [[0.0, 1.0], [1.0, 0.0]])
    >>> model.predict_proba(["aab", "abb"]).round(2).tolist()
    [[0.01, 0.99], [0.99, 0.01]]
    """

    symbols_: Symbols
    histories_: Symbols
    counts_: Floats
    transitions_: Floats
    bic_: float

    def __init__(
        self,
        order: int = 1,
        n_clusters: int | None = None,
        *,
        gamma: float | None = None,
        symbols: SequencesLike | None = None,
        graph: GraphLike | None = None,
        penalty: PenaltyLike = None,
        min_cluster_size: int | None = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            n_clusters, gamma=gamma, graph=graph, penalty=penalty, min_cluster_size=min_cluster_size, tol=tol,
            max_iter=max_iter,
        )  # fmt: skip
        self.order = order
        self.symbols = symbols

    def fit(self, X: SequencesLike, y: object = None) -> Self:
        """Fit the chain. ``y`` is ignored.

        ``X`` is one sequence of symbols, or a list or the rows of a table of sequences. No history reaches
        from one into the next. A string is a sequence of characters, so pass one sequence of words as
        ``[words]``, or as a categorical. A table of one column is read as that column. Missing cells that
        pad the start or the end of a row are dropped.
        """
        options, order = self._options(), check_integer("order", self.order, low=1)
        symbols = None if self.symbols is None else pd.Index(list(self.symbols), tupleize_cols=False)
        if symbols is not None and symbols.has_duplicates:
            raise ValueError(f"symbols lists {symbols[symbols.duplicated()].tolist()[0]!r} twice.")
        sequences = read_whole_sequences(X, symbols)
        symbols = symbols_of(sequences) if symbols is None else symbols
        histories, counts = count_transitions(sequences, symbols, order)
        if 2 * np.count_nonzero(counts.any(axis=0)) > counts.sum() >= _ENOUGH_TO_REPEAT:
            warn("The symbols of X seldom repeat, so the clusters mean little. Merge the rare symbols.")
        if self.n_clusters is not None:
            check_integer("n_clusters, for the histories in X,", self.n_clusters, low=1, high=len(counts))
        shares, totals = _shares(counts), counts.sum(axis=1)
        graph = default_graph(shares, totals) if self.graph is None else self.graph
        data = Data(shares, (_names(histories, symbols), symbols), is_pandas=True)
        spec = spec_of_loss(data, (0,), replace(options, graph=graph, sample_weight=totals))
        rule = ChainBIC(counts=counts, max_clusters=max(len(counts), 2))
        self._fit(replace(spec, title="Sparse Markov model", rows_are="histories"), rule)
        self._symbols, self._histories, self.counts_ = symbols, histories, counts
        self.symbols_ = symbols.to_numpy(copy=True)
        self.histories_ = self.symbols_[histories]
        self.transitions_, self.bic_ = _shares(_pooled(counts, self.labels_)), _bic(counts, self.labels_)
        return self

    def predict_proba(self, X: SequencesLike) -> Floats:
        """The probability of each of ``symbols_`` coming next: one row for each sequence of ``X``.

        That is the row of ``transitions_`` of the sequence's last history, except that nothing is impossible.
        A symbol that never followed a cluster is counted as if each of its histories had occurred once more,
        and been followed by symbols in their overall shares. A history that is unseen, or too short, gets the
        mean of the fitted ones that share its longest ending.
        """
        check_is_fitted(self, "transitions_")
        sequences = read_sequences(X, self._symbols)
        return self._probabilities(last_histories(sequences, self._symbols, self._histories.shape[1]))

    def predict(self, X: SequencesLike) -> Symbols:
        """The likeliest next symbol after each sequence of ``X``."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.symbols_[likeliest]

    def score(self, X: SequencesLike, y: object = None) -> float:
        """The mean log of :meth:`predict_proba` over the symbols that follow a whole history, in nats."""
        check_is_fitted(self, "transitions_")
        sequences = read_whole_sequences(X, self._symbols)
        histories, counts = count_transitions(sequences, self._symbols, self._histories.shape[1])
        return float(np.vdot(counts, np.log(self._probabilities(histories))) / counts.sum())

    def plot(self, **options: Any) -> "Figure":
        """Draw the histories' shares by cluster, with the options of :func:`fusionkit.plot.heatmap`."""
        from fusionkit.plot._heatmap import heatmap

        defaults: dict[str, Any] = {"standardize": False, "cmap": "Blues", "vmin": 0.0}
        return heatmap(self, **defaults | options)

    def _probabilities(self, histories: Ints) -> Floats:
        pooled, overall = _pooled(self.counts_, self.labels_), _shares(self.counts_.sum(axis=0) + 1)
        chances = _shares(np.where(pooled > 0, pooled, np.outer(np.bincount(self.labels_), overall)))
        expected, n = chances[self.labels_] * self.counts_.sum(axis=1, keepdims=True), len(self.counts_)
        found = np.tile(expected.sum(axis=0), (len(histories), 1))
        endings = np.zeros(n + len(histories), np.intp)
        for column in np.vstack([self._histories, histories]).T[::-1]:
            endings, distinct = pd.factorize(endings * (len(overall) + 1) + column + 1)
            sums = sum_by_label(expected, endings[:n], len(distinct))[endings[n:]]
            found = np.where(sums.any(axis=1, keepdims=True), sums, found)
        return _shares(found)


def _names(histories: Ints, symbols: pd.Index) -> pd.Index:
    texts = np.array([str(symbol) for symbol in symbols], object)
    space = " " * any(len(text) != 1 for text in texts)
    return pd.Index([space.join(row) for row in texts[histories]], name="history")
