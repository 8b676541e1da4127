"""A regression whose intercepts or slopes differ between latent subgroups."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from fusionkit._models.regression.base import FusionRegression, with_regression_parameters
from fusionkit._models.regression.columns import (
    Columns,
    chosen_columns,
    split_names,
    with_intercept,
    without_aliases,
)
from fusionkit._models.regression.dispersion import Dispersion
from fusionkit._models.regression.formulation import (
    Formulation,
    FusedDesign,
    by_cluster,
    graph_among,
    layout_of,
    memberships,
    with_copies_alike,
)
from fusionkit._models.regression.linear import Centring, UnitRegression
from fusionkit._models.regression.outcome import pooled_fit
from fusionkit._models.regression.rows import Rows, by_index
from fusionkit._models.regression.serial import Panel
from fusionkit._models.regression.unfused import Coefficients, unit_design
from fusionkit._prox.partition import sum_by_label
from fusionkit._spec.information import label_cost
from fusionkit._spec.options import read_graph
from fusionkit._utils.data import Data
from fusionkit._utils.identifiers import positions_among
from fusionkit._utils.memory import require_memory
from fusionkit._utils.types import Floats, Ints, Mask, TableLike
from fusionkit._utils.validation import check_flag

_SHARPENING_ROUNDS = 30
_ANCHORS = 100


@with_regression_parameters
@dataclass(kw_only=True, eq=False, repr=False)
class SubgroupRegression(FusionRegression):
    """Shared coefficients beside intercepts or slopes that fuse into subgroups (Ma and Huang 2017).

    With ``a_i`` the varying columns of row i, ``z_i`` the others and ``g(i)`` its unit, it minimises
    ``sum_i loss(y_i, a_i' u_g(i) + z_i' b) + gamma * sum(w_gh * ||u_g - u_h||)``. A unit is one of the
    ``groups`` given to :meth:`fit`, or else a single row. Full fusion gives OLS, or the GLM.

    Parameters
    ----------
    {strength}
    {select}
    slopes : list of int or str, or "all", optional
        The columns whose slopes vary. One row cannot determine its own slopes, so give ``groups`` too.
    fuse_intercept : bool, default True
        Whether the intercept varies, or is shared.
    fixed_effects : bool, default False
        Whether each of the ``groups`` has an intercept of its own, which bears no penalty. Only the
        ``slopes`` then fuse.
    fit_intercept : bool, default True
    {regression_loss}
    graph : Graph or matrix of weights, optional
        On the units, in the order of ``groups_``. By default, that of their separate estimates; the
        intercepts that fuse are then those at the means of the columns.
    {model_solving}

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        The cluster of each row.
    coef_ : ndarray of shape (p,)
        One slope per column. For a varying one it is the mean over the rows.
    intercept_ : float
        Likewise.
    cluster_coef_ : ndarray of shape (n_clusters, varying terms)
        Refitted, with the intercept first if it varies.
    groups_, group_labels_, group_coef_ : ndarray
        The units in order of first appearance, and the cluster and the varying coefficients of each.
    group_intercepts_ : ndarray of shape (units,)
        Only with ``fixed_effects``. ``intercept_`` is their mean over the rows.
    {model_fitted}

    References
    ----------
    - Ma and Huang (2017). A concave pairwise fusion approach to subgroup analysis.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> x = np.random.default_rng(0).normal(size=(60, 1))
    >>> model = fk.SubgroupRegression(2).fit(x, 3 * x[:, 0] + np.tile([0, 10], 30))
    >>> model.coef_.round(3).tolist(), np.ptp(model.cluster_coef_).round(3).item()
    ([3.0], 10.0)
    """

    slopes: Columns = None
    fuse_intercept: bool = True
    fixed_effects: bool = False
    fit_intercept: bool = True

    coef_: Floats = field(init=False)
    cluster_coef_: Floats = field(init=False)
    group_coef_: Floats = field(init=False)
    intercept_: float = field(init=False)
    groups_: NDArray[np.generic] = field(init=False)
    group_labels_: Ints = field(init=False)
    group_intercepts_: Floats = field(init=False)

    _extra = "groups"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    @with_regression_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        groups: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Self:
        """Fit to ``X`` and ``y``.

        Parameters
        ----------
        {training_data}
        groups : array-like of shape (n,), optional
            The unit of each row, as in panel data. Give each unit's rows in the order of time: the choice of
            gamma then allows for errors that last from row to row.
        {row_arguments}
        """
        return self._fit_to(
            X, y, groups=groups, sample_weight=sample_weight, offset=offset, exposure=exposure
        )

    def predict(
        self,
        X: TableLike,
        groups: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """The expected outcome. A row of a fitted unit has its coefficients, and any other the mean ones."""
        return self._predict(self._read_new(X, groups=groups, offset=offset, exposure=exposure))

    def _read_beside(self, values: Any, data: Data, *, reset: bool) -> pd.DataFrame | None:
        if values is None:
            return None
        if not reset and self._rows.beside is None:
            raise ValueError("groups was not given to fit, so it cannot be given to predict.")
        groups = np.asarray(by_index("groups", values, data))
        if groups.shape != (n := len(data.values),):
            raise ValueError(f"groups must have one entry per row of X ({n}), not shape {groups.shape}.")
        if (holes := np.flatnonzero(pd.isna(groups))).size:
            raise ValueError(f"groups is missing for {data.slices(0, holes)}.")
        return pd.DataFrame({"unit": groups})

    def _formulate(self, rows: Rows) -> Formulation:
        given, (rows, places) = rows, rows.condensed(merge=rows.beside is not None)
        design, names = with_intercept(rows.X.values, rows.names, self.fit_intercept or self.fixed_effects)
        self._varies = varies = self._varying_columns(rows)
        units, self.groups_ = pd.factorize(_ids(rows))
        n_units, masses = len(self.groups_), np.bincount(units, rows.weights)
        require_memory(
            32.0 * (n_units * varies.sum() ** 2.0 + (~varies).sum() ** 2.0),
            f"SubgroupRegression on {len(names):,} columns",
            f"They are too many for {len(rows):,} rows: select some, or let ClusteredLasso penalise them.",
        )
        if self.fixed_effects:
            frame: Centring | _Within = _Within(design, varies, units, rows.weights)
            spreads = np.linalg.norm(design - design.mean(axis=0), axis=0)
            within = without_aliases(frame.centred[:, 1:], names[1:], varies[1:], spreads[1:])
            whole = sparse.hstack([unit_design(design[:, :1], units, n_units), within], format="csr")
            is_own = np.r_[np.zeros(n_units, bool), varies[1:]]
        else:
            frame = Centring.of(
                design, varies, has_intercept=self.fit_intercept, keeps_penalty=self.graph is not None,
                weights=rows.weights,
            )  # fmt: skip
            whole, is_own = without_aliases(frame.centred, names, varies), varies
        outcome = self._outcome_of(rows, whole)
        pooled = pooled_fit(outcome, whole, n_units if self.fixed_effects else self.fit_intercept)
        varying, first = frame.centred[:, varies], np.tile(pooled.shared[is_own], (n_units, 1))
        regression = UnitRegression(
            outcome, whole[:, ~is_own], pooled.shared[~is_own], first, varying, units, np.zeros((1, 1))
        ).apart()
        fuses_rows = n_units == len(rows)
        if fuses_rows and outcome.is_location and varying.shape[1] == 1 and (varying == 1).all():
            y = rows.y - rows.offset
            shared = _sharpened(y, regression.shared, regression.first_shared)
            regression = replace(
                regression, first=(y - regression.shared @ shared)[:, None], first_shared=shared
            )
        if fuses_rows:
            regression = with_copies_alike(regression, rows)
            dispersion = Dispersion(outcome, pooled.eta, given, places)
        else:
            panel = Panel(units, varying, self.fixed_effects)
            dispersion = Dispersion(outcome, regression.profile(regression.first)[1], given, places, panel)

        def adopt(labels: Ints, refit: Coefficients, fused: Floats) -> None:
            by_unit, self._refit_shared = frame.undo(refit.per_unit[labels], refit.shared)
            self.cluster_coef_ = by_unit[np.unique(labels, return_index=True)[1]]
            self.group_coef_, shared = frame.undo(fused, self._shared_beside(regression, refit, fused))
            self.group_labels_, self._masses = labels, masses
            self.labels_ = np.r_[labels, -1][self._nodes(given)]
            if self.fixed_effects:
                self.group_intercepts_ = shared[:n_units]
                shared = np.r_[np.average(shared[:n_units], weights=masses), shared[n_units:]]
            self._typical = np.empty(len(names))
            self._typical[varies], self._typical[~varies] = masses @ self.group_coef_ / masses.sum(), shared
            self.coef_ = self._typical[len(names) - len(rows.names) :]
            self.intercept_ = float(self._typical[0]) if len(names) > len(rows.names) else 0.0

        graph, everyone = None, pd.unique(_ids(self._rows))
        if self.graph is not None:
            graph = graph_among(
                read_graph(self.graph, len(everyone), "unit"), positions_among(everyone, self.groups_)
            )[0]
        terms = split_names(names, varies)[0]
        if rows.beside is None:
            layout = layout_of(regression.first, None, terms, places)
        else:
            layout = layout_of(regression.first, tuple(self.groups_.tolist()), terms)
        coordinates = _places(varying, units, regression.first, outcome.points - pooled.eta)
        repeats = rows.repeats(given.n_observations) if fuses_rows else None
        return Formulation(
            spec=self._spec_of(
                regression, layout, coordinates=coordinates, graph=graph, masses=repeats, rows_are="units"
            ),
            regression=regression,
            outcome=outcome,
            dispersion=dispersion,
            adopt=adopt,
            label_cost=partial(label_cost, masses=repeats),
            fuses_rows=fuses_rows,
        )

    def _varying_columns(self, rows: Rows) -> Mask:
        varies = chosen_columns("slopes", self.slopes, rows.names)
        if check_flag("fixed_effects", self.fixed_effects):
            if rows.beside is None or not varies.any():
                raise ValueError("fixed_effects=True needs groups, and slopes to fuse.")
            return np.r_[False, varies]
        if self.fit_intercept:
            varies = np.r_[check_flag("fuse_intercept", self.fuse_intercept), varies]
        if not varies.any():
            raise ValueError("Nothing varies between subgroups: fuse the intercept, or give slopes.")
        return varies

    def _nodes(self, rows: Rows) -> Ints:
        """The fitted unit of each row, or -1."""
        if rows.beside is None and (rows.source is None or self._rows.beside is not None):
            return np.full(len(rows), -1)
        return positions_among(self.groups_, _ids(rows))

    def _design(self, rows: Rows) -> tuple[Floats, list[str]]:
        return with_intercept(rows.X.values, rows.names, len(self._varies) > len(rows.names))

    def _linear_predictor(self, rows: Rows) -> Floats:
        design, units = self._design(rows)[0], self._nodes(rows)
        coefficients, known = np.tile(self._typical, (len(design), 1)), units >= 0
        coefficients[np.ix_(known, self._varies)] = self.group_coef_[units[known]]
        if self.fixed_effects:
            coefficients[known, 0] = self.group_intercepts_[units[known]]
        return np.einsum("ik,ik->i", design, coefficients)

    def _fused_design(self, rows: Rows) -> FusedDesign:
        (design, names), is_shared, labels = self._design(rows), ~self._varies, self.group_labels_
        members = memberships(self._nodes(rows), labels, self._masses)
        fused = by_cluster(
            members, design[:, self._varies], split_names(names, self._varies)[0], np.bincount(labels)
        )
        is_shared[0] &= not self.fixed_effects
        shared = self._refit_shared[len(labels) * self.fixed_effects :]
        return FusedDesign(
            *fused,
            design[:, is_shared],
            split_names(names, is_shared)[0],
            np.r_[self.cluster_coef_.ravel(), shared],
            absorbed=self._units(rows) if self.fixed_effects else None,
            note="Each unit has an intercept of its own, which is not shown." * self.fixed_effects,
        )

    def _members(self) -> pd.DataFrame:
        units = self._rows.index[self.groups_] if self._rows.beside is None else self.groups_
        return pd.DataFrame({"unit": units, "cluster": self.group_labels_})

    def _units(self, rows: Rows) -> Ints | None:
        return None if rows.beside is None else pd.factorize(_ids(rows))[0]

    def _check_held_out_rows(self, purpose: str) -> None:
        if self._rows.beside is None or self._rows.beside["unit"].is_unique:
            raise ValueError(
                f"{purpose} needs groups of several rows. Only its own outcome shows the subgroup of a "
                "lone row, so one that is held out has none."
            )


def _ids(rows: Rows) -> NDArray[Any]:
    """The name of each row's unit. Without groups, a row is its own."""
    return np.asarray(rows.source if rows.beside is None else rows.beside["unit"])


