"""What every clustering estimator offers: its parameters, its summary, its path and its tree."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fusionkit._api.front_door import fit_model
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.pipeline import default_graph
from fusionkit._results.results import Fit, Path
from fusionkit._results.text import Summary
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.nearest import nearest_rows
from fusionkit._spec.options import GraphLike, Options, read_graph
from fusionkit._spec.scaling import warn_of_dominant_column
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import with_input_tags
from fusionkit._utils.types import Floats, Ints
from fusionkit.penalties._built_in import PenaltyLike
from fusionkit.selection._choice import Rule


@dataclass(kw_only=True, eq=False, repr=False)
class FusionModel(BaseEstimator):
    """An estimator that fuses the rows of one unknown.

    A model's ``fit`` builds an ``Objective``, makes a ``ModelSpec`` of that with ``spec_of_objective``, and
    calls ``_fit``. docs/contributing.md has a whole example.
    """

    n_clusters: int | None = field(default=None, kw_only=False)
    gamma: float | None = None
    graph: GraphLike | None = None
    penalty: PenaltyLike = None
    min_cluster_size: int | None = None
    tol: float = 1e-6
    max_iter: int | None = None

    result_: Fit = field(init=False)
    labels_: Ints = field(init=False)
    n_clusters_: int = field(init=False)
    gamma_: float = field(init=False)
    objective_: float = field(init=False)
    gap_: float = field(init=False)
    converged_: bool = field(init=False)
    n_iter_: int = field(init=False)
    n_features_in_: int = field(init=False)
    feature_names_in_: NDArray[np.object_] = field(init=False)

    def summary(self) -> Summary:
        """A report of the model, its clusters, and what its convergence rests on."""
        check_is_fitted(self, "result_")
        return self.result_.summary()

    @property
    def path_(self) -> Path:
        """The solutions along all gammas. They are computed on first use."""
        check_is_fitted(self, "result_")
        return self.result_.path

    def linkage(self) -> Floats:
        """The tree of :attr:`path_`, in the format of :func:`scipy.cluster.hierarchy.linkage`."""
        return self.path_.linkage()

    def __dir__(self) -> list[str]:
        # Tools that read every attribute, as a notebook's display does, must not set off a whole path.
        return [name for name in super().__dir__() if name != "path_"]

    def __sklearn_tags__(self) -> Tags:
        return with_input_tags(super().__sklearn_tags__())

    def _options(self) -> Options:
        """The parameters that all models have, checked."""
        return Options(
            n_clusters=self.n_clusters, gamma=self.gamma, graph=self.graph, penalty=self.penalty,
            min_cluster_size=self.min_cluster_size, tol=self.tol, max_iter=self.max_iter,
        )  # fmt: skip

    def _fit(self, spec: ModelSpec, selector: Rule | None = None) -> Fit:
        """Fit as ``gamma`` and ``n_clusters`` ask, and set the attributes that all models have."""
        fit = fit_model(spec, self._options(), selector)
        keep_fit(self, fit)
        self._coordinates = spec.coordinates[0]
        return fit

    def _centred(self, data: Data) -> Floats:
        """Set ``mean_``, and return the rows about it. One column in wild units is warned of."""
        remedy = "standardise them first, as StandardScaler does"
        warn_of_dominant_column(Layout.whole(data), data.values, np.ones(data.values.shape[1], bool), remedy)
        self.mean_ = data.values.mean(axis=0)
        return data.values - self.mean_

    def _graph_of(self, coordinates: Floats) -> Graph:
        """The caller's graph, or the default one of ``coordinates``."""
        return default_graph(coordinates) if self.graph is None else read_graph(self.graph, len(coordinates))

    def _estimate(self) -> Floats:
        """The unknown: the minimiser at a given gamma, else the refit, since a chosen gamma overshrinks."""
        return np.array(self.result_.fitted if self.gamma is None else self.result_.centroids)

    def _nearest_labels(self, coordinates: Floats) -> Ints:
        """The cluster of the nearest fitted row, for rows in the space of the model's coordinates."""
        return self.labels_[nearest_rows(self._coordinates, coordinates, "euclidean")]


def keep_fit(estimator: BaseEstimator, fit: Fit) -> None:
    """Set the attributes that every estimator has from its fit."""
    estimator.result_ = fit
    estimator.labels_ = np.array(fit.mode_labels[fit.modes[0]])
    estimator.n_clusters_, estimator.gamma_, estimator.converged_ = fit.n_clusters, fit.gamma, fit.converged
    estimator.objective_, estimator.gap_ = fit.objective, fit.gap
    estimator.n_iter_ = fit.n_iter
