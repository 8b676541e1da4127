"""What the regressions share: fitting, predicting and scoring rows, and the refit on the clusters."""

import copy
import re
import sys
import textwrap
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted

from fusionkit._api.docstrings import with_shared_parameters
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.preparation import check_loss_against
from fusionkit._graphs.graph import Graph
from fusionkit._graphs.pipeline import default_graph
from fusionkit._models.estimator import FusionModel
from fusionkit._models.regression.choice import CrossValidation, Fold, RefitBIC, RefitICL, RefitSelector
from fusionkit._models.regression.formula import Formula
from fusionkit._models.regression.formulation import Formulation, FusedDesign, graph_among
from fusionkit._models.regression.linear import Linear
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.report import Report
from fusionkit._models.regression.rows import (
    Rows,
    by_index,
    no_columns,
    read_log_exposure,
    read_new_frame,
    read_numbers_beside,
    read_offset_of_loss,
    read_row_weights,
    read_vector,
)
from fusionkit._models.regression.unfused import Coefficients
from fusionkit._prox.block import Block
from fusionkit._results.text import Summary
from fusionkit._spec.layout import Layout
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_objective import spec_of_objective
from fusionkit._spec.options import read_graph
from fusionkit._utils.data import Data
from fusionkit._utils.estimator_input import read_rows, read_target
from fusionkit._utils.frames import is_table, read_frame
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, FrameLike, Ints, Mask, Seed, TableLike
from fusionkit._utils.validation import check_choice, check_flag, check_number
from fusionkit.losses import BaseLoss, OffsetLoss, Squared
from fusionkit.losses._names import LossLike, resolve_loss

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults


class Splitter(Protocol):
    """A cross-validator of scikit-learn."""

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]: ...


SelectLike: TypeAlias = Literal["auto", "bic", "cv"] | Splitter

_N_FOLDS = 5
_PARAMETERS = {
    "select": """
select : "auto", "bic", "cv" or a scikit-learn splitter, default "auto"
    How the clusters are chosen, by a criterion of their refit. "auto" is BIC, with an estimated
    dispersion, plus the cost of saying who is in which cluster. "cv" is the held-out deviance over five
    folds. ``result_.selection`` has the curve, and its ``plot()`` draws it.""",
    "regression_loss": """
loss : str or Loss, default "squared"
    Any smooth entrywise loss of the outcome and the linear predictor: "bernoulli" (logistic), "poisson",
    "gamma", "huber", a statsmodels family or a plugin. If ``gamma`` is given, the coefficients are the
    minimiser. Otherwise they are refitted on the clusters without fusion.
frequency_weights : bool, default False
    Whether ``sample_weight`` counts repeats of each row. By default weights are precisions, whose common
    factor changes no cluster.""",
    "training_data": """
X : array-like of shape (n, p), optional
    With a formula, a frame of other rows to which to apply it. By default, the formula's own data.
y : array-like of shape (n,), optional
    By default, a formula's left side. pandas objects are matched to a frame ``X`` by their index.""",
    "row_arguments": """
sample_weight : array-like of shape (n,), optional
    Multiplies each row's loss. A row of weight zero is left out.
offset : array-like of shape (n,), optional
    A known term of each row's linear predictor.
exposure : array-like of shape (n,), optional
    Under a log link, a known factor of each row's mean: its log is added to the offset.""",
}


def with_regression_parameters(documented: Any) -> Any:
    """As ``with_shared_parameters``, with the text that only the regressions share."""
    if documented.__doc__:
        documented.__doc__ = re.sub(
            rf"(?m)^( *)\{{({'|'.join(_PARAMETERS)})\}}$",
            lambda line: textwrap.indent(_PARAMETERS[line[2]].lstrip("\n"), line[1]),
            documented.__doc__,
        )
    return with_shared_parameters(documented)


