"""The features that set each cluster apart from all the others."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from fusionkit._graphs.cleaning import without_wrong_cells
from fusionkit._prox.block import unfold
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.scaling import column_moments
from fusionkit._spec.views import is_robust, on_link_scale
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
    """The ``count`` largest effects of each cluster of the working slices of ``mode``."""
    layout = spec.layout
    weights = spec.sample_weight if mode == 0 else None
    effects = _cohens_d(cleaned_slices(spec, mode), labels, weights)
    positions = np.ravel_multi_index(
        np.ix_(*(kept for other, kept in enumerate(layout.kept) if other != mode)), _others(spec, mode)
    ).ravel()
    strengths = np.abs(effects).round(9)
    # Of two levels that mirror each other, the one that the cluster has comes first.
    order = np.lexsort((effects < 0, -strengths))
    if (codebook := layout.data.codebook) is not None:
        sources = codebook.sources[positions]
        order = np.array(
            [ranking[np.sort(np.unique(sources[ranking], return_index=True)[1])] for ranking in order]
        )
    clusters, ranks = np.nonzero(np.take_along_axis(strengths, order[:, :count], axis=1) > 0)
    chosen = clusters, order[clusters, ranks]
    inside, outside = _means(unfold(layout.data.values[np.ix_(*layout.kept)], mode), labels, weights)
    return Markers(clusters, positions[chosen[1]], effects[chosen], inside[chosen], outside[chosen])


def markers_frame(spec: ModelSpec, markers: Markers, mode: int) -> "pd.DataFrame":
    """The markers under the caller's names."""
    import pandas as pd

    table: dict[str, Any] = {"cluster": markers.cluster.astype(np.intp)}
    if (codebook := spec.layout.data.codebook) is None:
        table["feature"] = _feature_names(spec, mode, markers.position)
    else:
        levels = [
            level
            for column in codebook.columns
            for level in (column.conditions if column.kind == "ordered" else column.levels or [None])
        ]
        table["feature"] = [codebook.columns[source].name for source in codebook.sources[markers.position]]
        table["level"] = pd.Series([levels[position] for position in markers.position], dtype=object)
    table |= {"effect": markers.effect, "mean": markers.mean, "mean_elsewhere": markers.mean_elsewhere}
    return pd.DataFrame(table)


def _others(spec: ModelSpec, mode: int) -> tuple[int, ...]:
    return spec.layout.shape[:mode] + spec.layout.shape[mode + 1 :]


def _feature_names(spec: ModelSpec, mode: int, positions: Ints) -> list[Hashable]:
    names = [axis_names for other, axis_names in enumerate(spec.layout.data.names) if other != mode]
    parts = [
        [place if axis_names is None else axis_names[place] for place in places.tolist()]
        for axis_names, places in zip(names, np.unravel_index(positions, _others(spec, mode)), strict=True)
    ]
    return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))


def cleaned_slices(spec: ModelSpec, mode: int) -> Floats:
    """Return the slices of ``mode`` as rows, on the link scale. A robust loss's wrong cells are replaced."""
    if spec.loss is None:
        return unfold(spec.values, mode)
    points = unfold(on_link_scale(spec.values, spec.loss), mode)
    return without_wrong_cells(points) if is_robust(spec.values, spec.loss) else points


def _cohens_d(points: Floats, labels: Ints, weights: Floats | None) -> Floats:
    """Each cluster against the rest: 0 where they agree, or where either has no observed cell."""
    with np.errstate(divide="ignore", invalid="ignore"):
        center, scale = column_moments(points, weights, np.ones(points.shape[1], bool))
        scores = (points - center) / scale
        means = _means(scores, labels, weights)
        spread = np.sqrt(np.mean(_means(scores**2, labels, weights) - means**2, axis=0).clip(0))
        difference = means[0] - means[1]
        return np.where(np.abs(difference) > _ROUND_OFF, difference / (spread * (spread > _ROUND_OFF)), 0.0)


def _means(values: Floats, labels: Ints, weights: Floats | None) -> Floats:
    """The column means of each cluster, stacked on those of all rows outside it."""
    shares = np.ones(len(labels)) if weights is None else weights / weights.max()
    members = sparse.csr_array((shares, (labels, np.arange(len(labels)))))
    sizes, totals = members @ ~np.isnan(values), members @ np.nan_to_num(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array([totals / sizes, _of_the_rest(totals) / _of_the_rest(sizes)])


def _of_the_rest(totals: Floats) -> Floats:
    """The sum of all other rows. Taking a row from the total would lose them beside a huge one."""
    rest = np.zeros_like(totals)
    rest[1:] += np.cumsum(totals[:-1], axis=0)
    rest[:-1] += np.cumsum(totals[:0:-1], axis=0)[::-1]
    return rest
