"""How firm and how complex a given fit is."""

from functools import partial

import numpy as np

from fusionkit._fitting import freedom
from fusionkit._results.results import ByMode, Fit
from fusionkit._spec.options import Options
from fusionkit._utils.tasks import run_tasks, task_seeds
from fusionkit._utils.types import Floats, Ints, Progress, Seed, Vector
from fusionkit._utils.validation import check_integer
from fusionkit.selection._stability import subsample_labels

_FOLDS = 5


def confidence(
    fit: Fit,
    *,
    n_repeats: int = 4,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> ByMode[Vector]:
    """How steadily each point keeps its companions when the data is resampled, from 0 to 1.

    Each repeat leaves out each fifth of the points in turn, and refits with about as many clusters. A
    point's confidence is the mean Jaccard index of its companions in ``fit`` and in those refits. It
    describes stability, and is no p-value: the two halves of one long blob can be very stable.

    Parameters
    ----------
    fit : Fit
        From :func:`fusionkit.cluster`, :func:`fusionkit.bicluster` or :func:`fusionkit.cocluster`.
    n_repeats : int, default 4
    random_state, n_jobs, progress
        As in :func:`fusionkit.cluster`.

    Returns
    -------
    ndarray or Series, or a tuple with one per mode
        Shaped like ``fit.outliers``, with NaN for what the fit left out.

    References
    ----------
    - After Wang (2010).

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 2)) + np.repeat([[0], [10]], 20, axis=0)
    >>> float(fk.inference.confidence(fk.cluster(X), n_repeats=1).min())
    1.0
    """
    spec = fit._spec if isinstance(fit, Fit) else None
    if spec is None or spec.loss is None:
        raise TypeError("confidence needs a fit of cluster, bicluster or cocluster, with its loss at hand.")
    options, subsamples = Options(random_state=random_state, n_jobs=n_jobs, progress=progress), []
    for seed in task_seeds(options.random_state, check_integer("n_repeats", n_repeats, low=1)):
        random = np.random.default_rng(seed)
        folds = [random.permutation(spec.values.shape[mode]) % _FOLDS for mode in fit.modes]
        subsamples += [
            [np.flatnonzero((mode_folds != left_out) | (len(mode_folds) < _FOLDS)) for mode_folds in folds]
            for left_out in range(_FOLDS)
        ]
    refits = run_tasks(
        partial(subsample_labels, spec, [[fit._partition.counts[mode] or 1 for mode in fit.modes]]),
        subsamples,
        n_jobs=options.n_jobs, progress=options.progress, description="Subsamples",
    )  # fmt: skip

    def of_mode(mode: int) -> Vector:
        labels = np.asarray(fit._partition.labels[mode])
        overlaps = [_overlaps(labels, refit[fit.modes.index(mode)]) for (refit,) in refits]
        return fit._per_slice(mode, np.nanmean(overlaps, axis=0), np.nan, "confidence")

    return fit._by_mode(of_mode)


def _overlaps(labels: Ints, refit: Ints) -> Floats:
    """The Jaccard index of each resampled point's two sets of companions."""
    present, overlaps = refit >= 0, np.full(len(labels), np.nan)
    before, after = labels[present].astype(np.int64), refit[present]
    _, pairs, both = np.unique(before * len(labels) + after, return_inverse=True, return_counts=True)
    either = np.bincount(before)[before] + np.bincount(after)[after] - both[pairs]
    overlaps[present] = np.where(either > 1, (both[pairs] - 1) / np.maximum(either - 1, 1), 1.0)
    return overlaps


def degrees_of_freedom(fit: Fit) -> float:
    """The trace of the derivative of ``fit.centroids`` in the data, for a fixed graph.

    It is unbiased under the squared loss and Gaussian noise (Tan and Witten 2015). Beyond 600 distinct
    values it is estimated from seeded probes. Under a concave penalty it is the number of free values.

    Parameters
    ----------
    fit : Fit
        With a smooth loss.

    Returns
    -------
    float

    References
    ----------
    - Tan and Witten (2015). Statistical properties of convex clustering.

    Examples
    --------
    >>> import fusionkit as fk
    >>> fit = fk.cluster([0, 1, 5], gamma=0.75, graph=fk.Graph(3, [(0, 1), (0, 2), (1, 2)]))
    >>> round(fk.inference.degrees_of_freedom(fit), 6)
    2.0
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"degrees_of_freedom needs a Fit, not {type(fit).__name__}.")
    problem, point = fit._path.problem, fit._point
    if not problem.objective.smooth:
        raise ValueError(f"Degrees of freedom need a smooth loss, and {fit._spec.loss_name} has kinks.")
    return freedom.degrees_of_freedom(problem, point.gamma, point.partition, point.cluster_centroids)
