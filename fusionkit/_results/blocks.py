"""Describe the blocks of a biclustering, and score rows on its clusters of columns."""

from typing import TYPE_CHECKING

import numpy as np

from fusionkit._prox.partition import Partition
from fusionkit._results.markers import cleaned_slices
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd


def observed_means(values: Floats, weights: Floats | float, *labels: Ints | None) -> Floats:
    """Return the weighted mean of the observed cells in each block, or NaN if it has none.

    ``labels`` has the clusters of each mode, or None for a mode whose slices stay apart.
    """
    partition, weights = Partition(labels), weights * ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return partition.sum(weights * np.nan_to_num(values)) / partition.sum(1.0 * weights)


def blocks_frame(spec: ModelSpec, partition: Partition, means: Floats, n_members: int) -> "pd.DataFrame":
    """Return the frame of ``Fit.biclusters``, given the blocks' ``means`` in the data's units."""
    import pandas as pd

    values, (rows, columns) = cleaned_slices(spec, 0), map(np.asarray, partition.labels)
    weights = 1.0 if spec.loss_weights is None else spec.loss_weights.reshape(len(rows), -1)
    values = values - observed_means(values, weights, 0 * rows, 0 * columns)
    values /= (unit := np.nanmax(np.abs(values)) or 1.0)  # which keeps the squares in range
    excess = values - observed_means(values, weights, rows, 0 * columns)[rows]
    excess -= observed_means(values, weights, 0 * rows, columns)[:, columns]
    # With one cluster in a mode every effect is zero, and round-off must not give it a sign.
    effects = observed_means(excess, weights, rows, columns).round(12) + 0.0
    # Positive where a cell lies on the side of its block's effect.
    agreement = excess * partition.expand(np.sign(effects))
    masses = partition.sum(weights * ~np.isnan(values))
    first, second = np.indices(effects.shape)
    table = {
        "row_cluster": first,
        "column_cluster": second,
        "n_rows": np.bincount(rows)[first],
        "n_columns": np.bincount(columns)[second],
        "mean": means,
        "effect": unit * effects,
        "share": masses * effects**2 / (np.nansum(weights * values**2) or 1.0),
        "coherence": observed_means(np.heaviside(agreement, 0.5), weights, rows, columns),
        "rows": _leaders(spec, 0, rows, observed_means(agreement, 1.0, None, columns), n_members),
        "columns": _leaders(spec, 1, columns, observed_means(agreement, weights, rows, None).T, n_members).T,
    }
    frame = pd.DataFrame({name: column.ravel() for name, column in table.items()})
    return frame.sort_values("share", ascending=False, kind="stable", ignore_index=True)


def _leaders(spec: ModelSpec, mode: int, labels: Ints, scores: Floats, count: int) -> Floats:
    """Return, by cluster of ``mode`` and column of ``scores``, the names of the highest members above 0."""
    kept, names = spec.layout.kept[mode], spec.layout.data.names[mode]
    leaders = np.empty((labels.max() + 1, scores.shape[1]), object)
    for cluster, other in np.ndindex(leaders.shape):
        is_member = (labels == cluster) & (scores[:, other] > 0)
        places = kept[is_member][np.argsort(-scores[is_member, other], kind="stable")[:count]].tolist()
        leaders[cluster, other] = places if names is None else [names[place] for place in places]
    return leaders
