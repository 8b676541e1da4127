"""What the summary of a fit or a path says."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._fitting.user_objective import Refit
from fusionkit._path.path import SolutionPath
from fusionkit._path.policy import premerged_modes
from fusionkit._prox.solution import Solution
from fusionkit._results.adjustments import effect_facts, mirror_notes
from fusionkit._results.linkage import has_splits
from fusionkit._results.saving.plugins import class_name
from fusionkit._results.text import MOST_ROWS, Summary, TextTable
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.data import describe_slices
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut
from fusionkit.selection._record import Selection

_MOST_COLUMNS = 6
_MEMBERS_WIDTH = 44


def format_counts(counts: Iterable[int | None]) -> str:
    """Return sizes as text, as in ``1,200 x 30``."""
    return " x ".join(f"{count:,}" for count in counts)


def format_gap(gap: float) -> str:
    """Return a duality gap as text, or "not known" for NaN."""
    return "not known" if np.isnan(gap) else f"{gap:.3g}"


class Wording(NamedTuple):
    """How a model's report differs from that of its fused unknown."""

    #: Each replaces the fact of its name, or else follows those on the model.
    facts: Mapping[str, str] = {}
    #: In place of the centres.
    tables: Sequence[TextTable] | None = None


def summarise_fit(
    spec: ModelSpec, cut: Cut, centers: Floats, wording: Wording | None = None, refit: Refit | None = None
) -> Summary:
    """Return the report of a fit: what was found and on what evidence, then the model and the solve."""
    model_facts, center_tables = wording or Wording()
    facts = _model_facts(spec, cut.path.problem) | dict(model_facts)
    if (kept := cut.selected_features()) is not None:
        total = spec.layout.shape[cut.path.problem.unit_blocks[-1].mode]
        facts["Features selected"] = f"{kept.sum():,} of {total:,}"
    tables = [
        *(_member_table(spec, cut, mode) for mode in spec.modes),
        *(_center_table(spec, cut, centers) if center_tables is None else center_tables),
        *(_error_tables(spec, cut, refit) if refit else ()),
        *(_runner_up_table(cut.selection) if cut.selection else ()),
    ]
    notes = mirror_notes(spec, cut) + _data_notes(spec) + convergence_notes(cut)
    if any(map(np.any, cut.outliers)):
        notes.insert(
            0, "Outliers lie far from the cluster that they joined. min_cluster_size=1 keeps them apart."
        )
    return _report(spec, cut, tables, facts, notes)


def summarise_grouped_fit(spec: ModelSpec, cut: Cut, centers: Floats, sizes: Ints) -> Summary:
    """Return the report of a ``GroupedFit``, from the fit of the groups and the clusters' ``sizes``."""
    facts = {
        "Data": format_counts([sizes.sum(), spec.values.shape[1]]),
        "Groups of rows": f"{len(spec.values):,}",
        **effect_facts(spec),
    }
    note = "The duality gap is that of all rows, on the graph that the workers built."
    if cut.searched:
        note = "The merges within each group are forced, so no gap is known."
    tables = [_size_table("rows", sizes), *(_member_table(spec, cut, mode) for mode in spec.modes[1:])]
    return _report(spec, cut, tables + _center_table(spec, cut, centers), facts, [note])


def _report(
    spec: ModelSpec, cut: Cut, tables: list[TextTable], facts: dict[str, str], notes: list[str]
) -> Summary:
    """Return a fit's report, which opens with its counts and their evidence and ends with its solve."""
    selection, point = cut.selection, cut.point
    counts = [cut.partition.counts[mode] for mode in spec.modes]
    found = " and ".join(
        f"{count:,} cluster{'s' * (count != 1)} of {spec.slices_of(mode)}"
        for mode, count in zip(spec.modes, counts, strict=True)
    )
    given = "n_clusters" if cut.searched else "gamma"
    finding = f"{found}, at the given {given}. The evidence for what is given is not weighed."
    if selection:
        finding = f"{found}, chosen by {selection.method!r}. {selection.note}"
    facts |= {
        "Gamma": f"{point.gamma:.6g}",
        "Objective": f"{point.objective:.8g}",
        "Duality gap": format_gap(point.gap),
        "Converged": "yes" if point.converged else "NO",
    }
    return Summary.of(f"{spec.title} results", list(facts.items()), tables, notes, finding)


