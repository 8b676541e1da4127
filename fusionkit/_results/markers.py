"""The features that set each cluster apart from all the others."""

from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._prox.block import unfold
from fusionkit._spec.coordinates import is_robust, on_link_scale
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

#: Of a column's standard deviation. Variances that are found by subtraction are no more exact than this.
_ROUND_OFF = 1e-7


class Markers(NamedTuple):
    """One entry per marker. ``position`` is that in the caller's array, unfolded along the clustered mode."""

    cluster: Ints
    position: Ints
    effect: Floats
    mean: Floats
    mean_elsewhere: Floats


def find_markers(spec: ModelSpec, labels: Ints, mode: int, count: int) -> Markers:
    """Return, for each cluster of ``mode``, the ``count`` features of largest Cohen's d against the rest."""
    layout, weights = spec.layout, spec.sample_weight if mode == 0 else None
    effects = _cohens_d(cleaned_slices(spec, mode), labels, weights)
    kept, shape = ([*parts[:mode], *parts[mode + 1 :]] for parts in (layout.kept, layout.shape))
    positions = np.ravel_multi_index(np.ix_(*kept), shape).ravel()
    strengths = np.abs(effects).round(9)
    # Of two levels that mirror each other, the one that the cluster has comes first.
    order = np.lexsort((effects < 0, -strengths))
    if (codebook := layout.data.codebook) is not None:
        # A category is listed once, by its strongest level.
        sources = codebook.sources[positions]
        order = np.array([row[np.sort(np.unique(sources[row], return_index=True)[1])] for row in order])
    clusters, ranks = np.nonzero(np.take_along_axis(strengths, order[:, :count], axis=1))
    chosen = order[clusters, ranks]
    means = _means(unfold(layout.data.values[np.ix_(*layout.kept)], mode), labels, weights)
    return Markers(clusters, positions[chosen], effects[clusters, chosen], *means[:, clusters, chosen])


def markers_frame(spec: ModelSpec, markers: Markers, mode: int) -> "pd.DataFrame":
    """Return the frame of ``Fit.markers``, in which the caller's names replace the markers' positions."""
    import pandas as pd

    data, frame = spec.layout.data, pd.DataFrame(markers._asdict()).rename(columns={"position": "feature"})
    axes = [range(n) if names is None else names for names, n in zip(data.names, data.shape, strict=True)]
    del axes[mode]
    features = axes[0] if len(axes) == 1 else list(product(*axes))
    if data.codebook is not None:
        features = [data.codebook.names[source] for source in data.codebook.sources]
        levels = [
            level
            for column in data.codebook.columns
            for level in (column.conditions if column.kind == "ordered" else column.levels or [None])
        ]
        frame.insert(2, "level", pd.Series([levels[position] for position in markers.position], dtype=object))
    return frame.assign(feature=[features[position] for position in markers.position])


def cleaned_slices(spec: ModelSpec, mode: int) -> Floats:
    """Return the slices of ``mode`` as rows, on the link scale. A robust loss's wrong cells are replaced."""
    if spec.loss is None:
        return unfold(spec.values, mode)
    points = unfold(on_link_scale(spec.values, spec.loss), mode)
    return without_wrong_cells(points) if is_robust(spec.values, spec.loss) else points


def _cohens_d(points: Floats, labels: Ints, weights: Floats | None) -> Floats:
    """Return Cohen's d of each cluster against the rest, by column, or 0 where either has no cell."""
    with np.errstate(divide="ignore", invalid="ignore"):
        center, scale = column_moments(points, weights, np.ones(points.shape[1], bool))
        scores = (points - center) / scale
        means = _means(scores, labels, weights)
        spread = np.sqrt(np.mean(_means(scores**2, labels, weights) - means**2, axis=0).clip(0))
        difference = means[0] - means[1]
        return np.where(np.abs(difference) > _ROUND_OFF, difference / (spread * (spread > _ROUND_OFF)), 0.0)


def _means(values: Floats, labels: Ints, weights: Floats | None) -> Floats:
    """Return the column means of each cluster, stacked on those of all rows outside it."""
    shares = np.ones(len(labels)) if weights is None else weights / weights.max()
    members = sparse.csr_array((shares, (labels, np.arange(len(labels)))))
    sizes, totals = members @ ~np.isnan(values), members @ np.nan_to_num(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([totals / sizes, _of_the_rest(totals) / _of_the_rest(sizes)])


def _of_the_rest(totals: Floats) -> Floats:
    """Return for each row the sum of all others, which a subtraction would lose beside a huge row."""
    rest = np.zeros_like(totals)
    rest[1:] += np.cumsum(totals[:-1], axis=0)
    rest[:-1] += np.cumsum(totals[:0:-1], axis=0)[::-1]
    return rest
