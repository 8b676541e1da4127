"""What the regressions share: fitting, predicting and scoring rows, and the refit on the clusters."""

import copy
import sys
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import BaseCrossValidator, BaseShuffleSplit
from sklearn.utils.metadata_routing import get_routing_for_object

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.cox import CoxLoss
from fusionkit._fitting.preparation import check_loss_against
from fusionkit._fitting.regression import Regression
from fusionkit._graphs.pipeline import default_graph
from fusionkit._models.estimator import FusionModel, estimator, set_by_fit
from fusionkit._models.regression.formulation import Formulation
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.report import RefitDesign, Report
from fusionkit._models.regression.rows import Rows
from fusionkit._models.regression.survival import concordance, read_survival, survival_curves
from fusionkit._results.text import Summary
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows, read_target
from fusionkit._utils.formula import Formula
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.plugins import call
from fusionkit._utils.reporting import warn
from fusionkit._utils.row_arguments import by_index, read_further_columns, read_new_frame, read_numbers
from fusionkit._utils.types import Floats, FrameLike, Ints, Seed, TableLike
from fusionkit._utils.validation import check_choice, check_flag, check_share, read_weights
from fusionkit.losses import BaseLoss, OffsetLoss, Squared
from fusionkit.losses._names import LossLike, resolve_loss
from fusionkit.losses._offset import cell_offsets
from fusionkit.selection._refits import ByRefits

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults
    from statsmodels.genmod.generalized_linear_model import PredictionResultsMean


SelectLike: TypeAlias = Literal["auto", "bic", "cv"] | BaseCrossValidator | BaseShuffleSplit

_N_FOLDS = 5
_ROW_ARGUMENTS = "sample_weight", "offset", "exposure", "strata"