def summarise_path(spec: ModelSpec, path: SolutionPath) -> Summary:
    """Return the report of a path: its model, and the last gammas at which the count of clusters changes."""
    points, counts, splits = path.points, path.counts, has_splits(path)
    facts = _model_facts(spec, path.problem) | {
        "Method": path.method,
        "Gammas": f"{len(points)}, {points[0].gamma:.4g} to {points[-1].gamma:.4g}",
        "Splits": "yes" if splits else "none",
        "Converged": "yes" if all(point.converged for point in points) else "NO",
    }
    rows = [
        [f"{point.gamma:.6g}", format_counts(count), f"{point.objective:.8g}", format_gap(point.gap)]
        for point, count, change in zip(points, counts, np.diff(counts, axis=0, prepend=0), strict=True)
        if change.any()
    ]
    header = ["gamma", "clusters", "objective", "gap"]
    table = TextTable("Where the count last changes", header, rows[-MOST_ROWS:], n_in_all=len(rows))
    notes = _convergence_notes(path, points)
    if splits:
        notes.append("Some clusters split at a larger gamma. linkage() shows only the fusions that last.")
    if counts[-1].max() > 1:
        notes.append("The path ends with several clusters. linkage() joins them at twice the last gamma.")
    return Summary.of(f"{spec.title} path", list(facts.items()), [table], notes + _data_notes(spec))


def _shorten(text: str, width: int) -> str:
    """Return ``text`` on one line of at most ``width`` characters, ending in dots if it was cut."""
    text = " ".join(text.split())
    return text if len(text) <= width else f"{text[: width - 3]}..."


def _model_facts(spec: ModelSpec, problem: Problem) -> dict[str, str]:
    """Return the summary's facts on the data, the effects, the loss, the penalty and the graphs, by name."""
    data = spec.layout.data
    holes = np.isnan(data.values if data.codebook is None else data.codebook.decode(data.values))
    concave = "" if problem.penalty is None else f"{class_name(problem.penalty)} of "
    return {
        "Data": format_counts(holes.shape),
        "Missing cells": f"{holes.sum():,} ({holes.mean():.1%})" if holes.any() else "none",
        "Standardised": "no" if spec.layout.scale is None else "yes",
        **effect_facts(spec),
        "Loss": _shorten(spec.loss_name, 30),
        "Penalty": f"{concave}L{problem.norm:g} norm",
        "Graph edges": " + ".join(f"{len(graph.edges):,}" for graph in problem.graphs if graph),
    }


def convergence_notes(cut: Cut) -> list[str]:
    """Return the notes on what a fit's ``converged`` proves, on a miss, and on weights that were adapted."""
    return _convergence_notes(cut.path, [cut.point]) + cut.is_adapted * [
        "The weights were adapted to the chosen clusters: made heavier inside them and lighter between "
        "them, so that they are the fused ones. The objective and its gap are those of fit.graph."
    ]


def _convergence_notes(path: SolutionPath, points: Sequence[Solution]) -> list[str]:
    """Return the notes on what convergence proves at the last of ``points``, and on how many missed it."""
    tol, point = f"{path.problem.settings.tol:g}", points[-1]
    if point.forced and path.method == "carp":
        basis = "nothing that is checked: CARP takes one pass per gamma, and only approximates the minimiser."
    elif path.problem.penalty is not None:
        basis = (
            f"a first-order residual: reweighting the concave penalty again gains at most {tol} of the "
            "objective. That shows a local solution only. No gap is known."
        )
    elif point.forced:
        basis = (
            f"solves to tol={tol} in which earlier merges are forced. A split would be missed, so no gap "
            "of the full problem is known. An exact path, or a fit with gamma given, checks the merges."
        )
    elif np.isnan(point.gap):
        basis = (
            "a first-order residual: a Newton step on the clusters, or with kinks further splitting, would "
            f"gain at most {tol} of the objective. That shows a stationary point, which is local unless the "
            "objective is convex. No gap is known, as none is for a loss that is not convex, or for an "
            "ArrayLoss or an objective of your own."
        )
    else:
        basis = f"a duality gap of at most {tol} of the objective, which proves it that near its minimum."
    notes = [f"Convergence rests on {basis}"]
    if misses := sum(not each.converged for each in points):
        notes = [
            f"The solver stopped early at {misses} gamma(s): raise max_iter or tol. "
            f"Convergence would rest on {basis}"
        ]
    starts_merged = path.is_pilot or any(not first.partition.is_trivial for first in path.points[:1])
    if point.forced and premerged_modes(path.problem) and starts_merged:
        notes.append(
            "The search for gamma took its first merges from each mode alone, under the squared loss."
        )
    return notes


