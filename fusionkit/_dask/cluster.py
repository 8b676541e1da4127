"""``cluster`` on a Dask array: the workers merge its rows into groups, and the client clusters those."""

from dataclasses import replace
from typing import Any

import numpy as np

from fusionkit._api.front_door import fit_model
from fusionkit._dask.grouped_fit import GroupedFit
from fusionkit._dask.groups import group_along_paths, group_at_gamma
from fusionkit._dask.rows import shard_rows
from fusionkit._dask.workers import Workers
from fusionkit._prox.settings import Settings
from fusionkit._results.results import Fit
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import spec_of_loss
from fusionkit._spec.options import Options
from fusionkit._spec.scaling import warn_of_dominant_column
from fusionkit._utils.data import Data
from fusionkit._utils.reporting import progress_bar, warn_of_miss
from fusionkit.losses import Squared
from fusionkit.selection._auto import Auto
from fusionkit.selection._choice import choose
from fusionkit.selection._selector import Selector

#: No group holds more than its share of so many, so that the choice of clusters is left to the client.
_LEAST_GROUPS, _GROUPS_PER_CLUSTER = 300, 10


def cluster_on_workers(X: Any, options: Options, selector: Selector | None) -> GroupedFit:
    """Return the fit of a Dask array, whose rows the workers merge into groups for the client."""
    assert options.n_shards is not None
    _refuse_what_needs_all_rows(options, selector)
    gamma, bound = options.gamma, np.nan
    local = replace(options, n_shards=None, standardize=False)
    # At a given gamma the workers' solve and the client's each take half of the gap.
    halved = replace(local.settings, tol=options.tol / 2)
    with Workers() as workers, progress_bar(options.progress, "Merging", None, " shards") as advance:
        shards, survey = shard_rows(workers, X, options.n_shards, options.norm, options.standardize)
        count = (options.counts((survey.n_rows, len(survey.center)), (0,)) or (1,))[0] or 1
        if gamma is None:
            largest = survey.n_rows / max(_LEAST_GROUPS, _GROUPS_PER_CLUSTER * count)
            groups = group_along_paths(workers, shards, survey.n_rows, largest, advance)
        else:
            groups, bound = group_at_gamma(workers, shards, gamma, halved, advance)
    if count > len(groups.means):
        raise ValueError(
            f"n_clusters is {count}, but equal and fused rows of X leave {len(groups.means)} to cluster."
        )

    local = replace(local, graph=groups.graph(), sample_weight=groups.sizes)
    spec = spec_of_loss(Data(groups.means, (None, None), is_vector=X.ndim == 1), (0,), local)
    if options.standardize:
        data = replace(spec.layout.data, values=groups.means * survey.scale + survey.center)
        spec = replace(spec, layout=replace(spec.layout, data=data, center=survey.center, scale=survey.scale))
    else:
        warn_of_dominant_column(spec.layout, groups.means, np.ones(len(survey.center), bool))
    grouped = fit_model(spec, local, selector) if gamma is None else _fit_closely(spec, local, halved)
    fit = GroupedFit(X, groups.labels, grouped, groups.loss, bound)
    if gamma is not None and not fit.converged:
        warn_of_miss(fit.gap, fit.objective, options.tol)
    return fit


def _fit_closely(spec: ModelSpec, options: Options, settings: Settings) -> Fit:
    """Return the fit at the given gamma, solved under ``settings``.

    It warns of no miss, since its gap is only a part of the whole.
    """
    cut = choose(replace(spec, problem=replace(spec.problem, settings=settings)), options)
    cut = replace(cut, path=replace(cut.path, problem=spec.problem))
    return Fit(spec, cut, *spec.unshrunken(cut.partition, cut.average_centroids()))


def _refuse_what_needs_all_rows(options: Options, selector: Selector | None) -> None:
    """Raise a ValueError for any option that would need every row in the client."""
    is_squared = type(options.loss) is Squared or (
        isinstance(options.loss, str) and options.loss == "squared"
    )
    reasons = {
        "another loss, which is calibrated and evaluated on all cells": not is_squared,
        "a concave penalty, which reweights all edges": options.penalty is not None,
        "a given graph, which numbers all rows": options.graph is not None,
        "covariates, which number all rows": options.covariates is not None,
        "cell_weight, which numbers all cells": options.cell_weight is not None,
        "sample_weight, which numbers all rows": options.sample_weight is not None,
        "any select but the automatic rule, as it scores all rows": not isinstance(selector, Auto | None),
    }
    for reason, applies in reasons.items():
        if applies:
            raise ValueError(
                f"With n_shards a Dask array stays on the workers, but the client needs it for {reason}. "
                "Pass X.compute(), whose solves n_shards still spreads."
            )
