"""A generalised linear model in which the levels of each factor fuse."""

from collections.abc import Hashable, Mapping
from dataclasses import field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import validate_data

from fusionkit._fitting.regression import Coefficients, Regression, hstack, indicators
from fusionkit._graphs.graph import Graph
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.regression.base import FusionRegression, no_columns
from fusionkit._models.regression.columns import warn_of_dependent_columns, with_intercept
from fusionkit._models.regression.factors import Factor
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.nodes import memberships, side_by_side
from fusionkit._models.regression.outcome import FIRST_RIDGE, Outcome
from fusionkit._models.regression.report import RefitDesign, Term
from fusionkit._models.regression.rows import Rows
from fusionkit._spec.information import label_cost
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.levels import as_factor, is_factor, listed, warn_of_numbers_as_text
from fusionkit._utils.misreads import diagnose
from fusionkit._utils.reading import read_data
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints
from fusionkit._utils.validation import check_choice, check_integer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EdgeWeights = Literal["adaptive", "size", "uniform"]

#: Under a likelihood, the first fit's ridge is a prior with a standard deviation of 2 on the link scale,
#: which keeps a level with no events finite.
_PRIOR_PRECISION = 0.25


@estimator
class FusedGLM(FusionRegression):
    """A GLM in which the levels of each factor fuse, beside numeric terms (Gertheiss and Tutz 2010).

    With ``u_f`` the effects of the levels of factor f, it minimises
    ``sum_i loss(y_i, c + x_i' b + sum_f u_f[level of row i]) + gamma * sum_f sum(w_fij * |u_fi - u_fj|)``.
    Every level is a node of its factor's graph, so no reference level is singled out.

    A column is a factor if it holds categories, text or booleans, or if ``graphs`` names it. In a formula, so
    are ``C(x)`` and an interaction of factors. All other columns are numeric, and bear no penalty.

    In a formula, a factor times a number gives each level a slope, and the slopes fuse too. In ``site * x``
    they multiply ``(x - mean) / sd``, so shifting or rescaling ``x`` changes no cluster and no prediction.
    Without the term ``site`` itself, the lines meet at ``x = 0``, as in statsmodels. A basis, as in
    ``site * bs(x, df=3)``, gives such a term for each of its columns, named like ``"site:bs(x, df=3)[0]"``.

    A level that had no rows takes the effect of the nearest level on its map or in its order. If it has no
    place there, it takes the factor's mean effect over the fitted rows, with a warning.

    Parameters
    ----------
    n_clusters : int, optional
        The number of clusters of all the factors together.
    gamma : float, optional
        The strength of fusion. With neither it nor ``n_clusters``, it is chosen as ``select`` says.
    {regression_select}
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
    solver, progress
        As for :func:`cluster`.

    Attributes
    ----------
    levels_ : dict
        For each factor, a Series from each level to its cluster. Clusters are numbered by rising effect.
    effects_ : dict
        For each factor, a Series from each level to its effect on the link scale. The first has 0, and
        its cluster is the reference. For a term such as ``"site:x"`` it is the slope less that of the first.
    origins_ : dict
        For each term such as ``"site:x"``, the value of ``x`` at which the effects of ``site`` are taken.
    graphs_ : dict
        For each factor, the :class:`Graph` with the weights ``w``, on those of its levels that have rows.
        If the weights were then adapted to the chosen clusters, ``result_.graph`` has the adapted ones.
    coef_ : ndarray of shape (numeric columns,)
    intercept_ : float
        Both are those of the first levels. Under ``loss="cox"`` the intercept gives the fitted rows a mean
        log hazard ratio of zero.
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
    {'Intercept': 0.5, 'town[d, e, f]': 2.9}
    """

    graphs: Mapping[Hashable, Any] | None = None
    edge_weights: EdgeWeights = "adaptive"

    levels_: dict[Hashable, pd.Series] = set_by_fit()
    effects_: dict[Hashable, pd.Series] = set_by_fit()
    graphs_: dict[Hashable, Graph] = set_by_fit()
    origins_: dict[Hashable, float] = set_by_fit()
    coef_: Floats = set_by_fit()
    intercept_: float = set_by_fit()
    _levels: dict[Hashable, pd.DataFrame] = set_by_fit()

    _keeps_factors = True
    # The graph is made of ``graphs``, and a level that stands alone is no outlier.
    graph: None = field(default=None, init=False)
    min_cluster_size: int = field(default=1, init=False)

    def plot(self, **options: Any) -> "Figure":
        """Draw each factor's effects, with the options of :func:`fusionkit.plot.factor_effects`."""
        from fusionkit.plot import factor_effects

        return factor_effects(self, **options)

    def _options(self) -> Options:
        """Return the checked options. With no factor nothing can fuse, so gamma is zero."""
        options = super()._options()
        if (factors := self._rows.further) is None:
            return replace(options, n_clusters=None, gamma=0.0)
        if self.n_clusters is not None:
            name = "n_clusters, which counts the clusters of all the factors together,"
            check_integer(name, self.n_clusters, low=factors.shape[1], high=factors.nunique().sum())
        return options

    def _read_columns(self, X: Any, further: Any, *, reset: bool) -> tuple[Data, pd.DataFrame | None]:
        """Return the numeric columns of ``X``, and a frame of its factors or None if it has none."""
        frame = _as_table(X)
        if reset:
            self._given_graphs = _graphs_by_name(self.graphs, frame)
        if frame is None or not self._given_graphs:
            read = super()._read_columns(X, None, reset=reset)
            if reset:
                warn(
                    "X has no factor, so nothing fuses and this is an ordinary GLM. Make factors of columns "
                    "with astype('category'), C(...) in a formula, or graphs={column: 'auto'}."
                )
            return read
        validate_data(self, frame, reset=reset, skip_check_array=True)
        if reset:
            self._names = frame.columns
        frame, graphs = frame.set_axis(self._names, axis=1), self._given_graphs
        if reset and is_table(X):
            # A column that graphs names is meant as a factor, whatever it looks like.
            declared = frame.astype({name: "category" for name in graphs if graphs[name] is not None})
            diagnose(declared, "X")
            warn_of_numbers_as_text(declared, graphs, "X")
        numeric = frame.drop(columns=list(graphs))
        data = read_data(numeric, allow_missing=False) if numeric.shape[1] else no_columns(frame)
        if not isinstance(X, pd.DataFrame | pd.Series):
            names = tuple(name if is_table(X) else f"x{name}" for name in numeric)
            data = replace(data, names=(None, names), is_pandas=False)
        factors = pd.DataFrame({name: as_factor(frame[name]) for name in graphs})
        for factor in () if reset else self._factors:
            if unseen := factors[factor.name][factor.nodes_of(factors) < 0].unique().tolist():
                warn(
                    f"{factor.name!r} has levels that were not fitted, such as {unseen[:3]}. "
                    "They take its mean effect."
                )
        return data, factors

    def _factors_of(self, rows: Rows) -> list[Factor]:
        """Return the factors of ``rows``. By default, slopes have the graph of their factor."""
        columns: Any = rows.further
        graphs = self._given_graphs
        terms = self._fitted_formula.factor_terms if self._fitted_formula else {}
        factors = []
        for name, graph in graphs.items():
            if name not in terms or not (number := terms[name].number):
                factors.append(Factor.of(columns[name], graph))
                continue
            if number in graphs:
                raise ValueError(f"graphs makes a factor of {number}, so write C({number}) in {name}.")
            categories = terms[name].categories.name()
            factor = Factor.of(columns[name], graphs.get(categories) if graph is None else graph)
            # Intercepts that fuse at zero, far from the data, would leave the slopes to soak up their error.
            origin = float(rows.mean(rows.X.values[:, rows.names.index(number)])) * terms[name].has_intercepts
            factors.append(replace(factor, categories=categories, number=number, origin=origin))
        self.origins_ = {factor.name: factor.origin for factor in factors if factor.number}
        return factors

    def _formulate(self, rows: Rows) -> Formulation:
        """Return the problem on ``rows``, whose nodes are the levels of all the factors in turn."""
        kind = check_choice("edge_weights", self.edge_weights, ["adaptive", "size", "uniform"])
        rows = rows.merged()
        self._factors = factors = self._factors_of(rows)
        # Slopes are fitted per root mean square of their numbers, so that those may have any unit.
        units = {factor.name: np.sqrt(rows.mean(factor.values(rows) ** 2))[0] or 1.0 for factor in factors}
        blocks = [
            indicators(factor.nodes_of(rows.further)) * (factor.values(rows) / units[factor.name])
            for factor in factors
        ]
        # With no factor, there is one node on which nothing depends.
        design = hstack(*blocks or [sparse.csr_array((len(rows), 1))])
        parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *(block.shape[1] for block in blocks)]))]
        means = rows.mean(rows.X.values)
        shared, names = with_intercept(rows.X.values - means, rows.names)
        shared *= ~warn_of_dependent_columns(shared, names, rows.strata)

        outcome = Outcome.of(self._loss, rows, hstack(shared, design))
        zeros = np.zeros((design.shape[1], 1))
        information = outcome.curvature(outcome.null)
        regression = Regression(
            outcome.term, design, shared, zeros, outcome.pooled_fit(shared)[0], zeros, zeros
        )
        ridge = (
            _PRIOR_PRECISION * outcome.event_weight or FIRST_RIDGE * information.sum() / rows.n_observations
        )
        first = replace(regression, ridge=zeros + ridge).unfused(zeros)
        regression = replace(regression, first=first.fused, first_shared=first.shared)
        unfused = first.fused[:, 0]
        shares = information @ design**2 / information.sum()
        each = list(zip(factors, parts, strict=True))
        self.graphs_ = {factor.name: factor.graph(kind, shares[part], unfused[part]) for factor, part in each}

        def adopt(labels: Ints, fit: Coefficients, refit: Coefficients) -> None:
            """Set the attributes from the nodes' labels, the coefficients to report, and their refit."""
            self.labels_ = labels[: len(labels) * bool(factors)]
            self.coef_ = fit.shared[1:].copy()
            self.intercept_ = float(fit.shared[0] - means @ self.coef_ - outcome.level(fit.eta))
            self.levels_, self.effects_, self._levels = {}, {}, {}
            for factor, part in each:
                effects, estimates = np.array([fit.fused[part, 0], unfused[part]]) / units[factor.name]
                effects, of_first_level = effects - effects[0], float(effects[0])
                self.intercept_ += of_first_level * (-factor.origin if factor.number else 1)
                if factor.number:
                    self.coef_[rows.names.index(factor.number)] += of_first_level
                weights = shares[part] / (shares[part].sum() or 1.0)
                # The levels that have rows. Their first estimates are shifted to the mean of their effects.
                estimates += weights @ (effects - estimates)
                columns = {"cluster": labels[part], "effect": effects, "unfused": estimates, "share": weights}
                self._levels[factor.name] = table = pd.DataFrame(columns, factor.observed)
                table["cluster"] = table.groupby(["effect", "cluster"]).ngroup()
                table = table.iloc[factor.nodes].set_axis(factor.levels.rename(factor.name))[
                    factor.nodes >= 0
                ]
                self.levels_[factor.name], self.effects_[factor.name] = table["cluster"], table["effect"]

        def cost(labels: Ints) -> float:
            """Return the code length of the levels' labels in nats, summed over the factors."""
            return sum(
                label_cost(labels[part], None if isinstance(factor.links, str) else factor.links)
                for factor, part in each
            )

        levels = [f"{factor.name}[{level}]" for factor in factors for level in factor.observed]
        graph = side_by_side([*self.graphs_.values()] or [Graph(1, [])])
        spec = self._spec_of(regression, ["effect"], levels or ["Intercept"], "levels", graph=graph)
        return Formulation(spec, outcome, first.eta, adopt, cost)

    def _linear_predictor(self, rows: Rows) -> Floats:
        """Return the intercept, plus each row's numeric terms and the effects of its levels."""
        eta = self.intercept_ + rows.X.values @ self.coef_
        for factor in self._factors:
            levels = self._levels[factor.name]
            effects = np.r_[levels["effect"], levels["effect"] @ levels["share"]]
            eta += effects[factor.nodes_of(rows.further)] * factor.values(rows)[:, 0]
        return eta

    def _refit_design(self, rows: Rows) -> RefitDesign:
        """Return the numeric columns, and a column for each cluster of levels but the references."""
        blocks, terms, references = [np.zeros((len(rows), 0))], [], []
        for factor in self._factors:
            levels = self._levels[factor.name]
            others = [
                Term(factor.term_name(part.index), str(factor.name), k, len(part), listed(part.index))
                for k, part in levels.groupby("cluster")
            ]
            references.append(others.pop(levels["cluster"].iloc[0]).name)
            members = memberships(
                factor.nodes_of(rows.further), levels["cluster"].to_numpy(), levels["share"]
            )
            blocks.append(members[:, [term.cluster for term in others]] * factor.values(rows))
            terms += others
        note = f"Effects are differences from the reference: {'; '.join(references)}." * bool(references)
        note += "".join(
            f" In {name}, the number counts from {at:.6g}." for name, at in self.origins_.items() if at
        )
        return RefitDesign.of(hstack(*blocks), terms, *with_intercept(rows.X.values, rows.names), note)

    def _cluster_predictors(self, rows: Rows) -> pd.Series:
        """Return the linear predictor of each cluster of levels, with all other terms at their means."""
        mean = rows.mean(self._linear_predictor(rows))
        predictors: dict[str, Any] = {}
        for factor in self._factors:
            if not factor.number:
                levels = self._levels[factor.name]
                rest = mean - rows.mean(levels["effect"].iloc[factor.nodes_of(rows.further)])
                for _, part in levels.groupby("cluster"):
                    predictors[factor.term_name(part.index)] = rest + part["effect"].iloc[0]
        return pd.Series(predictors or {"all": mean})

    def _levels_to_draw(self) -> dict[Hashable, pd.DataFrame]:
        """Return for each factor the cluster, effect, first estimate and share of each level with rows."""
        self._fitted()
        return {
            factor.name: table if factor.is_chain else table.sort_values(["cluster", "unfused"])
            for factor, table in zip(self._factors, self._levels.values(), strict=True)
        }

    def _members(self) -> pd.DataFrame:
        """Return a frame with the factor, the cluster and the effect of each level."""
        rows = [
            (name, level, cluster, effect)
            for name, clusters in self.levels_.items()
            for (level, cluster), effect in zip(clusters.items(), self.effects_[name], strict=True)
        ]
        return pd.DataFrame(rows, columns=["factor", "level", "cluster", "effect"])


def _as_table(X: Any) -> pd.DataFrame | None:
    """Return ``X`` with a type for each column, or None to leave it to the reader of numbers."""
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


def _graphs_by_name(graphs: Any, frame: pd.DataFrame | None) -> dict[Hashable, Any]:
    """Return each column of ``frame`` that is a factor, in order, with its entry of ``graphs`` or None."""
    if not isinstance(graphs, Mapping | None):
        raise TypeError(f"graphs must be a dict from factors to their graphs, not {type(graphs).__name__}.")
    columns = {} if frame is None else frame
    if len(set(names := list(columns))) < len(names):
        raise ValueError("The columns of X must have distinct names, by which levels_ lists the factors.")
    found = {}
    for key, graph in (graphs or {}).items():
        wrapped = [name for name in names if str(name).startswith((f"C({key})", f"C({key},"))]
        if not (key in names or wrapped or key in range(len(names))):
            raise ValueError(f"graphs names {key!r}, but the columns are {names}.")
        found[key if key in names else wrapped[0] if wrapped else names[key]] = graph
    return {name: found.get(name) for name in names if name in found or is_factor(columns[name])}
