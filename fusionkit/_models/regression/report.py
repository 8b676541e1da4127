"""The refit on the clusters, as statsmodels' results and as the summary that quotes them."""

from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._fitting.normal_equations import Matrix
from fusionkit._fitting.regression import hstack, indicators
from fusionkit._models.estimator import FusionModel
from fusionkit._models.regression.columns import dependent_columns
from fusionkit._models.regression.outcome import Outcome
from fusionkit._models.regression.rows import Rows
from fusionkit._results.summary import convergence_notes, format_gap
from fusionkit._results.text import Summary, TextTable
from fusionkit._utils.levels import listed
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import ignoring, warn
from fusionkit._utils.types import Floats, Ints, Mask

_MOST_ROWS = 40
#: Rows times squared columns, beyond which a summary would take minutes.
_MOST_SUMMARY_WORK = 2e10


class Term(NamedTuple):
    """A column of the refit: its name, its ``label`` in the summary, and for a fused one, its cluster."""

    name: str
    label: str
    cluster: int = -1
    #: The number of members of that cluster.
    size: int = 0
    #: The levels in that cluster, if it is one of a factor.
    levels: str = ""


class RefitDesign(NamedTuple):
    """The columns of the regression on the clusters, and what a reader of the summary must know of them."""

    matrix: sparse.csr_array
    terms: list[Term]
    note: str

    @classmethod
    def of(
        cls, fused: Matrix, terms: list[Term], shared: Floats, names: list[str], note: str
    ) -> "RefitDesign":
        """Return the design of the fused columns and then the shared ones, with any intercept first."""
        terms = terms + [Term(name, name) for name in names]
        order = np.argsort([term.name != "Intercept" for term in terms], kind="stable")
        return cls(sparse.csr_array(hstack(fused, shared))[:, order], [terms[k] for k in order], note)