@estimator
class FusionRegression(RegressorMixin, FusionModel):
    """A regression some of whose coefficients fuse.

    A model says how to set itself up on some rows, how to predict rows, and how to refit on them.
    """

    select: SelectLike = "auto"
    loss: LossLike = "squared"
    frequency_weights: bool = False

    #: The argument of ``fit`` and ``predict`` that gives ``Rows.further``.
    _further: ClassVar[str] = ""
    #: Whether the model codes a formula's factors itself.
    _keeps_factors: ClassVar[bool] = False
    #: As ``from_formula`` made it, and with the levels and knots of the rows that were fitted.
    _formula: Formula | None = field(default=None, init=False)
    _fitted_formula: Formula | None = field(default=None, init=False)
    #: All the rows that were given to ``fit``.
    _rows: Rows = set_by_fit()
    _loss: BaseLoss = set_by_fit()
    _loss_name: str = set_by_fit()

    # These belong to the rows, so scikit-learn routes them without being asked to.
    __metadata_request__fit: ClassVar = dict.fromkeys(_ROW_ARGUMENTS, True)
    __metadata_request__predict: ClassVar = {"offset": True, "exposure": True}
    __metadata_request__score: ClassVar = dict.fromkeys(_ROW_ARGUMENTS, True)

    @abstractmethod
    def _formulate(self, rows: Rows) -> Formulation:
        """Return the objective and the graph for ``rows``: all or some of those given to ``fit``."""

    @abstractmethod
    def _members(self) -> pd.DataFrame:
        """Return a frame with the cluster of each node."""

    @property
    def _fuses_rows(self) -> bool:
        """Whether each node is one row, which says too little about its own coefficients to stand alone."""
        return False

    def _units(self, rows: Rows) -> Ints | None:
        """Return the number of each row's unit if the data is a panel, and else None."""
        return None

    @abstractmethod
    def _linear_predictor(self, rows: Rows) -> Floats:
        """Return the fitted predictor of any rows, without their offsets."""

    @abstractmethod
    def _refit_design(self, rows: Rows) -> RefitDesign:
        """Return the columns, for any rows, of the regression on the clusters."""

    def _cluster_predictors(self, rows: Rows) -> pd.Series:
        """Return each cluster's linear predictor at the means of ``rows``, or raise if they hold no rows."""
        raise ValueError(f"The clusters of {type(self).__name__} hold no rows. Pass the rows that you mean.")

    def _check_held_out_rows(self, purpose: str) -> None:
        """Raise an error about ``purpose`` if a row that is held out would have no cluster."""

    @classmethod
    def from_formula(cls, formula: str, data: FrameLike, **options: Any) -> Self:
        """Make a model of ``data`` as statsmodels does. Call ``fit()`` on it, and ``predict(frame)``.

        ``fit(frame)`` applies the formula to other rows, so the model works in folds and searches.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + C(region) + offset(np.log(n))"``, in patsy's language. A dot stands for all
            other columns. A row with a missing value is an error, and never dropped. A formula runs Python,
            so it must come from someone you trust.
        data : DataFrame or dict of columns
        **options
            The estimator's parameters, and any further argument of its ``fit``, which may name columns.

        Returns
        -------
        estimator
            Not yet fitted.
        """
        caller = sys._getframe(1)
        arguments = {name: options.pop(name) for name in options.keys() & {cls._further, *_ROW_ARGUMENTS}}
        model = cls(**options)
        scope = caller.f_globals | dict(caller.f_locals)
        model._formula = Formula.of(formula, data, scope, arguments, cls._keeps_factors)
        if not model._formula.has_intercept and "fit_intercept" in model.get_params():
            model.set_params(fit_intercept=False)
        return model

    def __sklearn_clone__(self) -> Self:
        """Return an unfitted copy with the same parameters and the same formula."""
        clone = super().__sklearn_clone__()
        if self._formula is not None:
            clone._formula = self._formula
        return clone

    @with_shared_parameters
    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Fit to ``X`` and ``y``, and return the estimator.

        Parameters
        ----------
        {training_data}
        {row_arguments}
        """
        return self._fit_to(X, y, None, sample_weight, offset, exposure, strata)

    def predict(
        self, X: TableLike, *, offset: ArrayLike | None = None, exposure: ArrayLike | None = None
    ) -> Floats:
        """Return the expected outcome of each row of ``X``, or under ``loss="cox"`` its hazard ratio."""
        return self._predict(X, offset=offset, exposure=exposure)

    def _predict(self, X: Any, **given: Any) -> Floats:
        """Return the expected outcome of each row of ``X``, with the other arguments of ``predict``."""
        rows = self._read("predict", X, None, given)
        return self._outcome.mean(rows.offset + self._linear_predictor(rows))

    def _read_columns(self, X: Any, further: Any, *, reset: bool) -> tuple[Data, pd.DataFrame | None]:
        """Return the numeric columns, and any groups, locations, covariates or factors of the same rows."""
        if self._fitted_formula is not None and not X.shape[1]:
            self.n_features_in_, data = 0, no_columns(X)
        else:
            data = read_rows(self, X, reset=reset)
        return data, self._read_further(further, data, reset=reset)

    def _read_further(self, values: Any, data: Data, *, reset: bool) -> pd.DataFrame | None:
        """Return the locations or covariates of the rows of ``data``, if the model has any."""
        fitted = None if reset else self._rows.further
        if not reset and (values is None) != (fitted is None):
            raise ValueError(f"Give {self._further} to both fit and predict or score, or to none of them.")
        return None if values is None else read_further_columns(self._further, values, data, fitted)

    def _read(self, task: Literal["fit", "predict", "score"], X: Any, y: Any, given: dict[str, Any]) -> Rows:
        """Return the rows for one of the three methods, from ``X``, ``y`` and its other arguments by name."""
        is_new = task != "fit"
        names = getattr(self, "feature_names_in_", ())
        offsets: dict[str, Any] = {}
        allowed = self._further, *(("offset", "exposure") if task == "predict" else _ROW_ARGUMENTS)
        if unknown := given.keys() - allowed:
            raise TypeError(f"{type(self).__name__} got an unexpected argument {min(unknown)!r}.")
        if is_new:
            self._fitted()
        if (formula := self._fitted_formula) is not None:
            frame = read_new_frame(X) if is_new else formula.data
            given = {name: formula.argument(name, given.get(name), frame, is_new=is_new) for name in allowed}
            X, offsets["The formula's offset"] = formula.design(frame), formula.offset(frame)
            y = None if task == "predict" else formula.outcome(frame, y)
        elif is_new and isinstance(X, pd.Series) and set(X.index) == set(names):
            X = read_new_frame(X[names])
        data, further = self._read_columns(X, given.get(self._further), reset=not is_new)
        given = {name: value for name, value in given.items() if value is not None}
        n = len(data.values)
        weights = by_index("sample_weight", given.get("sample_weight", 1.0), data)
        weights = read_weights("sample_weight", weights, n, allow_zero=True)
        offsets["offset"] = given.get("offset", 0.0)
        offset = sum((read_numbers(*pair, data).values for pair in offsets.items()), np.zeros(n))
        if "exposure" in given:
            offset += _log_exposure(given["exposure"], data, weights, self._loss)
        known_terms: list[str] = [name for name in ("exposure", "offset") if name in given]
        if not is_new:
            self._outcome_name = name if isinstance(name := getattr(y, "name", None), str) and name else "y"
            # Which of "exposure", "offset" and an offset in the "loss" were part of the fit.
            self._known_terms = known_terms
            if isinstance(self._loss, OffsetLoss) and self._loss.offset is not None:
                offset += _offset_of_loss(self._loss, data)
                self._loss = replace(self._loss, offset=None)
                self._known_terms.append("loss")
        elif self._known_terms and not known_terms:
            _report_rates(self._known_terms[0], task)
        survival = None
        if task == "predict":
            y = np.full(n, np.nan)
        elif self._loss_name == "Cox":
            y, survival = read_survival(y, given.get("strata"), data)
        elif "strata" in given or (formula and "Surv(" in formula.text):
            raise ValueError(f"Survival times and strata are for loss='cox', but the loss is {self.loss!r}.")
        else:
            y = read_target(self, None if y is None else by_index("y", y, data), data)
            check_loss_against(self._loss, Data(y[:, None], (data.names[0], ("y",))))
        source = np.full(n, -1) if is_new else np.arange(n)
        has_frequencies = check_flag("frequency_weights", self.frequency_weights)
        return Rows(data, further, offset, y, weights, np.ones(n), source, has_frequencies, survival)

    def _fit_to(self, X: Any, y: Any, *given: Any) -> Self:
        """Fit, through the formula if there is one that can read ``X``, and return the estimator.

        ``given`` are the model's ``_further`` argument of ``fit``, and then the ``_ROW_ARGUMENTS``.
        """
        is_cox = isinstance(self.loss, str) and self.loss == "cox"
        self._loss = resolve_loss("poisson" if is_cox else self.loss)
        self._loss_name = "Cox" if is_cox else type(self._loss).__name__
        self._fitted_formula = self._formula if X is None else None
        if self._formula is None:
            if X is None:
                raise TypeError(
                    "X must be an array or a data frame, unless the model was made by from_formula."
                )
        elif is_table(X) and self._formula.can_read(frame := read_frame(X)):
            self._fitted_formula = replace(self._formula, data=frame)
        elif X is not None:
            warn(
                f"X lacks the columns of the formula {self._formula.text!r}, which is therefore not used: "
                "every column of X is a regressor. Pass a data frame like that given to from_formula."
            )
        self._rows = self._read("fit", X, y, dict(zip((self._further, *_ROW_ARGUMENTS), given, strict=True)))
        rows = self._rows.take(self._rows.source)
        return self._fit_on(rows, rows)

    def _options(self) -> Options:
        """Return the checked options, with a least cluster size of 1 where nodes may stand alone."""
        options = super()._options()
        # A unit, column or level has rows of its own, so one that stands alone is no outlier.
        is_default = self.gamma is self.n_clusters is self.min_cluster_size is None
        return replace(options, min_cluster_size=1) if is_default and not self._fuses_rows else options

    def _set_up(self, rows: Rows) -> Formulation:
        """Return the ``Formulation`` of ``rows``: their objective, its graph, and how to read a fit of it.

        Unless gamma is given, its pilot path is that of a least-squares approximation, which is cheaper.
        """
        formulation = self._formulate(rows)
        return formulation.with_quadratic_pilot(self._fuses_rows) if self.gamma is None else formulation

    def _fit_on(self, rows: Rows, refit_rows: Rows) -> Self:
        """Choose the clusters on ``rows``, keep ``refit_rows`` for the refit, and return the estimator."""
        if not hasattr(self.select, "get_n_splits"):
            check_choice("select, if not a scikit-learn splitter,", self.select, ["auto", "bic", "cv"])
        options, formulation = self._options(), self._set_up(rows)
        is_chosen = options.gamma is options.n_clusters is None
        fit = self._fit(formulation.spec, self._selector(formulation, rows) if is_chosen else None)
        refit = formulation.regression.profile(fit._cut.partition.expand(fit._centers))
        # A chosen gamma shrinks too much, so the refit is reported.
        reported = refit if self.gamma is None else formulation.regression.profile(fit._cut.point.centroids)
        formulation.adopt(np.asarray(fit._cut.labels[0], np.intp), reported, refit)
        self._outcome: Outcome = formulation.outcome.on(refit_rows)
        self._is_honest = refit_rows is not rows
        if count := formulation.outcome.n_perfect_rows(refit.eta):
            warn(
                f"Refitted on the clusters, the outcome of {count:,} rows is predicted perfectly, as when "
                "the classes are separable or all counts are zero. Some coefficients then have no finite "
                "estimate, and their sizes mean nothing."
            )
        return self

    def _selector(self, formulation: Formulation, rows: Rows) -> ByRefits | None:
        """Return what chooses the number of clusters. None stands for the rule of :func:`cluster`."""
        least_size = self._options().min_cluster_size
        names = {"auto": ("icl", "ICL"), "bic": ("bic", "BIC")}.get(str(self.select))
        folds = [] if names else [self._held_out_deviance(*split) for split in self._splits(rows)]

        @cache
        def score(count: int) -> list[float]:
            """Return the BIC of the cut into ``count`` clusters, or its held-out deviance in each fold."""
            # Where each row has a label of its own, the labels are part of the likelihood.
            pays_for_labels = self.select == "auto" or self._fuses_rows
            by_fold = [deviance(count, least_size) for deviance in folds]
            return by_fold or [formulation.bic(*formulation.cut(count, least_size), pays_for_labels)]

        name, score_name = names or ("cv", "held-out deviance")
        return ByRefits(
            _name=name, _score_name=score_name, score=score, offers_every_count=not self._fuses_rows
        )

    def _splits(self, rows: Rows) -> list[tuple[Rows, Rows]]:
        """Return the training rows and the test rows of each fold that ``select`` makes of ``rows``."""
        self._check_held_out_rows("Cross-validation")
        if isinstance(self.select, str):
            if len(rows) < 2 * _N_FOLDS:
                raise ValueError(f"select='cv' needs {2 * _N_FOLDS} rows, and there are {len(rows)}.")
            folds = self._places_in_shuffle(rows, 0) % _N_FOLDS
            return [(rows.take(folds != k), rows.take(folds == k)) for k in range(_N_FOLDS)]
        # A splitter counts all the rows that were given, also those of weight zero.
        given, is_grouped = self._rows, get_routing_for_object(self.select).consumes("split", ["groups"])
        splits = self.select.split(given.X.values, given.y, self._units(given) if is_grouped else None)
        parts = [[rows.take(np.isin(rows.source, part)) for part in split] for split in splits]
        if not (usable := [(train, test) for train, test in parts if len(train) and len(test)]):
            raise ValueError("No split of select has rows of positive weight on both of its sides.")
        return usable

    def _places_in_shuffle(self, rows: Rows, seed: Seed) -> Ints:
        """Return each row's place in a random order that keeps units together, for even random splits."""
        order = np.random.default_rng(seed).permutation(len(rows))
        units = self._units(rows)
        return np.argsort(order if units is None else order[np.argsort(units[order], kind="stable")])

    def _held_out_deviance(self, train: Rows, test: Rows) -> Callable[[int, int | None], float]:
        """Return a function that gives the mean deviance of ``test`` under a cut of ``train``'s own tree."""
        twin = copy.copy(self)
        formulation = twin._set_up(train)
        outcome = formulation.outcome.on(test)

        def deviance(count: int, least_size: int | None) -> float:
            """Return the test rows' deviance per unit of weight, under the cut into ``count`` clusters."""
            partition, averages = formulation.cut(count, least_size)
            refit = formulation.candidate(partition, averages)
            formulation.adopt(np.asarray(partition.labels[0]), refit, refit)
            return outcome.deviance(twin._linear_predictor(test)) / test.weights.sum()

        return deviance

    def _spec_of(
        self,
        regression: Regression,
        terms: Iterable[str],
        nodes: Rows | Iterable[Hashable],
        rows_are: str | None = None,
        masses: Floats | None = None,
        **links: Any,
    ) -> ModelSpec:
        """Return the model that fuses the nodes of ``regression``, each of ``masses`` observations.

        ``terms`` name its columns. ``nodes`` name its rows, or are some of the rows given to ``fit``, and the
        others are then empty in the results. ``links`` are further arguments of ``spec_of_objective``.
        """
        first = regression.first
        if isinstance(nodes, Rows):
            values = np.full((len(self._rows), first.shape[1]), np.nan)
            values[nodes.source], masses = first, nodes.masses
            data = Data(values, (self._rows.X.names[0], tuple(terms)))
            layout = Layout(data, (nodes.source, np.arange(first.shape[1])))
        else:
            layout = Layout.whole(Data(first, (tuple(nodes), tuple(terms))))
        if masses is not None and links["graph"] is None:
            links["graph"] = default_graph(links["coordinates"], masses)
        spec = spec_of_objective(
            regression,
            self._options(),
            title=type(self).__name__,
            loss_name=self._loss_name,
            layout=layout,
            **links,
        )
        return replace(spec, sample_weight=masses, rows_are=rows_are)

    @with_shared_parameters
    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        **further: Any,
    ) -> float:
        """Return the share of the null deviance that the predictions explain: R^2 under the squared loss.

        Under any other, the null model is one intercept beside the offsets, fitted to these rows. Under
        ``loss="cox"`` the score is Harrell's concordance, over the pairs within each stratum.

        Parameters
        ----------
        X, y
            As for :meth:`fit`. With a formula, ``y`` may be None if ``X`` has the outcome.
        {row_arguments}
        **further
            The ``groups``, ``locations`` or ``covariates`` that :meth:`predict` takes.
        """
        given = {"sample_weight": sample_weight, "offset": offset, "exposure": exposure, "strata": strata}
        rows = self._read("score", X, y, given | further)
        rows = rows.take(rows.weights > 0)
        eta = self._linear_predictor(rows)
        if rows.survival is not None:
            return concordance(rows, rows.offset + eta)
        if type(self._outcome.loss) is Squared:
            return float(r2_score(rows.y, rows.offset + eta, sample_weight=rows.weights))
        return self._outcome.on(rows).explained(eta)

    def members(self) -> pd.DataFrame:
        """Return a frame with a row for each unit, node, column or level, which gives its cluster."""
        self._fitted()
        return self._members()

    def refit(self, cov_type: str | None = None, **options: Any) -> "LikelihoodModelResults":
        """Fit the regression on the clusters, without fusion, by statsmodels.

        Its standard errors take the clusters as known, and so are too small if the same rows chose them:
        see :meth:`honest`. Weights enter as ``var_weights``, as in R's ``glm``, or as ``freq_weights`` if
        they are frequencies.

        Parameters
        ----------
        cov_type : str, optional
            As in statsmodels: "nonrobust", "HC0", "cluster", "HAC" and others. By default errors are
            clustered on the ``groups`` if :meth:`fit` was given those, "HC0" for Cox's model with weights
            that are no frequencies, and else classical.
        **options
            Passed to statsmodels' ``fit``, such as ``cov_kwds``, ``use_t`` or ``scale="X2"``. The
            ``groups`` and ``time`` in ``cov_kwds`` belong to the rows given to :meth:`fit`, as ``y`` does.

        Returns
        -------
        statsmodels results
            Those of ``GLM``, ``PHReg`` or ``QuantReg``, or else of a generic likelihood model. A cluster of
            levels is named by them, as ``town[d, e]``, and any other fused coefficient as ``x[cluster 1]``.
        """
        report = self._report()
        rows = self._outcome.rows
        given = dict(options.get("cov_kwds") or {})
        for name in given.keys() & {"groups", "time"}:
            # Rows that have no weight, or that chose the clusters, may or may not be among them.
            is_whole = len(given[name]) == len(self._rows)
            values = by_index(name, given[name], (self._rows if is_whole else rows).X)
            given[name] = np.asarray(values)[rows.source] if is_whole else values
            options["cov_kwds"] = given
        return report.results(cov_type, **options)

    def get_prediction(
        self, X: TableLike, *, cov_type: str | None = None, **arguments: Any
    ) -> "PredictionResultsMean":
        """Return statsmodels' prediction results for the rows of ``X``: means, errors and intervals.

        They are those of :meth:`refit`, so they take the clusters as known unless the model is from
        :meth:`honest`. Under ``loss="cox"`` they are hazard ratios, against the mean of the fitted rows.

        Parameters
        ----------
        X : array-like of shape (m, p)
            Rows with the caller's own columns, as for :meth:`predict`.
        cov_type : str, optional
            As for :meth:`refit`.
        **arguments
            The other arguments of :meth:`predict`, such as ``exposure`` or ``groups``.

        Returns
        -------
        statsmodels.genmod.generalized_linear_model.PredictionResultsMean
            Its ``summary_frame(alpha=0.05)`` has a row for each of ``X``.
        """
        rows = self._read("predict", X, None, arguments)
        return self._report().prediction(rows, self._refit_design(rows), cov_type)

    def survival_curves(self, X: TableLike | None = None, **arguments: Any) -> pd.DataFrame:
        """Return the chance to survive each event time under ``loss="cox"``, for each cluster or each row.

        Parameters
        ----------
        X : array-like of shape (m, p), optional
            The rows whose curves are wanted. By default there is a curve for each cluster, with all other
            terms at their means over the fitted rows.
        **arguments
            The other arguments of :meth:`predict`.

        Returns
        -------
        DataFrame
            A column for each curve, indexed by time, or by stratum and time. Draw it with
            ``.plot(drawstyle="steps-post")``.
        """
        self._fitted()
        rows, loss = self._outcome.rows, self._outcome.term
        if not isinstance(loss, CoxLoss):
            raise ValueError("Survival curves need a model that was fitted with loss='cox'.")
        if X is None:
            predictors = self._cluster_predictors(rows) + rows.mean(rows.offset)
        else:
            new = self._read("predict", X, None, arguments)
            predictors = pd.Series(new.offset + self._linear_predictor(new), new.index)
        return survival_curves(loss, rows, self._linear_predictor(rows), predictors)

    def summary(self) -> Summary:
        """Return a report of the coefficients and standard errors of :meth:`refit`."""
        return self._report().summary(self)

    def _report(self) -> Report:
        """Return the refit's rows and design, from which its results and the summary are made."""
        self._fitted()
        rows = self._outcome.rows
        return Report(
            self._outcome, self._outcome_name, self._refit_design(rows), self._linear_predictor(rows),
            self._units(rows), getattr(self, "fixed_effects", False), self._is_honest,
        )  # fmt: skip

    def honest(self, held_out: float | ArrayLike = 0.5, *, random_state: Seed = 0) -> Self:
        """Choose the clusters again on some of the fitted rows, and keep the others for the refit.

        The intervals and tests of the result's :meth:`refit` and :meth:`summary` then owe nothing to the
        selection, provided that the errors of the two parts are independent. They are about the clusters
        in its :meth:`members`, which may differ from this model's.

        Parameters
        ----------
        held_out : float or boolean array-like of shape (n,), default 0.5
            The share of the rows to keep for the refit, drawn at random within each unit; or those rows,
            such as the later years of a panel.
        random_state : int, numpy.random.Generator or None, default 0

        Returns
        -------
        estimator
            A new one. Its attributes and predictions are those of the rows that chose the clusters.
        """
        self._fitted()
        self._check_held_out_rows("An honest refit")
        rows = self._rows
        if np.ndim(held_out) == 0:
            share = check_share("held_out", held_out)
            places = self._places_in_shuffle(rows, random_state)
            is_held = np.floor((places + 1) * share) > np.floor(places * share)
        else:
            is_held = np.asarray(by_index("held_out", held_out, rows.X))
        if is_held.dtype != bool or is_held.shape != (len(rows),):
            raise ValueError(f"held_out must be a share, or True or False for each of {len(rows)} rows.")
        if not (rows.weights[is_held].any() and rows.weights[~is_held].any()):
            raise ValueError("held_out must leave some rows to choose the clusters, and some to refit.")
        return copy.copy(self)._fit_on(rows.take(~is_held), rows.take(is_held))


