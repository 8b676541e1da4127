"""What the summary of a fit or a path says."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._path.path import SolutionPath
from fusionkit._path.policy import is_premerged
from fusionkit._prox.solution import Solution
from fusionkit._results.adjustments import effect_facts, mirror_notes
from fusionkit._results.linkage import has_splits
from fusionkit._results.text import Summary, TextTable
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.data import describe_slices
from fusionkit._utils.types import Floats, Ints
from fusionkit.selection._cut import Cut
from fusionkit.selection._record import Selection

_MOST_ROWS = 12
_MOST_COLUMNS = 6
_MEMBERS_WIDTH = 44


def format_counts(counts: Iterable[int | None]) -> str:
    """Sizes as in ``1,200 x 30``."""
    return " x ".join(f"{count:,}" for count in counts)


class Wording(NamedTuple):
    """How a model's report differs from that of its fused unknown."""

    #: Each replaces the fact of its name, or else follows those on the model.
    facts: Mapping[str, str] = {}
    #: In place of the centres.
    tables: Sequence[TextTable] | None = None


def summarise_fit(spec: ModelSpec, cut: Cut, centers: Floats, wording: Wording | None = None) -> Summary:
    """The report of ``Fit.summary``."""
    own_facts, own_tables = wording or Wording()
    selection, point = cut.selection, cut.point
    chosen_by = selection.method if selection else "n_clusters" if cut.searched else "the caller"
    facts = [
        *{**dict(_model_facts(spec, cut.path.problem)), **own_facts}.items(),
        ("Clusters", format_counts(cut.partition.counts[mode] for mode in spec.modes)),
        ("Gamma", f"{point.gamma:.6g}"),
        ("Chosen by", chosen_by),
        ("Objective", f"{point.objective:.8g}"),
        ("Duality gap", format_gap(point.gap)),
        ("Converged", "yes" if point.converged else "NO"),
    ]
    if (kept := cut.selected_features()) is not None:
        total = spec.layout.shape[cut.path.problem.unit_blocks[-1].mode]
        facts.append(("Features selected", f"{kept.sum():,} of {total:,}"))
    tables = [
        *(_cluster_table(spec, cut, mode) for mode in spec.modes),
        *(_center_table(spec, cut, centers) if own_tables is None else own_tables),
        *_runner_up_table(selection),
    ]
    notes = convergence_notes(cut)
    if selection and selection.note:
        notes.append(selection.note)
    if any(outliers is not None and outliers.any() for outliers in cut.outliers):
        notes.append(
            "Outliers lie far from the cluster that they joined. min_cluster_size=1 keeps them apart."
        )
    notes += mirror_notes(spec, cut)
    return Summary.of(f"{spec.title} results", facts, tables, [*notes, *_data_notes(spec)])


def summarise_grouped_fit(
    spec: ModelSpec, cut: Cut, centers: Floats, sizes: Ints, objective: float, gap: float, converged: bool
) -> Summary:
    """The report of ``GroupedFit.summary``, from the fit of the groups and the ``sizes`` of the clusters."""
    selection, (n_groups, width) = cut.selection, spec.values.shape
    facts = [
        ("Data", format_counts([sizes.sum(), width])),
        ("Groups of rows", f"{n_groups:,}"),
        ("Clusters", f"{len(sizes):,}"),
        ("Gamma", f"{cut.point.gamma:.6g}"),
        ("Chosen by", selection.method if selection else "n_clusters" if cut.searched else "the caller"),
        ("Objective", f"{objective:.8g}"),
        ("Duality gap", format_gap(gap)),
        ("Converged", "yes" if converged else "NO"),
    ]
    largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_ROWS])
    rows = [
        [str(cluster), f"{sizes[cluster]:,}", f"{sizes[cluster] / sizes.sum():.1%}"] for cluster in largest
    ]
    shown = f" (the largest {len(rows)} of {len(sizes):,})" if len(rows) < len(sizes) else ""
    tables = [TextTable(f"Clusters of rows{shown}", ["cluster", "size", "share"], rows)]
    notes = ["The duality gap is that of all rows, on the graph that the workers built."]
    if cut.searched:
        notes = ["The merges within each group are forced, so no gap is known. Give gamma to have one."]
    notes += [selection.note] if selection and selection.note else []
    return Summary.of(f"{spec.title} results", facts, [*tables, *_center_table(spec, cut, centers)], notes)


