"""Choose by how well hidden cells are predicted (Chi, Allen and Baraniuk 2017)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fusionkit._fitting.binding import cell_weights
from fusionkit._graphs.space import distinct_rows
from fusionkit._prox.block import fold, unfold
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.of_loss import with_values
from fusionkit._spec.options import Options
from fusionkit._utils.tasks import run_tasks, task_seeds
from fusionkit._utils.types import Floats, Ints, Mask
from fusionkit._utils.validation import check_integer, check_number
from fusionkit.selection._cut import Trees
from fusionkit.selection._selector import Selector, Verdict, counterparts, simplest_near_best


@dataclass(frozen=True, kw_only=True)
class Holdout(Selector):
    """Hide some cells, fit without them, and predict them by the refitted centres.

    The default graph is rebuilt without the hidden cells. The score is their mean loss, and the choice is
    the coarsest partition within one standard error, of the paired differences, of the least score.
    That error has Nadeau and Bengio's correction for folds that share their data.

    Parameters
    ----------
    fraction : float, default 0.1
        The share of the observed cells that each fold hides.
    n_folds : int, default 5
    max_clusters : int, optional
        The most clusters per mode. By default twice the root of its size, from 10 up to half its size.

    References
    ----------
    - Chi, Allen and Baraniuk (2017). Convex biclustering.
    - Nadeau and Bengio (2003). Inference for the generalization error.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([[0], [6]], 20, axis=0)
    >>> fk.cluster(X, select=fk.selection.Holdout(n_folds=3)).n_clusters
    2
    """

    fraction: float = 0.1
    n_folds: int = 5

    _name = "holdout"
    _score_name = "held-out loss"

    def __post_init__(self) -> None:
        """Raise an error if ``max_clusters``, ``fraction`` or ``n_folds`` is out of range."""
        super().__post_init__()
        check_number("fraction", self.fraction, low=0, high=0.5, open_low=True)
        check_integer("n_folds", self.n_folds, low=2)

    def _check(self, spec: ModelSpec) -> None:
        """Raise an error if no cell can be hidden."""
        if not _hidden_in_table(spec, 1.0, 0).any():
            raise ValueError(
                "select='holdout' hides cells and predicts them from the rest of their row and column, so it "
                "needs rows and columns with two or more observed cells. Use 'auto' or 'stability'."
            )

    def _scores(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> list[list[float]]:
        """Return the mean loss of the hidden cells, by fold and by row of ``counts``."""
        return run_tasks(
            partial(_fold_losses, spec, counts, self.fraction),
            task_seeds(options.random_state, self.n_folds),
            n_jobs=options.n_jobs, progress=options.progress, description="Folds",
        )  # fmt: skip

    def _pick(self, scores: Floats, counts: Ints) -> Verdict:
        """Return the choice of the coarsest cut within one standard error of the least loss."""
        return simplest_near_best(scores, self.fraction)


def hidden_cells(values: Floats, fraction: float, seed: "np.random.SeedSequence | int") -> Mask:
    """Return a mask of a random share of the observed cells, which leaves every slice at least one."""
    observed = ~np.isnan(values)
    draws = np.where(observed, np.random.default_rng(seed).random(values.shape), -1.0)
    spared = ~observed
    for mode in range(values.ndim):
        rows = unfold(draws, mode)
        spared |= fold(rows == rows.max(axis=1, keepdims=True), mode, values.shape)
    count = min(max(1, round(fraction * observed.sum())), int((~spared).sum()))
    return ~spared & (draws <= np.sort(draws[~spared])[count - 1]) if count else ~spared


def _hidden_in_table(spec: ModelSpec, fraction: float, seed: "np.random.SeedSequence | int") -> Mask:
    """Return the mask of the cells that a fold hides.

    Copies of a row are hidden together, as are the codes of a category, or the rest would give them away.
    """
    first_row, site_of = distinct_rows(unfold(spec.values, 0))
    values = spec.values[first_row]
    if (codebook := spec.layout.data.codebook) is None:
        return hidden_cells(values, fraction, seed)[site_of]
    _, firsts, sources = np.unique(codebook.sources[spec.layout.kept[1]], True, True)
    return hidden_cells(values[:, firsts], fraction, seed)[np.ix_(site_of, sources)]


def _fold_losses(spec: ModelSpec, counts: Ints, fraction: float, seed: np.random.SeedSequence) -> list[float]:
    """Return the mean loss of one fold's hidden cells, under the centres of the cut at each row of counts."""
    hidden = _hidden_in_table(spec, fraction, seed)
    training, losses = with_values(spec, np.where(hidden, np.nan, spec.values)), []
    mass = np.sum(hidden * cell_weights(spec.loss_weights, hidden.ndim))
    for cut in counterparts(training, counts):
        partition = cut.partition
        centers = partition.expand(training.refit(partition, cut.average_centroids()))
        # As a difference, this also serves a loss that couples the cells of a row.
        excess = spec.problem.objective.value(centers) - training.problem.objective.value(centers)
        losses.append(excess / mass)
    return losses