def _data_notes(spec: ModelSpec) -> list[str]:
    """Return the notes that name the slices left out of the fit, and the columns that its graph ignores."""
    layout = spec.layout
    left_out = [
        layout.data.slices(mode, np.setdiff1d(np.arange(size), layout.kept[mode]))
        for mode, size in enumerate(layout.shape)
        if layout.drops(mode)
    ]
    notes = [f"Left out for want of data or weight: {'; '.join(left_out)}."] if left_out else []
    if (codebook := layout.data.codebook) is not None and spec.features is not None:
        sources = codebook.sources[layout.kept[1]]
        unused = np.setdiff1d(sources, sources[spec.features])
        if unused.size:
            names = describe_slices(unused, 1, 2, codebook.names)
            notes.append(f"The default graph ignores {names}, for want of evidence of further groups.")
    return notes


def _size_table(slices: str, sizes: Ints) -> TextTable:
    """Return a table of the size and share of the largest clusters of the things called ``slices``."""
    largest = np.sort(np.argsort(-sizes, kind="stable")[:MOST_ROWS])
    rows = [
        [str(cluster), f"{sizes[cluster]:,}", f"{sizes[cluster] / sizes.sum():.1%}"] for cluster in largest
    ]
    caption = f"Clusters of {slices}" + ", the largest" * (len(rows) < len(sizes))
    return TextTable(caption, ["cluster", "size", "share"], rows, n_in_all=len(sizes))


def _member_table(spec: ModelSpec, cut: Cut, mode: int) -> TextTable:
    """Return the table of the sizes of a mode's largest clusters, with their outliers and first members."""
    labels, names = np.asarray(cut.labels[mode]), spec.layout.data.names[mode]
    table, rows = _size_table(spec.slices_of(mode), np.bincount(labels)), []
    for row in table.rows:
        is_member = labels == int(row[0])
        members = spec.layout.kept[mode][is_member][:_MEMBERS_WIDTH]
        listed = ", ".join(str(member if names is None else names[member]) for member in members)
        rows.append([*row, f"{np.sum(is_member & cut.outliers[mode]):,}", _shorten(listed, _MEMBERS_WIDTH)])
    return table._replace(header=[*table.header, "outliers", "members"], rows=rows, n_left=1)


def _center_table(spec: ModelSpec, cut: Cut, centers: Floats) -> list[TextTable]:
    """Return a list with the table of the row clusters' centres, or an empty one if it would be large."""
    layout, by_block = spec.layout, 1 in spec.modes
    width = centers.shape[1] if by_block else layout.shape[1]
    if centers.ndim > 2 or 0 not in spec.modes or len(centers) > MOST_ROWS or width > _MOST_COLUMNS:
        return []
    caption = "Centres" + ", row cluster by column cluster" * by_block
    has_scales = layout.effects and layout.effects.modes and not layout.effects._in_loss
    # The columns of a standardised block differ in their units, so a centre in units would say little.
    if by_block and (has_scales or layout.scale is not None):
        # Means of centred columns are zero but for rounding.
        centers, caption = centers.round(12) + 0.0, f"{caption} (standardised)"
    else:
        centers = layout.centers_to_caller(centers, cut.partition)
    names = range(width) if by_block or layout.data.names[1] is None else layout.data.names[1]
    header = [_shorten(str(name), 70 // width - 2) for name in names]
    rows = [[str(cluster), *(f"{value:.4g}" for value in row)] for cluster, row in enumerate(centers)]
    return [TextTable(caption, ["cluster", *header], rows)]


def _error_tables(spec: ModelSpec, cut: Cut, refit: Refit) -> list[TextTable]:
    """Return the tables of the centres' standard errors, unless that is large, and of any shared
    parameters.
    """
    caption = "Standard errors (too small if the same data chose the clusters)"
    tables = [table._replace(caption=caption) for table in _center_table(spec, cut, refit.errors)]
    if shared := refit.shared:
        names = (
            shared.names[0] if shared.is_vector and shared.names[0] is not None else range(shared.values.size)
        )
        figures = zip(names, shared.values.flat, refit.shared_errors.flat, strict=True)
        rows = [[_shorten(str(name), 30), f"{value:.4g}", f"{error:.4g}"] for name, value, error in figures]
        header = ["", "estimate", "std. error"]
        tables.append(
            TextTable("Shared parameters, given the clusters", header, rows[:MOST_ROWS], n_in_all=len(rows))
        )
    return tables


def _runner_up_table(selection: Selection) -> list[TextTable]:
    """Return a list with the table of the chosen counts and the next best, if there are any."""
    rows = [
        [
            format_counts(selection.n_clusters[place]),
            f"{selection.scores[place]:.6g}",
            "runner-up" if rank else "chosen",
        ]
        for rank, place in enumerate([selection.best, *selection.runner_ups])
    ]
    caption = "Other good partitions: ask for one with n_clusters"
    return [TextTable(caption, ["clusters", selection.score_name, ""], rows, n_left=1)] * (len(rows) > 1)
