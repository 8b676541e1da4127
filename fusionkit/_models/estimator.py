"""What every clustering estimator offers: its parameters, its summary, its path and its tree."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._api.front_door import fit_model
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.pipeline import default_graph
from fusionkit._results.results import Fit, Path
from fusionkit._results.summary import Wording, summarise_fit
from fusionkit._results.text import Summary
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.nearest import search_rows
from fusionkit._spec.options import GraphLike, Options, read_graph
from fusionkit._utils.estimator_input import TableEstimator, read_rows
from fusionkit._utils.types import Floats, Ints, Progress, Solver, TableLike
from fusionkit.penalties._built_in import PenaltyLike
from fusionkit.selection._selector import Selector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Instance = TypeVar("Instance")


def set_by_fit(*, init: Literal[False] = False) -> Any:
    """Return the field of a fitted attribute, which is no parameter. Type checkers read that off ``init``."""
    return field(init=init)


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field, set_by_fit))
def estimator(cls: type[Instance]) -> type[Instance]:
    """Return the class with its annotated fields as keyword parameters, and its docstring filled in.

    Comparison and ``repr`` stay those of scikit-learn.
    """
    return with_shared_parameters(dataclass(kw_only=True, eq=False, repr=False)(cls))


@estimator
class FusionModel(TableEstimator):
    """The base of every estimator that fuses: the parameters, attributes and methods that all have.

    A model's ``fit`` builds an ``Objective``, makes a ``ModelSpec`` of that with ``spec_of_objective``, and
    calls ``_fit``. docs/contributing.md has a whole example.
    """

    n_clusters: int | None = field(default=None, kw_only=False)
    gamma: float | None = None
    graph: GraphLike | None = None
    penalty: PenaltyLike = None
    min_cluster_size: int | None = None
    solver: Solver = "auto"
    tol: float = 1e-6
    max_iter: int | None = None
    progress: Progress = "auto"

    result_: Fit = set_by_fit()
    labels_: Ints = set_by_fit()
    n_clusters_: int = set_by_fit()
    gamma_: float = set_by_fit()
    objective_: float = set_by_fit()
    gap_: float = set_by_fit()
    converged_: bool = set_by_fit()
    n_iter_: int = set_by_fit()
    n_features_in_: int = set_by_fit()
    feature_names_in_: NDArray[np.object_] = set_by_fit()

    def summary(self) -> Summary:
        """Return a report of the model, its clusters, and what its convergence rests on."""
        fit = self._fitted()
        return summarise_fit(fit._spec, fit._cut, fit._centers, self._wording())

    def plot(self, **options: Any) -> "Axes | Figure":
        """Draw the clusters as :meth:`Fit.plot` does, and return the axes or the figure."""
        return self._fitted().plot(**options)

    @property
    def path_(self) -> Path:
        """The solutions along all gammas. They are computed on first use."""
        return self._fitted().path

    def linkage(self) -> Floats:
        """Return the tree of :attr:`path_`, in the format of :func:`scipy.cluster.hierarchy.linkage`."""
        return self.path_.linkage()

    def __dir__(self) -> list[str]:
        """Return the names of the attributes, without ``path_``."""
        # Tools that read every attribute, as a notebook's display does, must not set off a whole path.
        return [name for name in super().__dir__() if name != "path_"]

    def _options(self) -> Options:
        """Return the parameters that all models have, checked, as one object."""
        return Options(**{name: getattr(self, name) for name in FusionModel._get_param_names()})

    def _fit(self, spec: ModelSpec, selector: Selector | None = None) -> Fit:
        """Return the fit at ``gamma`` or ``n_clusters``, or else as ``selector`` chooses, and keep it."""
        return self._keep(fit_model(spec, self._options(), selector))

    def _keep(self, fit: Fit) -> Fit:
        """Set the fitted attributes that all models have from ``fit``, and return it."""
        self.result_, self.labels_ = fit, np.array(fit.mode_labels[fit.modes[0]])
        self.n_clusters_, self.gamma_, self.converged_ = fit.n_clusters, fit.gamma, fit.converged  # type: ignore[assignment]
        self.objective_, self.gap_, self.n_iter_ = fit.objective, fit.gap, fit.n_iter
        return fit

    def _fitted(self) -> Fit:
        """Return ``result_``, or raise ``NotFittedError`` before ``fit``."""
        check_is_fitted(self, "result_")
        return self.result_

    def _wording(self) -> Wording:
        """Return the facts and tables that the model puts in its summary, in place of the usual ones."""
        return Wording()

    def _graph_of(self, coordinates: Floats, noun: str = "row") -> Graph:
        """Return the caller's graph, or else the default graph of the rows of ``coordinates``."""
        return (
            default_graph(coordinates)
            if self.graph is None
            else read_graph(self.graph, len(coordinates), noun)
        )

    def _estimate(self) -> Floats:
        """Return the minimiser if gamma was given, and else the refit, since a chosen gamma overshrinks."""
        return np.array(self.result_.fitted if self.gamma is None else self.result_.centroids)

    def _in_fitted_units(self, X: TableLike) -> Floats:
        """Return new rows, checked against the fitted columns, and standardised if those were."""
        rows = read_rows(self, X, reset=False).values
        return self.result_._spec.layout.to_working(rows, new_rows=True)

    def _nearest_labels(self, coordinates: Floats) -> Ints:
        """Return the cluster of the nearest fitted row, for new rows in the space of the default graph.

        They may have only the first few of its coordinates.
        """
        fitted = self.result_._spec.coordinates[0][:, : coordinates.shape[1]]
        return self.labels_[search_rows(fitted, coordinates)[0]]
