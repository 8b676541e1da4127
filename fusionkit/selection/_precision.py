"""Choose the clusters of a likelihood's parameters by the precisions of their estimates."""

from dataclasses import replace

import numpy as np

from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.newton import MOST_STEPS
from fusionkit._fitting.objective import Objective
from fusionkit._fitting.scales import typical, typical_difference
from fusionkit._fitting.stationarity import estimated_curvature
from fusionkit._prox.block import unfold
from fusionkit._prox.settings import Settings
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.mixture import uncertain_label_cost
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats
from fusionkit.selection._criteria import ModelBIC
from fusionkit.selection._cut import Cut

#: An estimate with less than this share of the typical precision is taken to be left open by the data.
_LEAST_PRECISION = 1e-4


def unfused_estimates(objective: Objective) -> Floats:
    """Return the minimiser of ``objective`` alone, or its start if that fits as well as the truth would.

    An estimate that runs off without end, as the log of a zero count does, is brought back to the range of
    the others in its column.
    """
    start, alone = objective.start(), minimize(objective, (), Settings(max_iter=MOST_STEPS))
    if objective.value(start) - alone.objective <= start.size / 2:
        return start
    estimates = alone.centroids
    precisions = estimated_curvature(objective, estimates, typical_difference(estimates, ()))
    known = np.where(precisions >= _LEAST_PRECISION * precisions.mean(axis=0), estimates, np.nan)
    clipped = np.fmin(np.fmax(estimates, np.fmin.reduce(known)), np.fmax.reduce(known))
    return clipped if np.isfinite(objective.value(clipped)) else estimates


def weighed_by_precision(spec: ModelSpec, max_clusters: int) -> tuple[ModelSpec, ModelBIC]:
    """Return the model of one clustered mode with a path that heeds precisions, and the BIC of a mixture.

    The model's values are estimates, and its objective a negative log-likelihood. On the path that gives the
    candidates, a link's weight is divided by ``d^2 + v``, for the distance ``d`` between its estimates
    and the sum ``v`` of their variances. Two slices then fuse at a gamma that grows with the evidence that
    they differ.
    """
    problem, estimates, objective = spec.problem, spec.values, spec.problem.objective
    block, *sparsity = problem.unit_blocks
    spread = typical_difference(estimates, [block])
    precisions = unfold(estimated_curvature(objective, estimates, spread), block.mode)
    precisions = np.maximum(precisions, _LEAST_PRECISION * typical(precisions, 1.0))
    lengths, variances = block.lengths(estimates), np.sum(1 / precisions, axis=1)[block.edges].sum(axis=1)
    graph, squares = spec.given_graphs[block.mode], lengths**2 + variances
    # A graph whose links are shorter than noise would make them was built from the estimates.
    is_independent = graph is not None and 2 * np.sum(lengths**2 / variances) > len(lengths)
    # The default graph's own weights would take a noisy estimate for a distant one.
    weights = (1 if graph is None else block.radii) * typical(squares) / squares
    pilot = replace(spec, problem=replace(problem, unit_blocks=(block.with_radii(weights), *sparsity))).pilot

    def mixture_bic(cut: Cut) -> float:
        """Return the BIC of the mixture of the cut's refitted centres.

        Along a graph that owes nothing to the estimates, the labels cost at most their code length, which is
        short if neighbours agree.
        """
        centers, selected = spec.refit(cut.partition, cut.average_centroids()), cut.selected_features()
        point, labels = cut.partition.expand(centers), np.asarray(cut.labels[block.mode])
        rows, slopes = unfold(point, block.mode), unfold(objective.gradient(point), block.mode)
        # A curvature that is too high only makes labels cost more, so the higher of two estimates is taken.
        bends = np.maximum(precisions, unfold(estimated_curvature(objective, point, spread), block.mode))
        moves = (center - rows for center in unfold(centers, block.mode))
        rises = np.transpose([np.sum(move * (slopes + bends * move / 2), axis=1) for move in moves])
        cost = uncertain_label_cost(rises, labels)
        if is_independent:
            cost = min(cost, label_cost(labels, graph))
        n_parameters = centers.size * (1 if selected is None else selected.mean()) + labels.max()
        return bic(2 * objective.value(point), n_parameters, len(labels), cost)

    return replace(spec, known_pilot=pilot), ModelBIC(of_refit=mixture_bic, max_clusters=max_clusters)
