"""The three verbs as scikit-learn estimators."""

import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BiclusterMixin,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.metrics import silhouette_score
from sklearn.utils import Tags

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._api.verbs import bicluster, cluster, cocluster
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._results.results import Fit
from fusionkit._spec.effects import EffectsLike
from fusionkit._spec.nearest import distances_to
from fusionkit._spec.options import GraphLike, GraphsLike
from fusionkit._utils.estimator_input import read_rows
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reading import read_data
from fusionkit._utils.types import Auto, Counts, Device, Floats, Ints, Mask, Seed, TableLike
from fusionkit._utils.validation import check_integer
from fusionkit.losses._names import LossLike
from fusionkit.selection._choice import SelectorLike

_MOST_SCORED_ROWS = 10_000


@estimator
class VerbModel(FusionModel):
    """The base of the estimators that pass their parameters to one of the three verbs."""

    n_clusters: Counts = field(default=None, kw_only=False)  # type: ignore[assignment]
    graph: GraphLike | GraphsLike | None = None  # type: ignore[assignment]
    loss: LossLike = "squared"
    sparsity: float | Auto = 0.0
    select: SelectorLike = "auto"
    standardize: bool = False
    norm: float = 2
    device: Device = "cpu"
    n_shards: int | None = None
    random_state: Seed = 0
    n_jobs: int | None = None

    n_clusters_: Counts = set_by_fit()  # type: ignore[assignment]

    _verb: ClassVar[Callable[..., Fit]]
    _allows_missing = True

    @with_shared_parameters
    def fit(
        self,
        X: TableLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        covariates: TableLike | None = None,
        cell_weight: TableLike | None = None,
    ) -> Self:
        """Cluster ``X``.

        Parameters
        ----------
        X : array-like
            As for the verb, but with at least two modes. NaN, None and masked cells are missing.
        y : ignored
        {sample_weight}
        {covariates}
        {cell_weight}

        Returns
        -------
        self
        """
        data = read_rows(self, X, reset=True)
        parameters = self.get_params(deep=False) | {
            "sample_weight": sample_weight,
            "covariates": covariates,
            "cell_weight": cell_weight,
        }
        self._keep(type(self)._verb(data, **parameters))
        return self

    def fit_predict(
        self,
        X: TableLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        *,
        covariates: TableLike | None = None,
        cell_weight: TableLike | None = None,
    ) -> Ints:
        """Cluster ``X`` as :meth:`fit` does, and return ``labels_``."""
        return self.fit(
            X, sample_weight=sample_weight, covariates=covariates, cell_weight=cell_weight
        ).labels_

    def predict(
        self,
        X: TableLike,
        *,
        reject: float | None = None,
        covariates: TableLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Ints:
        """Return the cluster of each row of ``X``, or -1 if it is rejected, as :meth:`Fit.predict` does.

        ``result_.predict_proba`` gives probabilities. scikit-learn keeps that method for classifiers.
        """
        data = read_rows(self, X, reset=False)
        return np.array(self.result_.predict(data, reject=reject, covariates=covariates, offset=offset))

    @property
    def cluster_centers_(self) -> Floats:
        """The refitted centre of each cluster or block, in the data's units."""
        return np.asarray(self.result_.centers)

    @property
    def centroids_(self) -> Floats:
        """The minimiser, shaped like the data."""
        return np.asarray(self.result_.centroids)


@estimator
class TensorCoclustering(VerbModel):
    """Convex co-clustering as a scikit-learn estimator: :func:`cocluster`, which gives the objective.

    The slices of mode 0 are the samples. If that mode is not clustered, ``labels_`` is of the first that is.

    Parameters
    ----------
    n_clusters : tuple of int or None, or int, optional
        The number of clusters in each mode.
    {gamma}
    {modes}
    {graphs}
    {model}
    {effects}
    {choice}
    {solving}
    {running}

    Attributes
    ----------
    mode_labels_ : tuple of ndarray or None
        The labels of every mode, with None for a mode that is not clustered.
    {fitted}

    References
    ----------
    - Chi, Gaines, Sun, Zhou and Yang (2020). Provable convex co-clustering of tensors.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> T = np.kron(np.arange(8).reshape(2, 2, 2), np.ones((3, 2, 2)))
    >>> model = fk.TensorCoclustering(2, modes=(0, 2)).fit(T)
    >>> model.n_clusters_, model.mode_labels_[2].tolist()
    ((2, None, 2), [0, 0, 1, 1])
    """

    modes: Sequence[int] | None = None
    effects: EffectsLike = "auto"
    flip: bool = False

    _verb = cocluster

    def __sklearn_tags__(self) -> Tags:
        """Return scikit-learn's tags, which allow tensors."""
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    @property
    def mode_labels_(self) -> tuple[Ints | None, ...]:
        """The labels of every mode, with None for a mode that is not clustered."""
        return tuple(None if labels is None else np.asarray(labels) for labels in self.result_.mode_labels)


@estimator
class ConvexClustering(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, VerbModel):
    """Convex clustering as a scikit-learn estimator: :func:`cluster`, which gives the objective.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters. With neither this nor ``gamma``, ``select`` chooses.
    {gamma}
    {graph}
    {model}
    {choice}
    {solving}
    {running}

    Attributes
    ----------
    {fitted}

    References
    ----------
    - Hocking et al. (2011). Clusterpath: an algorithm for clustering using convex fusion penalties.
    - Chi and Lange (2015). Splitting methods for convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> model = fk.ConvexClustering(n_clusters=2).fit([[0.0], [1.0], [10.0], [11.0]])
    >>> model.labels_.tolist(), model.predict([[9.0]]).tolist(), model.transform([[9.0]]).tolist()
    ([0, 0, 1, 1], [1], [[8.5, 1.5]])
    """

    n_clusters_: int = set_by_fit()

    _verb = cluster

    def transform(self, X: TableLike) -> Floats:
        """Return the Euclidean distance from each row of ``X`` to each of ``cluster_centers_``.

        It is measured over the selected features, after standardising if the fit did. A row with holes
        is measured over its other cells and scaled up to all of them, and one with no cell gets NaN.
        """
        rows, selected = self._in_fitted_units(X), self.result_._cut.selected_features()
        columns = selected if selected is not None and selected.any() else slice(None)
        return distances_to(self.result_._centers[:, columns], rows[:, columns])

    def score(self, X: TableLike, y: object = None) -> float:
        """Return the mean silhouette of the rows of ``X`` in their predicted clusters, from -1 to 1.

        Higher is better, so that ``GridSearchCV`` can compare settings on held-out rows. Distances are
        Euclidean over all columns, selected or not, and standardised if the fit was. So compare only fits
        that agree in ``standardize``. Like any silhouette, it favours round clusters.

        Parameters
        ----------
        X : array-like of shape (n, p)
            A missing cell counts as its column's mean. Above 10,000 rows, an even sample of at most that
            many is scored.
        y : ignored

        Returns
        -------
        float
            0 if the rows all fall in one cluster, or each in its own.
        """
        labels, rows = self.predict(X), self._in_fitted_units(X)
        scored = np.flatnonzero(labels >= 0)[:: math.ceil(len(rows) / _MOST_SCORED_ROWS)]
        if not 1 < len(np.unique(labels[scored])) < len(scored):
            return 0.0
        rows = np.ma.masked_invalid(rows[scored])
        return float(silhouette_score((rows - rows.mean(axis=0)).filled(0.0), labels[scored]))

    @property
    def _n_features_out(self) -> int:
        """The number of columns that ``transform`` gives: one per cluster."""
        return self.n_clusters_


@estimator
class ConvexBiclustering(BiclusterMixin, VerbModel):
    """Convex biclustering as a scikit-learn estimator: :func:`bicluster`, which gives the objective.

    With ``c`` column clusters, bicluster ``i`` is row cluster ``i // c`` by column cluster ``i % c``.

    Parameters
    ----------
    n_clusters : (int or None, int or None) or int, optional
        The numbers of row and column clusters; one number stands for both.
    {gamma}
    {graphs}
    {model}
    {effects}
    {choice}
    {solving}
    {running}

    Attributes
    ----------
    row_labels_, column_labels_ : ndarray of shape (n,) and (p,)
        The cluster of each row and of each column.
    rows_, columns_ : ndarray of shape (biclusters, n) and (biclusters, p)
        Which rows and which columns are in each bicluster.
    {fitted}

    References
    ----------
    - Chi, Allen and Baraniuk (2017). Convex biclustering.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.kron([[0, 5, 9], [7, 0, 2]], np.ones((4, 3)))
    >>> model = fk.ConvexBiclustering((2, 3)).fit(X)
    >>> model.rows_.shape, model.get_shape(0)
    ((6, 8), (4, 3))
    """

    effects: EffectsLike = "auto"
    flip: bool = False

    n_clusters_: tuple[int, int] = set_by_fit()

    _verb = bicluster

    @property
    def row_labels_(self) -> Ints:
        """The cluster of each row."""
        return self.labels_

    @property
    def column_labels_(self) -> Ints:
        """The cluster of each column."""
        return np.asarray(self.result_.column_labels)

    @property
    def rows_(self) -> Mask:
        """A mask with a row for each bicluster, of the data's rows that it holds."""
        return self._members(self.row_labels_, 0)

    @property
    def columns_(self) -> Mask:
        """A mask with a row for each bicluster, of the data's columns that it holds."""
        return self._members(self.column_labels_, 1)

    def get_indices(self, i: int) -> tuple[Ints, Ints]:
        """Return the positions of the rows and of the columns in bicluster ``i``."""
        total = int(np.prod(self.n_clusters_))
        row, column = divmod(check_integer("i", i, low=-total, high=total - 1) % total, self.n_clusters_[1])
        return np.flatnonzero(self.row_labels_ == row), np.flatnonzero(self.column_labels_ == column)

    def get_submatrix(self, i: int, data: TableLike) -> Floats:
        """Return the cells of ``data`` in bicluster ``i``, with NaN for missing ones."""
        values, shape = read_data(data, name="data").values, (len(self.labels_), self.n_features_in_)
        if values.shape != shape:
            raise ValueError(f"data must have the fitted shape {shape}, not {values.shape}.")
        return values[np.ix_(*self.get_indices(i))]

    def _members(self, labels: Ints, mode: int) -> Mask:
        """Return a mask with a row for each bicluster, of the slices of ``mode`` that it holds.

        It is made on demand, since at a small gamma there are as many biclusters as cells.
        """
        n_bytes = float(np.prod(self.n_clusters_, dtype=float)) * len(labels)
        require_memory(n_bytes, "A mask for every bicluster", "Use row_labels_ and column_labels_.")
        return np.indices(self.n_clusters_)[mode].reshape(-1, 1) == labels
