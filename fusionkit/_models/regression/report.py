"""The refit on the clusters, as statsmodels' results and as the summary that quotes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fusionkit._models.estimator import FusionModel
from fusionkit._models.regression.columns import dependent_columns, listed
from fusionkit._models.regression.formulation import FusedDesign
from fusionkit._models.regression.outcome import Outcome
from fusionkit._prox.partition import sum_by_label
from fusionkit._results.summary import convergence_notes, format_gap
from fusionkit._results.text import Summary, TextTable
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import ignoring, warn
from fusionkit._utils.types import Floats, Ints, Mask

_MOST_ROWS = 40
#: Rows times squared columns, beyond which a summary would take minutes.
_MOST_SUMMARY_WORK = 2e10
_DESIGN_COPIES = 6


@dataclass(frozen=True, eq=False)
class Report:
    """The rows of a refit, and their fused design."""

    outcome: Outcome
    outcome_name: str
    design: FusedDesign
    index: pd.Index
    units: Ints | None
    #: Whether other rows chose the clusters.
    is_honest: bool
    has_frequencies: bool

    @property
    def _names(self) -> list[str]:
        return [term.name for term in self.design.fused_terms] + self.design.shared_names

    @cached_property
    def _order(self) -> Ints:
        """An intercept comes first, as in statsmodels."""
        return np.argsort([name != "Intercept" for name in self._names], kind="stable")

    @cached_property
    def _matrix(self) -> Floats:
        shape = len(self.index), len(self._names)
        require_memory(
            8.0 * _DESIGN_COPIES * shape[0] * shape[1],
            f"statsmodels' fit of {shape[0]:,} rows and {shape[1]:,} columns",
            "Fuse more, with a larger gamma or fewer clusters.",
        )
        return np.hstack([self.design.fused.toarray(), self.design.shared])[:, self._order]

    @cached_property
    def _is_kept(self) -> Mask:
        """The columns of ``_matrix`` that neither earlier ones nor the absorbed intercepts determine."""
        matrix, units = self._matrix, self.design.absorbed
        norms = np.linalg.norm(matrix - matrix.mean(axis=0) * (units is not None), axis=0)
        if units is not None:
            sizes = np.bincount(units)
            matrix = matrix - (sum_by_label(matrix, units, len(sizes)) / sizes[:, None])[units]
        return ~dependent_columns(matrix, norms)

    @property
    def _default_covariance(self) -> str:
        return "cluster" if self.units is not None and self.units.any() else "nonrobust"

    def results(self, cov_type: str | None, **options: Any) -> Any:
        """statsmodels' results."""
        from fusionkit._models.regression.refit import statsmodels_fit  # statsmodels takes a second to import

        cov_type, names = cov_type or self._default_covariance, np.array(self._names)[self._order]
        if cov_type == "cluster" and "groups" not in (given := options.get("cov_kwds") or {}):
            if self.units is None:
                raise ValueError("cov_type='cluster' needs groups: pass cov_kwds={'groups': ...}.")
            options["cov_kwds"] = {"groups": self.units} | given
            if self.is_honest:  # a cluster may have few units
                options.setdefault("use_t", True)
            if self._lone_clusters:
                warn(self._lone_clusters)
        if not self._is_kept.any():
            raise ValueError("There is nothing to refit: every coefficient is held at zero or absorbed.")
        if not self._is_kept.all():
            warn(f"The refit leaves out {listed(names[~self._is_kept])}, which other columns determine.")
        design = pd.DataFrame(self._matrix[:, self._is_kept], self.index, names[self._is_kept])
        start = self.design.coefficients[self._order]
        if not self._is_kept.all():
            start = np.linalg.lstsq(design, self._matrix @ start, rcond=None)[0]
        return statsmodels_fit(
            self.outcome,
            self.outcome_name,
            design,
            start,
            self.design.absorbed,
            self.has_frequencies,
            cov_type=cov_type,
            **options,
        )

    @property
    def _lone_clusters(self) -> str:
        """A cluster's own coefficients fit its one unit, whose residuals then hide their errors."""
        lone = sorted({term.cluster for term in self.design.fused_terms if term.size == 1})
        return (
            f"Clustered errors are far too small for a cluster of one unit, such as cluster {lone[0]}. "
            "For its coefficients use another cov_type, such as 'HC1' or 'HAC'."
            if lone
            else ""
        )

    def summary(self, model: FusionModel) -> Summary:
        """The coefficients and errors of the default results, beside the facts of the fit."""
        terms, n = self.design.fused_terms, len(self.index)
        values, errors = self.design.coefficients, np.full(len(self._names), np.nan)
        has_errors = 0 < len(values) < n and n * len(values) ** 2 <= _MOST_SUMMARY_WORK and any(self._is_kept)
        if has_errors:
            with ignoring(Warning):  # the notes and the dashes say the same
                results, kept = self.results(None), self._order[self._is_kept]
                values = errors.copy()
                values[kept], errors[kept] = results.params, results.bse
        elif self.is_honest:
            values = errors
        is_clustered = has_errors and self._default_covariance == "cluster"
        numbers = [
            [f"{value:.5g}" if np.isfinite(value) else "-", f"{error:.3g}" if error > 0 else "-"]
            for value, error in zip(values, errors, strict=True)
        ]
        keys = [[str(term.cluster), f"{term.size:,}", term.term] for term in terms]
        rows = [
            [*key, *pair] for key, pair in zip([*keys, *zip(self.design.shared_names)], numbers, strict=True)
        ]
        tables = [
            TextTable(
                caption + f" (the first {_MOST_ROWS} of {len(part):,})" * (len(part) > _MOST_ROWS),
                [*header, "coef", "std err"],
                part[:_MOST_ROWS],
            )
            for caption, header, part in [
                ("By cluster", ["cluster", "size", "term"], rows[: len(terms)]),
                ("Shared", ["term"], rows[len(terms) :]),
            ]
            if part
        ]
        facts = [
            ("Observations", f"{n:,}"),
            ("Loss", type(self.outcome.loss).__name__),
            ("Clusters", str(model.n_clusters_)),
            ("Errors", "clustered on groups" if is_clustered else "classical" if has_errors else "none"),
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
            self._lone_clusters * is_clustered,
            "There are too many coefficients for a summary to find their errors."
            * (len(values) > 0 and not has_errors),
            *convergence_notes(model.result_._cut),
        ]
        return Summary.of(f"{type(model).__name__} results", facts, tables, [note for note in notes if note])
