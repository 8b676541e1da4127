"""``cluster`` and ``bicluster`` on a Dask array. The workers merge its rows into groups for the client."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from fusionkit._api.front_door import fit_model
from fusionkit._dask.arrays import SampleSearch, as_row_blocks, survey
from fusionkit._dask.cells import linked_cells
from fusionkit._dask.grouped_fit import GroupedFit
from fusionkit._dask.groups import groups_around_sample, groups_at_gamma
from fusionkit._dask.partitioning import partition_nodes
from fusionkit._dask.workers import Workers
from fusionkit._graphs.pipeline import default_graph
from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.settings import SMALLEST_ON_SHARDS
from fusionkit._results.results import Fit
from fusionkit._spec.effects import Effects
from fusionkit._spec.of_loss import Verb, spec_of_loss
from fusionkit._spec.options import Options
from fusionkit._utils.data import Data
from fusionkit._utils.reporting import ignoring, warn_of_miss
from fusionkit.selection._auto import Auto
from fusionkit.selection._choice import choose
from fusionkit.selection._selector import Selector

#: The sample is as large as a problem that the client solves itself, with so many edges for each row. It has
#: at least this many rows in all, and for each cluster that is asked for.
_EDGES_PER_ROW, _LEAST_SAMPLED, _SAMPLED_PER_CLUSTER = 10, 5000, 10
_SMALLEST_CELL = 1000  # fewer rows would be given fewer neighbours than the whole array


def fit_on_workers(
    verb: Verb, X: Any, modes: tuple[int, ...], options: Options, selector: Selector | None
) -> GroupedFit:
    """Return the fit of a Dask array, whose rows the workers merge into groups for the client."""
    assert options.n_shards is not None
    if (reason := options.what_needs_all_cells) or not isinstance(selector, Auto | None):
        raise ValueError(
            "With n_shards a Dask array stays on the workers, but the client needs it for "
            f"{reason or 'any select but the automatic rule, as it scores all rows'}. "
            "Pass X.compute(), whose solves n_shards still spreads."
        )
    rows, local = as_row_blocks(X, options.n_shards), replace(options, n_shards=None)
    (n, width), gamma = rows.shape, options.gamma
    count = (options.counts(rows.shape, modes) or (1,))[0] or 1
    size = max(SMALLEST_ON_SHARDS // (_EDGES_PER_ROW * width), _LEAST_SAMPLED, _SAMPLED_PER_CLUSTER * count)
    graph, bound = None, np.nan
    with Workers() as workers:
        sample, center, scale = survey(workers, rows, min(size, n))
        weighted = replace(local, sample_weight=np.full(len(sample), n / len(sample)))
        sample_spec = spec_of_loss(Data(sample, (None, None)), modes, weighted, verb)
        if options.standardize:
            rows, sample = (rows - center) / scale, (sample - center) / scale
        search = SampleSearch(sample[distinct_rows(sample)[0]])
        if gamma is None:
            groups = groups_around_sample(workers, rows, search, options.progress)
        else:
            n_cells = max(1, min(options.n_shards, n // _SMALLEST_CELL))
            cells = partition_nodes(len(search.sample), default_graph(search.sample).edges, n_cells)
            shards = linked_cells(workers, rows, search, cells, options.norm)
            # The workers' solve and the client's each take half of the gap.
            local = replace(local, tol=options.tol / 2)
            groups, graph, bound = groups_at_gamma(workers, shards, gamma, local.settings, options.progress)
    if count > len(groups.means):
        raise ValueError(f"n_clusters is {count}, but equal rows of X leave {len(groups.means)} to cluster.")

    effects = sample_spec.layout.effects or Effects._none(sample.shape)
    effects = effects._take(0, np.zeros(len(groups.means), int))
    if effects.modes and not options.standardize:  # the columns' levels and scales are those of all rows
        effects = replace(effects, levels=(effects.levels[0], center), scales=(effects.scales[0], scale))
    local = replace(local, graph=graph, sample_weight=groups.sizes, standardize=False, effects=effects)
    with ignoring(UserWarning, "The spread of"):  # the sample has already warned of a dominant column
        spec = spec_of_loss(Data(groups.means, (None, None), is_vector=X.ndim == 1), modes, local, verb)
    if options.standardize:
        data = replace(spec.layout.data, values=groups.means * scale + center)
        spec = replace(spec, layout=replace(spec.layout, data=data, center=center, scale=scale))

    if gamma is None:
        # Grouping thins the noise in some directions only, which could pass for clusters. A sample is
        # free of that, so it says how many clusters there are.
        chosen = fit_model(sample_spec, weighted, selector)
        cut = choose(spec, replace(local, n_clusters=chosen.n_clusters))
        grouped = Fit._of(spec, replace(cut, selection=chosen.selection))
    else:
        with ignoring(ConvergenceWarning):  # this solve's gap is only a part of the whole
            grouped = fit_model(spec, local)
    objective = grouped.objective + np.sum(groups.loss / effects._factor(skip=0) ** 2)
    gap = np.maximum(objective - bound, 0.0)
    converged = grouped.converged if gamma is None else gap <= options.tol * objective
    if gamma is not None and not converged:
        warn_of_miss(gap, objective, options.tol)
    point = replace(grouped._point, objective=objective, gap=gap, converged=converged)
    return GroupedFit(X, groups.labels, grouped, replace(grouped._cut, point=point))
