"""A generalised linear model in which the levels of each factor fuse."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_is_fitted, validate_data

from fusionkit._graphs.graph import Graph
from fusionkit._models.regression.base import FusionRegression, with_regression_parameters
from fusionkit._models.regression.columns import with_intercept, without_aliases
from fusionkit._models.regression.dispersion import Dispersion, event_weight
from fusionkit._models.regression.factors import Factor, as_factor, is_factor, warn_of_numbers_as_text
from fusionkit._models.regression.formulation import (
    Formulation,
    FusedDesign,
    FusedTerm,
    layout_of,
    memberships,
    side_by_side,
)
from fusionkit._models.regression.linear import DesignRegression
from fusionkit._models.regression.outcome import pooled_fit
from fusionkit._models.regression.quadratic_model import quadratic_model
from fusionkit._models.regression.rows import Rows, no_columns
from fusionkit._models.regression.unfused import Coefficients
from fusionkit._prox.partition import Partition
from fusionkit._spec.information import label_cost
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.misreads import diagnose
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints, TableLike
from fusionkit._utils.validation import check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EdgeWeights = Literal["adaptive", "size", "uniform"]

#: The first fit's ridge. Under a likelihood it is a prior with a standard deviation of 2 on the link scale,
#: which keeps a level with no events finite. Under any other loss it is in rows' worth of information.
_PRIOR_PRECISION, _PULL = 0.25, 1e-2
#: Of the root mean square difference: levels that tie in the first fit get a large weight, but a finite one.
_LEAST_DIFFERENCE = 1e-3
#: From this many rows, and up to this many columns, gamma is searched for on a quadratic model of the loss.
_MANY_ROWS, _MOST_DENSE_COLUMNS = 5_000, 1_500


@with_regression_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class FusedGLM(FusionRegression):
    """A GLM in which the levels of each factor fuse, beside numeric terms (Gertheiss and Tutz 2010).

    With ``u_f`` the effects of the levels of factor f, it minimises
    ``sum_i loss(y_i, c + x_i' b + sum_f u_f[level of row i]) + gamma * sum_f sum(w_fij * |u_fi - u_fj|)``.
    Every level is a node of its factor's graph, so no reference level is singled out.

    A column is a factor if it holds categories, text or booleans, or if ``graphs`` names it. In a formula, so
    are ``C(x)`` and an interaction of factors. All other columns are numeric, and bear no penalty.

    A level that had no rows takes the effect of the nearest level on its map or in its order. If it has no
    place there, it takes the factor's mean effect over the fitted rows, with a warning.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters of all the factors together.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, it is chosen as ``select`` says.
    {select}
    graphs : dict, optional
        For any factor, by its name or position, the levels that may fuse: "complete" for all pairs; "chain"
        for neighbours in their order; "sparse" for the 15 nearest on either side in a first fit; or a map.
        A map is a list or frame of pairs of levels, each perhaps with a weight; a dict from each level to its
        neighbours; a square frame of weights; or a :class:`Graph` or square array on the sorted levels.
        The default, "auto", is "chain" for ordered categories, "complete" for up to 100 unordered ones, and
        "sparse" for more.
    edge_weights : {"adaptive", "size", "uniform"}, default "adaptive"
        What multiplies the graphs' own weights. For a factor of k levels and m edges, "size" is
        ``k * (k / m)**1.5 * sqrt(s_i + s_j)``, with ``s`` a level's share of the information, which counts
        its rows, weights and exposures. Noise then fuses at about the same gamma in every factor.
        "adaptive" divides that by the levels' difference in a first fit.
    {regression_loss}
    penalty : str or Penalty, optional
        A concave penalty such as "mcp" in place of the absolute value. The solution is then local.
    tol : float, default 1e-6
        The duality gap at which to stop, relative to the objective.
    max_iter : int, optional
        The most steps at one gamma.

    Attributes
    ----------
    levels_ : dict
        For each factor, a Series from each level to its cluster. Clusters are numbered by rising effect.
    effects_ : dict
        For each factor, a Series from each level to its effect on the link scale. The first has 0.
    graphs_ : dict
        For each factor, the :class:`Graph` with the weights ``w``, on those of its levels that have rows.
        If the weights were then adapted to the chosen clusters, ``result_.graph`` has the adapted ones.
    coef_ : ndarray of shape (numeric columns,)
    intercept_ : float
    labels_ : ndarray of shape (levels with rows,)
        The clusters of all the factors in turn, numbered throughout.
    {model_fitted}

    References
    ----------
    - Bondell and Reich (2009). Simultaneous factor selection and collapsing levels in ANOVA.
    - Gertheiss and Tutz (2010). Sparse modeling of categorial explanatory variables.
    - Devriendt, Antonio, Reynkens and Verbelen (2021). Sparse regression with multi-type regularized feature
      modeling.

    Examples
    --------
    >>> import numpy as np, pandas as pd, fusionkit as fk
    >>> random = np.random.default_rng(0)
    >>> data = pd.DataFrame({"town": list("abcdef") * 100, "years": random.uniform(1, 5, 600)})
    >>> data["claims"] = random.poisson(data.years * np.where(data.town < "d", 0.5, 1.5))
    >>> model = fk.FusedGLM.from_formula("claims ~ town", data, loss="poisson", exposure="years").fit()
    >>> model.levels_["town"].to_dict()
    {'a': 0, 'b': 0, 'c': 0, 'd': 1, 'e': 1, 'f': 1}
    >>> np.exp(model.refit().params).round(1).to_dict()
    {'Intercept': 0.5, 'town[cluster 1]': 2.9}
    """

    graphs: Mapping[Hashable, Any] | None = None
    edge_weights: EdgeWeights = "adaptive"

    levels_: dict[Hashable, pd.Series] = field(init=False)
    effects_: dict[Hashable, pd.Series] = field(init=False)
    graphs_: dict[Hashable, Graph] = field(init=False)
    coef_: Floats = field(init=False)
    intercept_: float = field(init=False)

    _keeps_factors = True
    # The graph is made of ``graphs``, and a level that stands alone is no outlier.
    graph: None = field(default=None, init=False)
    min_cluster_size: int = field(default=1, init=False)

    @with_regression_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit to the factors and the numeric columns of ``X``.

        Parameters
        ----------
        {training_data}
        {row_arguments}
        """
        self._fit_to(X, y, sample_weight=sample_weight, offset=offset, exposure=exposure)
        if self._rows.beside is None:
            warn(
                "X has no factor, so nothing fuses and this is an ordinary GLM. Make factors of columns "
                "with astype('category'), C(...) in a formula, or graphs={column: 'auto'}."
            )
        return self

    def predict(
        self, X: TableLike, *, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Floats:
        """The expected outcome."""
        rows = self._read_new(X, offset=offset, exposure=exposure)
        for factor, column in zip(self._factors, _columns(rows), strict=True):
            if unseen := column[factor.nodes_of(column) < 0].unique().tolist():
                warn(
                    f"{factor.name!r} has levels that were not fitted, such as {unseen[:3]}. "
                    "They take its mean effect."
                )
        return self._predict(rows)

    def plot(self, **options: Any) -> "Figure":
        """Draw each factor's effects, with the options of :func:`fusionkit.plot.factor_effects`."""
        from fusionkit.plot._effects import factor_effects

        return factor_effects(self, **options)

    def _options(self) -> Options:
        options = super()._options()
        if (factors := self._rows.beside) is None:
            return replace(options, n_clusters=None, gamma=0.0)
        if self.n_clusters is not None:
            name = "n_clusters, which counts the clusters of all the factors together,"
            check_integer(name, self.n_clusters, low=factors.shape[1], high=factors.nunique().sum())
        return options

    def _read_columns(self, X: Any, extra: Any, *, reset: bool) -> tuple[Data, pd.DataFrame | None]:
        frame = _as_table(X)
        if reset:
            self._given_graphs = _graphs_by_position(self.graphs, frame)
        if frame is None or not self._given_graphs:
            return super()._read_columns(X, None, reset=reset)
        if reset and is_table(X):
            # A column that graphs names is meant as a factor, whatever it looks like.
            named = [frame.columns[k] for k in _named_in(self.graphs, list(frame))]
            declared = frame.astype(dict.fromkeys(named, "category"))
            diagnose(declared, "X")
            warn_of_numbers_as_text(declared, frame.columns[list(self._given_graphs)], "X")
        validate_data(self, frame, reset=reset, skip_check_array=True)
        numeric = frame.iloc[:, [k for k in range(frame.shape[1]) if k not in self._given_graphs]]
        data = read_data(numeric, allow_missing=False) if numeric.shape[1] else no_columns(frame)
        if not isinstance(X, pd.DataFrame | pd.Series):
            names = tuple(name if is_table(X) else f"x{name}" for name in numeric)
            data = replace(data, names=(None, names), is_pandas=False)
        factors = {frame.columns[k]: as_factor(frame.iloc[:, k]) for k in self._given_graphs}
        return data, pd.DataFrame(factors)

    def _formulate(self, rows: Rows) -> Formulation:
        kind = check_choice("edge_weights", self.edge_weights, ["adaptive", "size", "uniform"])
        given, n_observations, (rows, places) = rows, rows.n_observations, rows.condensed()
        each = zip(_columns(rows), self._given_graphs.values(), strict=True)
        self._factors = factors = [Factor.of(column.name, column.array, graph) for column, graph in each]
        # With no factor, one node stands for them all, and the intercept takes up its effect.
        nodes = self._nodes(rows) or [np.zeros(len(rows), np.intp)]
        starts = np.cumsum([0, *(codes.max() + 1 for codes in nodes)])
        parts = [slice(*pair) for pair in pairwise(starts)]
        columns, size = (np.column_stack(nodes) + starts[:-1]).astype(np.int32).ravel(), int(starts[-1])
        design = sparse.csr_array(
            (np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, len(nodes), dtype=np.int32)),
            (len(rows), size),
        )
        centre = np.average(rows.X.values, axis=0, weights=rows.weights)
        shared, names = with_intercept(rows.X.values - centre, rows.names)
        shared = without_aliases(shared, names, np.zeros(len(names), bool))

        outcome = self._outcome_of(rows, sparse.hstack([sparse.csr_array(shared), design], format="csr"))
        pooled, zeros = pooled_fit(outcome, shared, 1), np.zeros((size, 1))
        bends = outcome.curvature(outcome.null)
        ridge = _PRIOR_PRECISION * event_weight(outcome, given) or _PULL * bends.sum() / n_observations
        regression = DesignRegression(outcome, shared, pooled.shared, zeros, design, zeros + ridge)
        first = regression.coefficients(Partition((np.arange(size, dtype=np.int32), None)), zeros)
        regression = replace(regression, first=first.per_unit, first_shared=first.shared, ridge=zeros)
        shares = bends @ design / bends.sum()
        self._shares = [shares[part] for part in parts]
        graphs = [
            _weighted(factor.edges(first.per_unit[part, 0]), kind, shares[part], first.per_unit[part, 0])
            for factor, part in zip(factors, parts, strict=False)
        ]
        self.graphs_ = {factor.name: graph for factor, graph in zip(factors, graphs, strict=True)}
        self._first = [first.per_unit[part, 0] for part in parts]

        def in_given_columns(fused: Floats, common: Floats) -> tuple[list[Floats], Floats]:
            """Each factor's effects about its first level, and the intercept and slopes that go with them."""
            intercept = common[0] - centre @ common[1:] + fused[starts[:-1], 0].sum()
            return [fused[part, 0] - fused[part.start, 0] for part in parts], np.r_[intercept, common[1:]]

        def adopt(labels: Ints, refit: Coefficients, fused: Floats) -> None:
            self._refit_effects, self._refit_shared = in_given_columns(refit.per_unit[labels], refit.shared)
            self._effects, common = in_given_columns(fused, self._shared_beside(regression, refit, fused))
            self.intercept_, self.coef_ = float(common[0]), common[1:]
            self._labels = [_by_rising_effect(labels[part], fused[part, 0]) for part in parts]
            self.labels_ = labels[: size * bool(factors)]
            self.levels_ = self._by_level(self._labels, "cluster")
            self.effects_ = self._by_level(self._effects, "effect")

        def cost(labels: Ints) -> float:
            maps = (factor.graph if isinstance(factor.graph, Graph) else None for factor in factors)
            return sum(label_cost(labels[part], graph) for part, graph in zip(parts, maps, strict=False))

        levels = tuple(
            f"{factor.name}[{level}]" for factor in factors for level in factor.levels[factor.observed]
        )
        layout = layout_of(first.per_unit, levels or ("Intercept",), ["effect"])
        formulation = Formulation(
            spec=self._spec_of(
                regression, layout, graph=side_by_side(graphs or [Graph(1, [])]), rows_are="levels"
            ),
            regression=regression,
            outcome=outcome,
            dispersion=Dispersion(outcome, first.eta, given, places),
            adopt=adopt,
            label_cost=cost,
        )
        if self.gamma is None and n_observations >= _MANY_ROWS and size + len(names) <= _MOST_DENSE_COLUMNS:
            stand_in = quadratic_model(formulation, regression)
            spec = replace(formulation.spec, known_pilot=stand_in.spec.pilot)
            return replace(formulation, spec=spec, stand_in=stand_in)
        return formulation

    def _by_level(self, values: list[Any], name: str) -> dict[Hashable, pd.Series]:
        """Values of the nodes, for each level that has a node."""
        return {
            factor.name: pd.Series(value[factor.nodes], factor.levels.rename(factor.name), name=name)[
                factor.nodes >= 0
            ]
            for factor, value in zip(self._factors, values, strict=False)
        }

    def _nodes(self, rows: Rows) -> list[Ints]:
        return [factor.nodes_of(column) for factor, column in zip(self._factors, _columns(rows), strict=True)]

    def _linear_predictor(self, rows: Rows) -> Floats:
        eta = self.intercept_ + rows.X.values @ self.coef_
        for nodes, effects, shares in zip(self._nodes(rows), self._effects, self._shares, strict=False):
            eta += np.r_[effects, shares @ effects][nodes]
        return eta

    def _fused_design(self, rows: Rows) -> FusedDesign:
        blocks, terms, values = [sparse.csr_array((len(rows), 0))], [], []
        each = zip(
            self._factors, self._nodes(rows), self._labels, self._shares, self._refit_effects, strict=False
        )
        for factor, nodes, labels, shares, effects in each:
            clusters, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
            others = np.delete(clusters, labels[0])
            blocks.append(memberships(nodes, labels, shares)[:, others])
            terms += [FusedTerm(int(cluster), int(sizes[cluster]), str(factor.name)) for cluster in others]
            values += list(effects[firsts[others]])
        return FusedDesign(
            sparse.hstack(blocks, format="csr"), terms, *with_intercept(rows.X.values, rows.names),
            np.r_[values, self._refit_shared],
            note="Each factor's effects are differences from the cluster of its first level. members() lists "
            "the levels of each cluster.",
        )  # fmt: skip

    def _levels_to_draw(self) -> dict[Hashable, pd.DataFrame]:
        """The levels that have rows, with their first estimates shifted to the mean of their effects."""
        check_is_fitted(self, "result_")
        tables, each = (
            {},
            zip(self._factors, self._labels, self._effects, self._first, self._shares, strict=False),
        )
        for factor, labels, effects, first, shares in each:
            columns = {
                "cluster": labels,
                "effect": effects,
                "unfused": first + shares @ (effects - first),
                "share": shares,
            }
            table = pd.DataFrame(columns, factor.levels[factor.observed])
            tables[factor.name] = table if factor.is_chain else table.sort_values(["cluster", "unfused"])
        return tables

    def _members(self) -> pd.DataFrame:
        rows = [
            (name, level, cluster, effect)
            for name, clusters in self.levels_.items()
            for (level, cluster), effect in zip(clusters.items(), self.effects_[name], strict=True)
        ]
        return pd.DataFrame(rows, columns=["factor", "level", "cluster", "effect"])


def _as_table(X: Any) -> pd.DataFrame | None:
    """``X`` with a type for each column, or None for what only the reader of numbers can take or refuse."""
    if is_table(X):
        return read_frame(X, "X")
    if isinstance(X, pd.Series) and is_factor(X):
        return read_frame(X.to_frame())
    if (
        sparse.issparse(X)
        or np.ma.isMaskedArray(X)
        or (cells := np.asarray(X, getattr(X, "dtype", object))).ndim != 2
    ):
        return None
    return read_frame(pd.DataFrame(cells))


def _graphs_by_position(graphs: Any, frame: pd.DataFrame | None) -> dict[int, Any]:
    """The position of each factor among the columns, in order, with its entry of ``graphs``."""
    if not isinstance(graphs, Mapping | None):
        raise TypeError(f"graphs must be a dict from factors to their graphs, not {type(graphs).__name__}.")
    names = [] if frame is None else list(frame)
    if len(set(names)) < len(names):
        raise ValueError("The columns of X must have distinct names, by which levels_ lists the factors.")
    found = {k: "auto" for k in range(len(names)) if frame is not None and is_factor(frame.iloc[:, k])}
    return dict(sorted((found | _named_in(graphs, names)).items()))


def _named_in(graphs: Any, names: list[Hashable]) -> dict[int, Any]:
    """The entries of ``graphs``, each under the position of its column."""
    found = {}
    for key, graph in (graphs or {}).items():
        wrapped = [k for k, name in enumerate(names) if str(name).startswith((f"C({key})", f"C({key},"))]
        is_position = isinstance(key, int) and 0 <= key < len(names)
        if not (key in names or wrapped or is_position):
            raise ValueError(f"graphs names {key!r}, but the columns are {names}.")
        found[names.index(key) if key in names else wrapped[0] if wrapped else key] = graph
    return found


def _columns(rows: Rows) -> list[pd.Series]:
    return [] if rows.beside is None else [column for _, column in rows.beside.items()]


def _weighted(graph: Graph, kind: str, shares: Floats, first: Floats) -> Graph:
    if kind == "uniform" or not len(graph.edges):
        return graph
    # The literature's k / m alone leaves noise apart in large factors, and most so along chains, at a gamma
    # that has long since fused the real effects of small ones.
    scale = graph.n_nodes * (graph.n_nodes / len(graph.edges)) ** 1.5
    weights = graph.weights * scale * np.sqrt(shares[graph.edges].sum(axis=1))
    if kind == "adaptive":
        differences = np.abs(first[graph.edges[:, 0]] - first[graph.edges[:, 1]])
        weights /= np.maximum(differences, _LEAST_DIFFERENCE * np.sqrt(np.mean(differences**2)) or 1.0)
    return Graph(graph.n_nodes, graph.edges, weights)


def _by_rising_effect(labels: Ints, effects: Floats) -> Ints:
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(effects[firsts], kind="stable"))[labels]