def summarise_path(spec: ModelSpec, path: SolutionPath) -> Summary:
    """The report of ``Path.summary``."""
    points, counts, splits = path.points, path.counts, has_splits(path)
    facts = [
        *_model_facts(spec, path.problem),
        ("Method", path.method),
        ("Gammas", str(len(points))),
        ("First gamma", f"{points[0].gamma:.6g}"),
        ("Last gamma", f"{points[-1].gamma:.6g}"),
        ("Splits", "yes" if splits else "none"),
        ("Converged", "yes" if all(point.converged for point in points) else "NO"),
    ]
    changes = np.flatnonzero(np.r_[True, np.diff(counts, axis=0).any(axis=1)])
    rows = [
        [
            f"{points[i].gamma:.6g}",
            format_counts(counts[i]),
            f"{points[i].objective:.8g}",
            format_gap(points[i].gap),
        ]
        for i in changes[-_MOST_ROWS:]
    ]
    shown = f" (the last {len(rows)} of {len(changes)})" if len(rows) < len(changes) else ""
    table = TextTable(f"Where the count changes{shown}", ["gamma", "clusters", "objective", "gap"], rows)
    notes = _convergence_notes(path, points[-1], points)
    if splits:
        notes.append("Some clusters split at a larger gamma. linkage() shows only the fusions that last.")
    if counts[-1].max() > 1:
        notes.append("The path ends with several clusters. linkage() joins them at twice the last gamma.")
    return Summary.of(f"{spec.title} path", facts, [table], [*notes, *_data_notes(spec)])


def format_gap(gap: float) -> str:
    """A duality gap, which may be NaN."""
    return "not known" if math.isnan(gap) else f"{gap:.3g}"


