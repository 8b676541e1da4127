"""A regression whose intercepts or slopes differ between latent subgroups."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.regression import Coefficients, Regression
from fusionkit._models.estimator import estimator, set_by_fit
from fusionkit._models.regression.columns import Columns, as_list, chosen_columns, with_intercept
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.serial import Panel
from fusionkit._models.regression.varying import VaryingModel, VaryingRegression
from fusionkit._spec.information import label_cost
from fusionkit._utils.data import Data
from fusionkit._utils.levels import positions_among
from fusionkit._utils.memory import require_memory
from fusionkit._utils.row_arguments import read_groups
from fusionkit._utils.types import Floats, Ints, Mask, TableLike
from fusionkit._utils.validation import check_flag


@estimator
class SubgroupRegression(VaryingModel):
    """Shared coefficients beside intercepts or slopes that fuse into subgroups (Ma and Huang 2017).

    With ``a_i`` the varying columns of row i, ``z_i`` the others and ``g(i)`` its unit, it minimises
    ``sum_i loss(y_i, a_i' u_g(i) + z_i' b) + gamma * sum(w_gh * ||u_g - u_h||)``. A unit is one of the
    ``groups`` given to :meth:`fit`, or else a single row. Full fusion gives OLS, or the GLM. Unless ``gamma``
    is given, the varying columns are scaled to a mean square of 1 for the fit, so that units do not matter.

    Parameters
    ----------
    {strength}
    {regression_select}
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

    coef_: Floats = set_by_fit()
    cluster_coef_: Floats = set_by_fit()
    group_coef_: Floats = set_by_fit()
    intercept_: float = set_by_fit()
    groups_: NDArray[np.generic] = set_by_fit()
    group_labels_: Ints = set_by_fit()
    group_intercepts_: Floats = set_by_fit()

    _further = "groups"
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    @with_shared_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        groups: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        strata: ArrayLike | None = None,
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
        return self._fit_to(X, y, groups, sample_weight, offset, exposure, strata)

    def predict(
        self,
        X: TableLike,
        groups: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
    ) -> Floats:
        """Return the expected outcome, with the coefficients of a row's unit, or else the mean ones."""
        return self._predict(X, groups=groups, offset=offset, exposure=exposure)

    def _read_further(self, values: Any, data: Data, *, reset: bool) -> pd.DataFrame | None:
        """Return a frame with the unit of each row of ``data``, or None if no groups are given."""
        if values is None:
            return None
        if not reset and self._rows.further is None:
            raise ValueError("groups was not given to fit, so it cannot be given to predict.")
        return pd.DataFrame({"unit": read_groups("groups", values, data)})

    @property
    def _fuses_rows(self) -> bool:
        """Whether every unit is a single row, as it is without groups."""
        return self._rows.further is None or self._rows.further["unit"].is_unique

    def _formulate(self, rows: Rows) -> Formulation:
        """Return the problem on ``rows``, whose nodes are their units."""
        varies = self._varying_columns(rows)
        self.groups_ = pd.unique(_unit_names(rows))
        n_units = len(self.groups_)
        if rows.survival is not None and (self._fuses_rows or self.fixed_effects):
            raise ValueError(
                "Under loss='cox', give groups of several rows, since one time says too little of a hazard. "
                "For a baseline in each unit, give them as strata too, in place of fixed_effects."
            )
        require_memory(
            32 * (n_units * varies.sum() ** 2.0 + (~varies).sum() ** 2.0),
            f"SubgroupRegression on {len(varies):,} columns",
            f"They are too many for {len(rows):,} rows: select some, or let ClusteredLasso penalise them.",
        )
        has_intercept = len(varies) > len(rows.names)
        are_rows = n_units == len(rows)
        model = VaryingRegression(
            self,
            rows,
            varies,
            has_intercept,
            centres_varying=self.graph is None,
            fixed_effects=self.fixed_effects,
        )
        regression, outcome, varying = model.regression, model.outcome, model.varying
        if are_rows and outcome.is_location and model.terms == ["Intercept"]:
            regression = _with_sharpened_start(regression, rows.y - rows.offset)
        # The default graph links units that lie close in the predictions of their own estimates.
        coordinates = regression.first @ np.transpose(np.linalg.qr(varying, mode="r"))
        if are_rows and np.ptp(varying, axis=0).any():
            # A lone row has no slopes of its own, but lies on its subgroup's plane with its neighbours.
            both = np.column_stack([varying, outcome.term.points[:, 0] - model.pooled_eta])
            coordinates = both / np.where(both.std(axis=0) > 0, both.std(axis=0), 1)

        def adopt(labels: Ints, fit: Coefficients, refit: Coefficients) -> None:
            """Set the attributes from the nodes' labels, the coefficients to report, and their refit."""
            note = "Each unit has an intercept of its own, which is not shown." * self.fixed_effects
            self._keep_nodes(model, labels, fit, refit, note)
            by_unit, mean = self._table[:-1], self._table[-1]
            self.group_labels_, self.group_coef_ = labels, by_unit[:, varies]
            self.coef_, self.intercept_ = mean[has_intercept:], float(mean[0]) * has_intercept
            if self.fixed_effects:
                self.group_intercepts_ = by_unit[:, 0]

        graph = self._given_graph(self.groups_, pd.unique(_unit_names(self._rows)), "unit")
        nodes, masses = (
            rows if rows.further is None else self.groups_.tolist(),
            rows.masses if are_rows else None,
        )
        spec = self._spec_of(
            regression, model.terms, nodes, "units", masses, coordinates=coordinates, graph=graph
        )
        panel = None if are_rows else Panel(self._nodes(rows), varying, n_units * self.fixed_effects)
        reference = model.pooled_eta if are_rows else model.apart_eta
        return Formulation(spec, outcome, reference, adopt, partial(label_cost, masses=masses), panel)

    def _varying_columns(self, rows: Rows) -> Mask:
        """Return which columns have a coefficient for each unit, with any intercept first."""
        varies = chosen_columns("slopes", as_list(self.slopes), rows.names)
        if check_flag("fixed_effects", self.fixed_effects):
            if rows.further is None or not varies.any():
                raise ValueError("fixed_effects=True needs groups, and slopes to fuse.")
            return np.r_[False, varies]
        if self.fit_intercept:
            varies = np.r_[check_flag("fuse_intercept", self.fuse_intercept), varies]
        if not varies.any():
            raise ValueError("Nothing varies between subgroups: fuse the intercept, or give slopes.")
        return varies

    def _nodes(self, rows: Rows) -> Ints:
        """Return the place of each row's unit in ``groups_``, or -1 if it has none."""
        if rows.further is None and self._rows.further is not None:
            return np.full(len(rows), -1)
        return positions_among(self.groups_, _unit_names(rows))

    def _columns_of(self, rows: Rows) -> tuple[Floats, list[str]]:
        """Return the columns of ``rows``, led by any intercept, and their names."""
        return with_intercept(rows.X.values, rows.names, self.fit_intercept or self.fixed_effects)

    def _members(self) -> pd.DataFrame:
        """Return a frame with the cluster of each unit."""
        units = self._rows.index[self.groups_] if self._rows.further is None else self.groups_
        return pd.DataFrame({"unit": units, "cluster": self.group_labels_})

    def _units(self, rows: Rows) -> Ints | None:
        """Return the number of each row's unit in order of appearance, or None without groups."""
        return None if rows.further is None else pd.factorize(_unit_names(rows))[0]

    def _check_held_out_rows(self, purpose: str) -> None:
        """Raise an error about ``purpose`` if every unit is a single row."""
        if self._fuses_rows:
            raise ValueError(
                f"{purpose} needs groups of several rows. Only its own outcome shows the subgroup of a "
                "lone row, so one that is held out has none."
            )


def _unit_names(rows: Rows) -> NDArray[Any]:
    """Return the name of each row's unit. Without groups, it is the row's place among the fitted ones."""
    return np.asarray(rows.source if rows.further is None else rows.further["unit"])


def _with_sharpened_start(regression: Regression, y: Floats) -> Regression:
    """Return a regression with an intercept per row, started at slopes that gather the residuals into modes.

    The slopes of least squares err by enough to blur the subgroups. So the residuals take steps of mean
    shift, and the slopes are refitted to each step.
    """
    design, slopes = regression.shared, regression.first_shared
    if 0 < 10 * design.shape[1] <= len(y):
        projector = np.linalg.pinv(design - design.mean(axis=0))
        for _ in range(30):
            residuals = y - design @ slopes
            anchors = np.quantile(residuals, (np.arange(100) + 0.5) / 100)
            squares = ((residuals[:, None] - anchors) / (0.3 * anchors.std() or 1.0)) ** 2
            slopes = slopes + projector @ (residuals - softmax(-squares / 2, axis=1) @ anchors)
    return replace(regression, first=(y - design @ slopes)[:, None], first_shared=slopes)