def no_columns(frame: pd.DataFrame) -> Data:
    """Return the rows of ``frame`` with no column, for a model that has no numeric one."""
    return Data(np.zeros((len(frame), 0)), (frame.index, frame.columns[:0]), is_pandas=True)


def _log_exposure(exposure: Any, X: Data, weights: Floats, loss: BaseLoss) -> Floats:
    """Return the log of each row's exposure, or 0 for a row of weight zero."""
    probe = np.array([-1.0, 0.5, 2.0])
    if not np.allclose(call(loss, "inverse_link", probe), np.exp(probe)):
        raise ValueError(
            f"exposure needs a loss with a log link, such as 'poisson' or 'gamma', not {loss!r}. "
            "Give offset= for a term of the linear predictor, or sample_weight= for numbers of trials."
        )
    exposure = np.where(weights > 0, read_numbers("exposure", exposure, X).values, 1.0)
    if (bad := np.flatnonzero(exposure <= 0)).size:
        raise ValueError(
            f"exposure must be positive, but is {exposure[bad[0]]:g} at {X.slices(0, bad)}. A row "
            "with no exposure says nothing about a rate: drop it."
        )
    return np.log(exposure)


def _offset_of_loss(loss: OffsetLoss, X: Data) -> Floats:
    """Return the offset that ``loss`` holds, for each row of ``X``."""
    if loss._index is not None and len(values := np.ravel(np.asarray(loss.offset))) == len(loss._index):
        return read_numbers("offset", pd.Series(values, loss._index), X).values
    return np.asarray(cell_offsets(loss, (len(X.values), 1)))[:, 0]


def _report_rates(lacking: str, task: str) -> None:
    """Warn, or in ``score`` raise, that new rows lack the fit's offset or exposure, and so give rates."""
    in_folds = "In folds and pipelines, give from_formula the name of its column"
    if task == "score" and lacking != "loss":
        raise ValueError(
            f"The model was fitted with an {lacking}, so score needs that of these rows. {in_folds}, or call "
            "sklearn.set_config(enable_metadata_routing=True)."
        )
    term = "offset that the loss holds" if lacking == "loss" else f"{lacking} that the model was fitted with"
    warn(
        f"These are predictions of rates, without the {term}. Pass that of these rows, or "
        f"{'exposure=1' if lacking == 'exposure' else 'offset=0'} if rates are meant. {in_folds}."
    )