@dataclass(frozen=True, eq=False)
class Report:
    """The rows of a refit with their design, from which statsmodels' results and the summary are made."""

    outcome: Outcome
    outcome_name: str
    design: RefitDesign
    #: The model's own predictors of these rows, from which the refit starts.
    eta: Floats
    #: The unit of each row of a panel, and whether each has an intercept in place of the design's.
    units: Ints | None
    absorbs_units: bool
    #: Whether other rows chose the clusters.
    is_honest: bool

    @cached_property
    def _intercept_groups(self) -> Ints | None:
        """The group of each row, if groups have intercepts that are in no column: fixed effects or strata."""
        if self.outcome.rows.survival is not None:
            return self.outcome.rows.strata
        return self.units if self.absorbs_units else None

    @cached_property
    def _reference(self) -> Mask:
        """Which column is the first intercept, if the groups' own intercepts take its place."""
        is_intercept = np.array([term.label == "Intercept" for term in self.design.terms], bool)
        return is_intercept & (is_intercept.cumsum() == 1) & (self._intercept_groups is not None)

    @cached_property
    def _is_kept(self) -> Mask:
        """Which columns are determined neither by earlier ones nor by the absorbed intercepts."""
        n, width = self.design.matrix.shape
        job = f"statsmodels' fit of {n:,} rows and {width:,} columns"
        require_memory(48 * n * width, job, "Fuse more, with a larger gamma or fewer clusters.")
        return ~dependent_columns(self.design.matrix.toarray() * ~self._reference, self._intercept_groups)

    def _fit(self, matrix: Matrix) -> tuple[Floats, Floats]:
        """Return the coefficients of these columns in the refit, and its predictors."""
        width = matrix.shape[1]
        if self._intercept_groups is not None:
            matrix = hstack(matrix, indicators(self._intercept_groups))
        coefficients, eta = self.outcome.fit(matrix, self.eta)
        return coefficients[:width], eta

    @property
    def _default_covariance(self) -> str:
        """Clustered errors for a panel, HC0 for Cox's model with precisions, and else the classical ones."""
        rows = self.outcome.rows
        if self.units is not None and self.units.any():
            return "cluster"
        is_weighted = not rows.has_frequencies and rows.masses is not None
        return "HC0" if rows.survival is not None and is_weighted else "nonrobust"

    def results(self, cov_type: str | None, **options: Any) -> Any:
        """Return statsmodels' results for the refit, with this kind of covariance or the default one."""
        from fusionkit._models.regression.refit import statsmodels_fit  # statsmodels is slow to import

        cov_type = cov_type or self._default_covariance
        is_kept = self._is_kept
        if cov_type == "cluster" and "groups" not in (given := options.get("cov_kwds") or {}):
            if self.units is None:
                raise ValueError("cov_type='cluster' needs groups: pass cov_kwds={'groups': ...}.")
            options["cov_kwds"] = {"groups": self.units} | given
            if self.is_honest:  # a cluster may have few units
                options.setdefault("use_t", True)
            if self._note_on_lone_units:
                warn(self._note_on_lone_units)
        if not is_kept.any():
            raise ValueError("There is nothing to refit: every coefficient is held at zero or absorbed.")
        names = np.array([term.name for term in self.design.terms])
        if left_out := names[~is_kept & ~self._reference].tolist():
            warn(f"The refit leaves out {listed(left_out)}, which other columns determine.")
        design = pd.DataFrame(
            self.design.matrix[:, is_kept].toarray(), self.outcome.rows.index, names[is_kept]
        )
        start, eta = self._fit(design.to_numpy())
        absorbed = self.units if self.absorbs_units else None
        return statsmodels_fit(
            self.outcome, self.outcome_name, design, start, eta, absorbed, cov_type=cov_type, **options
        )

    def prediction(self, rows: Rows, design: RefitDesign, cov_type: str | None) -> Any:
        """Return statsmodels' prediction results for new ``rows``, whose columns are ``design``."""
        from statsmodels.genmod.generalized_linear_model import PredictionResultsMean

        if self.absorbs_units:
            raise ValueError(
                "Fixed effects are absorbed and have no errors, so use predict, or refit for slopes."
            )
        results = self.results(cov_type)
        columns = design.matrix[:, self._is_kept].toarray()
        if self.outcome.rows.survival is not None:
            columns -= self.outcome.rows.mean(results.model.exog)
        eta = rows.offset + columns @ np.asarray(results.params)
        variances = np.vecdot(columns @ np.asarray(results.cov_params()), columns)
        # The delta method, by a central difference over a small share of each standard error.
        mean, steps = self.outcome.mean, (share := 1e-3) * np.sqrt(variances)
        errors = (mean(eta + steps) - mean(eta - steps)) / (2 * share)
        of = partial(
            PredictionResultsMean, df=getattr(results, "df_resid_inference", results.df_resid),
            dist="t" if results.use_t else "norm", row_labels=rows.index,
        )  # fmt: skip
        linear = of(eta, variances, link=SimpleNamespace(inverse=np.asarray))
        return of(mean(eta), errors**2, linpred=linear, link=SimpleNamespace(inverse=mean))

    @property
    def _note_on_lone_units(self) -> str:
        """A warning if a cluster's own coefficients fit one unit, whose residuals then hide their errors."""
        lone = min((term.cluster for term in self.design.terms if term.size == 1), default=None)
        return (
            f"Clustered errors are far too small for a cluster of one unit, such as cluster {lone}. "
            "For its coefficients use another cov_type, such as 'HC1' or 'HAC'."
        ) * (lone is not None)

    def summary(self, model: FusionModel) -> Summary:
        """Return the coefficients and errors of the default results, beside the facts of the fit."""
        n, width = self.design.matrix.shape
        terms = self.design.terms
        is_too_large = width >= n or n * width**2 > _MOST_SUMMARY_WORK
        values, errors = np.full((2, width), np.nan)
        if has_errors := not is_too_large and self._is_kept.any():
            with ignoring(Warning):  # the notes and the dashes say the same
                results = self.results(None)
                values[self._is_kept], errors[self._is_kept] = results.params, results.bse
        elif is_too_large:
            values = self._fit(self.design.matrix)[0]
        table = pd.DataFrame(terms, columns=["name", "term", "cluster", "size", "levels"])
        table["coef"] = [f"{value:.5g}" if np.isfinite(value) else "-" for value in values]
        table["std err"] = [f"{error:.3g}" if error > 0 else "-" for error in errors]
        is_fused = table["size"] > 0
        header = ["cluster", "size", "term", "coef", "std err", "levels"][: 5 + table["levels"].any()]
        parts = {
            "By cluster": table.loc[is_fused, header],
            "Shared": table.loc[~is_fused & ~self._reference, ["term", "coef", "std err"]],
        }
        tables = [
            TextTable(caption, list(part), part[:_MOST_ROWS].astype(str).values, "levels" in part, len(part))
            for caption, part in parts.items()
            if len(part)
        ]
        covariance = self._default_covariance if has_errors else "none"
        names = table["name"][self._reference & is_fused].tolist()
        facts = [
            ("Observations", f"{n:,}"),
            ("Loss", model.result_._spec.loss_name),
            ("Clusters", str(model.n_clusters_)),
            (
                "Errors",
                {"cluster": "clustered on groups", "nonrobust": "classical"}.get(covariance, covariance),
            ),
            ("Gamma", f"{model.gamma_:.6g}"),
            ("Objective", f"{model.objective_:.8g}"),
            ("Duality gap", format_gap(model.gap_)),
            ("Converged", "yes" if model.converged_ else "NO"),
        ]
        notes = [
            "The clusters were chosen on other rows than those refitted here, so the standard errors owe "
            "nothing to their selection."
            if self.is_honest
            else "The coefficients are refitted on the clusters, without fusion. Their standard errors "
            "ignore the selection of the clusters from the same data, so they are too small. To test "
            "differences between clusters, use honest().",
            self.design.note,
            self._note_on_lone_units * (covariance == "cluster"),
            f"The reference is {listed(names)}." * bool(names),
            "There are too many coefficients for a summary to find their errors." * is_too_large,
            *convergence_notes(model.result_._cut),
        ]
        return Summary.of(f"{type(model).__name__} results", facts, tables, [note for note in notes if note])
