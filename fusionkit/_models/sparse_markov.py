"""A Markov chain of high order, whose histories share a few distributions of the next symbol."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy

from fusionkit._graphs.pipeline import default_graph
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._prox.partition import sum_by_label
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._utils.data import Data
from fusionkit._utils.reporting import warn
from fusionkit._utils.sequences import SequencesLike, read_sequences
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_integer
from fusionkit.selection._refits import ByRefits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: With fewer transitions, symbols that seldom repeat are not warned of.
_ENOUGH_TO_REPEAT = 20


def _pooled(counts: Floats, labels: Ints) -> Floats:
    """Return the sum of the rows of ``counts`` in each cluster."""
    return sum_by_label(counts, labels, int(labels.max()) + 1)


def _shares(counts: Floats) -> Floats:
    """Return each row of ``counts`` divided by its sum."""
    return counts / counts.sum(axis=-1, keepdims=True)


def _chain_bic(counts: Floats, labels: Ints) -> float:
    """Return the BIC of the chain pooled by ``labels``, which counts the free probabilities above 0."""
    pooled = _pooled(counts, labels)
    deviance, n_parameters = -2 * xlogy(pooled, _shares(pooled)).sum(), np.count_nonzero(pooled) - len(pooled)
    return bic(deviance, int(n_parameters), counts.sum(), label_cost(labels))


@dataclass(eq=False, repr=False)
class _OrderFirst:
    """As the last base of the model, this puts ``order`` before ``n_clusters`` among its arguments."""

    order: int = 1


@estimator
class SparseMarkovModel(FusionModel, _OrderFirst):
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

    symbols: SequencesLike | None = None

    symbols_: NDArray[Any] = set_by_fit()
    histories_: NDArray[Any] = set_by_fit()
    counts_: Floats = set_by_fit()
    transitions_: Floats = set_by_fit()
    bic_: float = set_by_fit()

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
        sequences = read_sequences(X, symbols)
        (histories, counts), symbols = sequences.transitions(order), sequences.symbols
        if 2 * np.count_nonzero(counts.any(axis=0)) > counts.sum() >= _ENOUGH_TO_REPEAT:
            warn("The symbols of X seldom repeat, so the clusters mean little. Merge the rare symbols.")
        if self.n_clusters is not None:
            check_integer("n_clusters, for the histories in X,", self.n_clusters, low=1, high=len(counts))
        shares, totals = _shares(counts), counts.sum(axis=1)
        graph = default_graph(shares, totals) if self.graph is None else self.graph
        data = Data(shares, (_names(histories, symbols), symbols), is_pandas=True)
        spec = spec_of_loss(data, (0,), replace(options, graph=graph, sample_weight=totals))
        spec = replace(spec, title="Sparse Markov model", rows_are="histories")

        def score(count: int) -> list[float]:
            """Return the BIC of the tree's cut into ``count`` clusters, as a list of one."""
            return [_chain_bic(counts, spec.trees[0].with_least_size(self.min_cluster_size).labels(count))]

        self._fit(spec, ByRefits(_name="bic", _score_name="BIC", score=score, offers_every_count=True))
        self._symbols, self._histories, self.counts_ = symbols, histories, counts
        self.symbols_ = symbols.to_numpy(copy=True)
        self.histories_ = self.symbols_[histories]
        self.transitions_ = _shares(_pooled(counts, self.labels_))
        self.bic_ = _chain_bic(counts, self.labels_)
        return self

    def predict_proba(self, X: SequencesLike) -> Floats:
        """Return the probability of each of ``symbols_`` coming next: one row for each sequence of ``X``.

        That is the row of ``transitions_`` of the sequence's last history, except that nothing is impossible.
        A symbol that never followed a cluster is counted as if each of its histories had occurred once more,
        and been followed by symbols in their overall shares. A history that is unseen, or too short, gets the
        mean of the fitted ones that share its longest ending.
        """
        self._fitted()
        sequences = read_sequences(X, self._symbols, to_count=False)
        return self._probabilities(sequences.last_histories(self._histories.shape[1]))

    def predict(self, X: SequencesLike) -> NDArray[Any]:
        """Return the likeliest next symbol after each sequence of ``X``."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.symbols_[likeliest]

    def score(self, X: SequencesLike, y: object = None) -> float:
        """Return the mean log probability of the symbols of ``X`` that follow a whole history, in nats."""
        self._fitted()
        histories, counts = read_sequences(X, self._symbols).transitions(self._histories.shape[1])
        return float(np.vdot(counts, np.log(self._probabilities(histories))) / counts.sum())

    def plot(self, **options: Any) -> "Figure":
        """Draw the histories' shares by cluster, with the options of :func:`fusionkit.plot.heatmap`."""
        from fusionkit.plot._heatmap import heatmap

        return heatmap(self, **{"standardize": False, "cmap": "Blues", "vmin": 0.0, **options})

    def _probabilities(self, histories: Ints) -> Floats:
        """Return the distribution of the next symbol after each row of codes, as ``predict_proba`` says."""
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
    """Return each history as text: its symbols, with spaces between them unless all are characters."""
    texts = np.array([str(symbol) for symbol in symbols], object)
    space = " " * any(len(text) != 1 for text in texts)
    return pd.Index([space.join(row) for row in texts[histories]], name="history")
