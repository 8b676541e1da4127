"""Choose the clusters of a likelihood's parameters by the precisions of their estimates."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from fusionkit._fitting.scales import OUTLYING, typical, typical_difference
from fusionkit._fitting.stationarity import estimated_curvature
from fusionkit._prox.block import unfold
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats
from fusionkit.selection._criteria import ModelBIC
from fusionkit.selection._cut import Cut


def weighed_by_precision(spec: ModelSpec, max_clusters: int) -> tuple[ModelSpec, ModelBIC]:
    """Return the model of one clustered mode with a path that heeds precisions, and the BIC of a mixture.

    The model's values are estimates, and its objective a negative log-likelihood. On the path that gives the
    candidates, a link's weight is divided by ``d^2 + v``, for the distance ``d`` between its estimates
    and the sum ``v`` of their variances. Two slices then fuse at a gamma that grows with the evidence that
    they differ.
    """
    problem, estimates = spec.problem, spec.values
    block, *sparsity = problem.unit_blocks
    precisions = estimated_curvature(problem.objective, estimates, typical_difference(estimates, [block]))
    precisions = unfold(np.maximum(precisions, typical(precisions, 1.0) / OUTLYING**2), block.mode)
    squares = block.lengths(estimates) ** 2 + np.sum(1 / precisions, axis=1)[block.edges].sum(axis=1)
    # The default graph's own weights would take a noisy estimate for a distant one.
    weighed = block.with_radii(
        (block.radii if spec.given_graphs[block.mode] else 1) * typical(squares) / squares
    )
    pilot = replace(spec, problem=replace(problem, unit_blocks=(weighed, *sparsity))).pilot

    def refitted(cut: Cut) -> tuple[float, float]:
        """Return the deviance of the mixture of the cut's refitted centres, and its number of parameters.

        It is the refit's own, corrected for the chance that a slice belongs to another cluster, with each
        estimate taken as normal. So the label of a noisy slice costs nothing, and gains nothing.
        """
        centers = spec.refit(cut.partition, cut.average_centroids())
        labels = np.asarray(cut.labels[block.mode])
        rows, selected = unfold(estimates, block.mode), cut.selected_features()
        misfits: Floats = np.transpose(
            [np.sum(precisions * (rows - c) ** 2, axis=1) / 2 for c in unfold(centers, block.mode)]
        )
        shares = np.bincount(labels) / len(labels)
        correction = np.sum(-logsumexp(-misfits, 1, shares) - misfits[np.arange(len(labels)), labels])
        deviance = 2 * (problem.objective.value(cut.partition.expand(centers)) + correction)
        return deviance, centers.size * (1 if selected is None else selected.mean()) + len(shares) - 1

    selector = ModelBIC(
        refitted=refitted, n_observations=len(precisions), label_cost=None, max_clusters=max_clusters
    )
    return replace(spec, known_pilot=pilot), selector