class _Within:
    """Columns less their means in each unit. The units' own intercepts take those up, under any loss."""

    def __init__(self, design: Floats, varies: Mask, units: Ints, weights: Floats) -> None:
        masses = np.bincount(units, weights)
        self._means, self._varies = (
            sum_by_label(weights[:, None] * design, units, len(masses)) / masses[:, None],
            varies,
        )
        self.centred = design - self._means[units]

    def undo(self, fused: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """The coefficients of the given columns, from each unit's. ``shared`` starts with the intercepts."""
        intercepts, slopes = np.split(shared, [len(self._means)])
        shifts = (
            np.einsum("uk,uk->u", self._means[:, self._varies], fused)
            + self._means[:, ~self._varies][:, 1:] @ slopes
        )
        return fused, np.r_[intercepts - shifts, slopes]


def _sharpened(y: Floats, design: Floats, slopes: Floats) -> Floats:
    """Slopes that gather the residuals into modes. Those of OLS err by enough to blur the subgroups."""
    if not 0 < 10 * design.shape[1] <= len(y):
        return slopes
    projector = np.linalg.pinv(design - design.mean(axis=0))
    for _ in range(_SHARPENING_ROUNDS):
        residuals = y - design @ slopes
        anchors = np.quantile(residuals, (np.arange(_ANCHORS) + 0.5) / _ANCHORS)
        squares = ((residuals[:, None] - anchors) / (0.3 * anchors.std() or 1.0)) ** 2
        kernel = np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
        slopes = slopes + projector @ (residuals - kernel @ anchors / kernel.sum(axis=1))
    return slopes


def _places(varying: Floats, units: Ints, estimates: Floats, residuals: Floats) -> Floats:
    """Points for the default graph, as far apart as the units' predictions are."""
    if len(estimates) == len(units) and np.ptp(varying, axis=0).any():
        # A lone row has no slopes of its own, but lies on its subgroup's plane with its neighbours.
        both = np.column_stack([varying, residuals])
        return both / np.where(both.std(axis=0) > 0, both.std(axis=0), 1)
    return estimates @ np.transpose(np.linalg.qr(varying, mode="r"))