def _shorten(text: str, width: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= width else f"{text[: width - 3]}..."


def _model_facts(spec: ModelSpec, problem: Problem) -> list[tuple[str, str]]:
    data = spec.layout.data
    holes = np.isnan(data.values if data.codebook is None else data.codebook.decode(data.values))
    penalty = problem.penalty  # after loading, it may only stand for the one that was saved
    concave = "" if penalty is None else f"{getattr(penalty, 'saved_as', type(penalty).__name__)} of "
    return [
        ("Data", format_counts(holes.shape)),
        ("Missing cells", f"{holes.sum():,} ({holes.mean():.1%})" if holes.any() else "none"),
        ("Standardised", "no" if spec.layout.scale is None else "yes"),
        *effect_facts(spec),
        ("Loss", _shorten(spec.loss_name, 30)),
        ("Penalty", f"{concave}L{problem.norm:g} norm"),
        ("Graph edges", " + ".join(f"{len(graph.edges):,}" for graph in problem.graphs if graph is not None)),
    ]


def convergence_notes(cut: Cut) -> list[str]:
    """What a fit's ``converged`` rests on, and where it was missed."""
    notes = _convergence_notes(cut.path, cut.point, (cut.point,))
    if cut.is_adapted:
        notes.append(
            "The weights were adapted to the chosen clusters: made heavier inside them and lighter between "
            "them, so that they are the fused ones. The objective and its gap are those of fit.graph."
        )
    return notes


def _convergence_notes(path: SolutionPath, point: Solution, points: tuple[Solution, ...]) -> list[str]:
    tol = f"{path.problem.settings.tol:g}"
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
    elif math.isnan(point.gap):
        step = "a Newton step on the clusters, or with kinks further splitting, would gain"
        basis = (
            f"a first-order residual: {step} at most {tol} of the objective. That shows a stationary point, "
            "which is local unless the objective is convex. No gap is known, as none is for a loss that is "
            "not convex, or for an ArrayLoss or an objective of your own."
        )
    else:
        basis = f"a duality gap of at most {tol} of the objective, which proves it that near its minimum."
    notes = [f"Convergence rests on {basis}"]
    starts_merged = path.is_pilot or any(not first.partition.is_trivial for first in path.points[:1])
    if point.forced and is_premerged(path.problem) and starts_merged:
        notes.append(
            "On an array of this size, a search for gamma takes its first merges from each mode alone."
        )
    if misses := {point.gamma for point in points if not point.converged}:
        notes.append(f"The solver stopped early at {len(misses)} gamma(s). Raise max_iter or tol.")
    return notes


def _data_notes(spec: ModelSpec) -> list[str]:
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


def _cluster_table(spec: ModelSpec, cut: Cut, mode: int) -> TextTable:
    layout, labels, outliers = spec.layout, np.asarray(cut.labels[mode]), cut.outliers[mode]
    names = layout.data.names[mode]
    sizes = np.bincount(labels)
    n_outliers = np.bincount(labels[outliers], minlength=len(sizes))
    rows = []
    for cluster in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_ROWS]):
        members = layout.kept[mode][labels == cluster][:_MEMBERS_WIDTH]
        listed = ", ".join(str(member if names is None else names[member]) for member in members)
        numbers = [str(cluster), f"{sizes[cluster]:,}", f"{sizes[cluster] / len(labels):.1%}"]
        rows.append([*numbers, f"{n_outliers[cluster]:,}", _shorten(listed, _MEMBERS_WIDTH)])
    shown = f" (the largest {len(rows)} of {len(sizes):,})" if len(rows) < len(sizes) else ""
    caption = f"Clusters of {spec.slices_of(mode)}{shown}"
    return TextTable(caption, ["cluster", "size", "share", "outliers", "members"], rows, n_left=1)


def _center_table(spec: ModelSpec, cut: Cut, centers: Floats) -> list[TextTable]:
    shape = centers.shape
    if len(shape) != 2 or 0 not in spec.modes or shape[0] > _MOST_ROWS or shape[1] > _MOST_COLUMNS:
        return []
    # The columns of a standardised block differ in their units, so a centre in units would say little.
    effects = spec.layout.effects
    has_scales = effects is not None and bool(effects.modes) and not effects._in_loss
    standardised = has_scales or (1 in spec.modes and spec.layout.scale is not None)
    centers = centers if standardised else spec.layout.centers_to_caller(centers, cut.partition)
    if standardised:  # means of centred columns are zero but for rounding
        centers = centers.round(12) + 0.0
    names = None if 1 in spec.modes else spec.layout.data.names[1]
    header = [
        _shorten(str(name), 70 // centers.shape[1] - 2)
        for name in (range(centers.shape[1]) if names is None else names)
    ]
    rows = [[str(cluster), *(f"{value:.4g}" for value in row)] for cluster, row in enumerate(centers)]
    caption = "Centres, row cluster by column cluster" if 1 in spec.modes else "Centres"
    caption += " (standardised)" * standardised
    return [TextTable(caption, ["cluster", *header], rows)] if centers.shape[1] <= _MOST_COLUMNS else []


def _runner_up_table(selection: Selection | None) -> list[TextTable]:
    if selection is None or not selection.runner_ups:
        return []
    rows = [
        [
            format_counts(selection.n_clusters[place]),
            f"{selection.gammas[place]:.6g}",
            f"{selection.scores[place]:.4g}",
            "chosen" if place == selection.best else "runner-up",
        ]
        for place in (selection.best, *selection.runner_ups)
    ]
    caption = "Other good partitions: get one with fit.path.at(n_clusters=...)"
    return [TextTable(caption, ["clusters", "gamma", selection.score_name, ""], rows, n_left=1)]