@dataclass(kw_only=True, eq=False, repr=False)
class FusionRegression(RegressorMixin, FusionModel):
    """A regression some of whose coefficients fuse.

    A model says how to set itself up on some rows, how to predict others, and what its fused design is.
    """

    select: SelectLike = "auto"
    loss: LossLike = "squared"
    frequency_weights: bool = False

    #: The argument of ``fit`` and ``predict`` that gives ``Rows.beside``.
    _extra: ClassVar[str] = ""
    #: Whether the model codes a formula's factors itself.
    _keeps_factors: ClassVar[bool] = False
    #: As ``from_formula`` made it, and with the levels and knots of the rows that were fitted.
    _formula: Formula | None = field(default=None, init=False)
    _fitted_formula: Formula | None = field(default=None, init=False)
    _rows: Rows = field(init=False)
    _loss: BaseLoss = field(init=False)
    _outcome: Outcome = field(init=False)
    #: Which of "exposure", "offset" and an offset in the "loss" were part of the fit.
    _known_terms: list[str] = field(init=False)

    # These belong to the rows, so scikit-learn routes them without being asked to.
    __metadata_request__fit: ClassVar = {"sample_weight": True, "offset": True, "exposure": True}
    __metadata_request__predict: ClassVar = {"offset": True, "exposure": True}
    __metadata_request__score: ClassVar = {"sample_weight": True, "offset": True, "exposure": True}

    @abstractmethod
    def _formulate(self, rows: Rows) -> Formulation:
        """The problem on ``rows``, which are all or some of ``_rows``."""

    @abstractmethod
    def _linear_predictor(self, rows: Rows) -> Floats:
        """The fitted predictor of any rows, without their offsets."""

    @abstractmethod
    def _fused_design(self, rows: Rows) -> FusedDesign:
        """The columns, for any rows, of the regression on the clusters."""

    @abstractmethod
    def _members(self) -> pd.DataFrame: ...

    def _units(self, rows: Rows) -> Ints | None:
        """The unit of each row, if the data is a panel."""
        return None

    def _check_held_out_rows(self, purpose: str) -> None:
        """Refuse ``purpose`` if a row that was held out has no cluster."""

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
        caller, of_fit = (
            sys._getframe(1),
            options.keys() & {cls._extra, "sample_weight", "offset", "exposure"},
        )
        arguments = {name: options.pop(name) for name in of_fit}
        model, scope = cls(**options), caller.f_globals | dict(caller.f_locals)
        model._formula = Formula.of(formula, data, scope, arguments, cls._keeps_factors)
        if not model._formula.has_intercept and "fit_intercept" in model.get_params():
            model.set_params(fit_intercept=False)
        return model

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()
        if self._formula is not None:
            clone._formula = self._formula
        return clone

    def _read_columns(self, X: Any, extra: Any, *, reset: bool) -> tuple[Data, pd.DataFrame | None]:
        """The numeric columns, and the groups, locations, covariates or factors that stand beside them."""
        if self._fitted_formula is not None and not X.shape[1]:
            self.n_features_in_, data = 0, no_columns(X)
        else:
            data = read_rows(self, X, reset=reset)
        return data, self._read_beside(extra, data, reset=reset)

    def _read_beside(self, values: Any, data: Data, *, reset: bool) -> pd.DataFrame | None:
        if not reset and (values is None) != (self._rows.beside is None):
            raise ValueError(f"Give {self._extra} to both fit and predict or score, or to none of them.")
        fitted = None if reset else self._rows.beside
        return None if values is None else read_numbers_beside(self._extra, values, data, fitted)

    def _read(self, task: Literal["fit", "predict", "score"], X: Any, y: Any, given: dict[str, Any]) -> Rows:
        """The rows for one of the three methods, from ``X``, ``y`` and its other arguments by name."""
        is_new, names = task != "fit", getattr(self, "feature_names_in_", ())
        in_formula: Floats | float = 0.0
        if is_new:
            check_is_fitted(self, "result_")
        if (formula := self._fitted_formula) is not None:
            frame = read_new_frame(X) if is_new else formula.data
            given = {
                name: formula.argument(name, value, frame, is_new=is_new) for name, value in given.items()
            }
            X, in_formula = formula.design(frame), formula.offset(frame)
            y = None if task == "predict" else formula.outcome(frame, y)
        elif is_new and isinstance(X, pd.Series) and set(X.index) == set(names):
            X = read_new_frame(X[names])
        data, beside = self._read_columns(X, given.get(self._extra), reset=not is_new)
        weights = read_row_weights(given.get("sample_weight"), data)
        offset = read_vector("The formula's offset", in_formula, data)
        if given["offset"] is not None:
            offset = offset + read_vector("offset", given["offset"], data)
        if given["exposure"] is not None:
            offset = offset + read_log_exposure(given["exposure"], data, weights, self._loss)
        known_terms = [name for name in ("exposure", "offset") if given[name] is not None]
        if not is_new:
            self._outcome_name = name if isinstance(name := getattr(y, "name", None), str) and name else "y"
            self._known_terms = known_terms
            if isinstance(self._loss, OffsetLoss) and self._loss.offset is not None:
                offset = offset + read_offset_of_loss(self._loss, data)
                self._loss, self._known_terms = replace(self._loss, offset=None), [*known_terms, "loss"]
        elif self._known_terms and not known_terms:
            _report_rates(self._known_terms[0], task)
        if task == "predict":
            return Rows(data, beside, offset, np.nan * weights, weights)
        y = read_target(self, None if y is None else by_index("y", y, data), data)
        check_loss_against(self._loss, Data(y[:, None], (data.names[0], ("y",))))
        source = None if is_new else np.arange(len(y))
        return Rows(
            data, beside, offset, y, weights, source, check_flag("frequency_weights", self.frequency_weights)
        )

    def _fit_to(self, X: Any, y: Any, **given: Any) -> Self:
        """Fit to the arguments of ``fit``, through the formula if there is one that can read ``X``."""
        self._loss, self._fitted_formula = resolve_loss(self.loss), self._formula if X is None else None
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
        self._rows = rows = self._read("fit", X, y, given)
        self._fit_on(rows, rows)
        return self

    def _read_new(self, X: Any, **given: Any) -> Rows:
        return self._read("predict", X, None, given)

    def _fit_on(self, rows: Rows, refit_rows: Rows) -> None:
        """Choose the clusters on ``rows``, and keep ``refit_rows`` for the refit."""
        options, formulation = self._options(), self._formulate(rows)
        is_chosen = options.gamma is None and options.n_clusters is None
        if not hasattr(self.select, "get_n_splits"):
            check_choice("select, if not a scikit-learn splitter,", self.select, ["auto", "bic", "cv"])
        selector = self._selector(formulation.stand_in or formulation, rows) if is_chosen else None
        fit = self._fit(formulation.spec, selector)
        cut = fit._cut
        refit = formulation.refit(cut.partition, fit._centers)
        # A chosen gamma shrinks too much, so the refit is reported.
        fused = cut.partition.expand(refit.per_unit)
        if self.gamma is not None:
            fused = formulation.reported(cut.point.centroids)
        formulation.adopt(np.asarray(cut.labels[0], np.intp), refit, fused)
        self._refit_rows = (
            refit_rows if refit_rows.weights.all() else refit_rows.take(np.flatnonzero(refit_rows.weights))
        )
        self._is_honest = refit_rows is not rows
        if not self._outcome.is_location and (count := self._outcome.saturated_rows(refit.eta)):
            warn(
                f"Refitted on the clusters, the outcome of {count:,} rows is predicted perfectly, as when "
                "the classes are separable or all counts are zero. Some coefficients then have no finite "
                "estimate, and their sizes mean nothing."
            )

    def _selector(self, formulation: Formulation, rows: Rows) -> RefitSelector | None:
        """What chooses the clusters. None stands for the automatic rule of :func:`cluster`."""
        if self.select in ("auto", "bic"):
            return (RefitICL if self.select == "auto" else RefitBIC)(formulation=formulation)
        self._check_held_out_rows("Cross-validation")
        if isinstance(self.select, str):
            rows = rows.take(np.flatnonzero(rows.weights))
            if len(rows) < 2 * _N_FOLDS:
                raise ValueError(f"select='cv' needs {2 * _N_FOLDS} rows, and there are {len(rows)}.")
            folds = np.argsort(self._shuffled(rows, np.random.default_rng(0))) % _N_FOLDS
            splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(_N_FOLDS)]
        else:
            is_grouped = get_routing_for_object(self.select).consumes("split", ["groups"])
            splits = list(self.select.split(rows.X.values, rows.y, self._units(rows) if is_grouped else None))
        # A splitter counts all the rows that were given, so those of weight zero leave only now.
        parts = [[rows.take(part[rows.weights[part] > 0]) for part in split] for split in splits]
        if not (usable := [self._fold(train, test) for train, test in parts if len(train) and len(test)]):
            raise ValueError("No split of select has rows of positive weight on both of its sides.")
        return CrossValidation(
            formulation=formulation, curves=[fold.curve(self._options()) for fold in usable]
        )

    def _shuffled(self, rows: Rows, random: np.random.Generator) -> Ints:
        """The rows in random order, but unit by unit, so that dealing them out spreads each unit evenly."""
        order, units = random.permutation(len(rows)), self._units(rows)
        return order if units is None else order[np.argsort(units[order], kind="stable")]

    def _fold(self, train: Rows, test: Rows) -> Fold:
        twin = copy.copy(self)
        formulation, outcome = twin._formulate(train), self._outcome.on(test.y, test.weights, test.offset)
        return Fold(
            formulation=formulation.stand_in or formulation,
            held_out_deviance=lambda: outcome.mean_deviance(twin._linear_predictor(test)),
        )

    def _outcome_of(self, rows: Rows, design: Any) -> Outcome:
        self._outcome = Outcome.of(self._loss, rows.y, design, weights=rows.weights, offset=rows.offset)
        return self._outcome

    def _spec_of(
        self,
        objective: Objective,
        layout: Layout,
        *,
        coordinates: Floats | None = None,
        graph: Graph | None = None,
        sparsity: Block | None = None,
        masses: Floats | None = None,
        rows_are: str | None = None,
    ) -> ModelSpec:
        """``layout`` names the nodes and their coefficients. A node stands for ``masses`` rows."""
        if graph is None and coordinates is not None and masses is not None:
            graph = default_graph(coordinates, masses)
        spec = spec_of_objective(
            objective, self._options(), title=type(self).__name__,
            loss_name=type(self._outcome.loss).__name__, layout=layout, coordinates=coordinates, graph=graph,
            sparsity=sparsity,
        )  # fmt: skip
        return replace(spec, sample_weight=masses, rows_are=rows_are)

    def _graph_on(self, rows: Rows) -> tuple[Graph | None, Ints]:
        """The caller's graph among ``rows``, if any, and the node of each row given to ``fit``."""
        assert rows.source is not None
        if self.graph is not None:
            return graph_among(read_graph(self.graph, len(self._rows)), rows.source)
        nodes = np.full(len(self._rows), -1)
        nodes[rows.source] = np.arange(len(rows))
        return None, nodes

    def _shared_beside(self, regression: Linear, refit: Coefficients, fused: Floats) -> Floats:
        """The shared coefficients that go with the reported ``fused`` ones."""
        return refit.shared if self.gamma is None else regression.profile(fused)[0]

    def _predict(self, rows: Rows) -> Floats:
        return self._outcome.mean(rows.offset + self._linear_predictor(rows))

    @with_regression_parameters
    def score(
        self,
        X: TableLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        **further: Any,
    ) -> float:
        """The share of the null deviance that the predictions explain: R^2 under the squared loss.

        Under any other, the null model is one intercept beside the offsets, fitted to these rows.

        Parameters
        ----------
        X, y
            As for :meth:`fit`. With a formula, ``y`` may be None if ``X`` has the outcome.
        {row_arguments}
        **further
            The ``groups``, ``locations`` or ``covariates`` that :meth:`predict` takes.
        """
        if unknown := further.keys() - {self._extra}:
            raise TypeError(f"{type(self).__name__}.score got an unexpected argument {min(unknown)!r}.")
        given = {self._extra: None, "sample_weight": sample_weight, "offset": offset, "exposure": exposure}
        rows = self._read("score", X, y, given | further)
        rows = rows.take(np.flatnonzero(rows.weights))
        if type(self._outcome.loss) is Squared:
            return float(r2_score(rows.y, self._predict(rows), sample_weight=rows.weights))
        return self._outcome.on(rows.y, rows.weights, rows.offset).explained(self._linear_predictor(rows))

    def members(self) -> pd.DataFrame:
        """Who is in which cluster: a frame with a row for each unit, node, column or level."""
        check_is_fitted(self, "result_")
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
            clustered on the ``groups`` if :meth:`fit` was given those, and else classical.
        **options
            Passed to statsmodels' ``fit``, such as ``cov_kwds``, ``use_t`` or ``scale="X2"``. The
            ``groups`` and ``time`` in ``cov_kwds`` belong to the rows given to :meth:`fit`, as ``y`` does.

        Returns
        -------
        GLMResults or GenericLikelihoodModelResults
            The second for a loss that is no GLM family. A fused coefficient is named as ``x[cluster 1]``.
        """
        report = self._report()
        if given := options.get("cov_kwds"):
            of_rows = {
                name: self._of_refit_rows(name, given[name]) for name in given.keys() & {"groups", "time"}
            }
            options["cov_kwds"] = given | of_rows
        return report.results(cov_type, **options)

    def _of_refit_rows(self, name: str, values: Any) -> Any:
        """``values`` less those of rows that have no weight or chose the clusters, if it has those."""
        if len(values) != len(self._rows):
            return by_index(name, values, self._refit_rows.X)
        return np.asarray(by_index(name, values, self._rows.X))[self._refit_rows.source]

    def summary(self) -> Summary:
        """A report of the coefficients and standard errors of :meth:`refit`."""
        return self._report().summary(self)

    def _report(self) -> Report:
        check_is_fitted(self, "result_")
        rows = self._refit_rows
        outcome = self._outcome.on(rows.y, rows.weights, rows.offset)
        design, units = self._fused_design(rows), self._units(rows)
        return Report(
            outcome, self._outcome_name, design, rows.index, units, self._is_honest, rows.has_frequencies
        )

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
        check_is_fitted(self, "result_")
        self._check_held_out_rows("An honest refit")
        rows, is_held = self._rows, self._held_out(held_out, random_state)
        if not (rows.weights[is_held].any() and rows.weights[~is_held].any()):
            raise ValueError("held_out must leave some rows to choose the clusters, and some to refit.")
        twin = copy.copy(self)
        twin._fit_on(replace(rows, weights=rows.weights * ~is_held), rows.take(np.flatnonzero(is_held)))
        return twin

    def _held_out(self, held_out: Any, random_state: Seed) -> Mask:
        if np.ndim(held_out) == 0:
            share = check_number("held_out", held_out, low=0, high=1, open_low=True, open_high=True)
            places = np.argsort(self._shuffled(self._rows, np.random.default_rng(random_state)))
            return np.floor((places + 1) * share) > np.floor(places * share)
        mask = np.asarray(by_index("held_out", held_out, self._rows.X))
        if mask.dtype != bool or mask.shape != (len(self._rows),):
            raise ValueError(
                f"held_out must be a share, or True or False for each of {len(self._rows)} rows."
            )
        return mask


def _report_rates(lacking: str, task: str) -> None:
    """Object to new rows without the offset or exposure of the fit: a scorer would take rates for counts."""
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
