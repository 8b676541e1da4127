"""Choose by an information criterion that also pays for the labels."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import entropy

from fusionkit._fitting.loss_objective import refit_centers
from fusionkit._prox.block import unfold
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._spec.options import Options
from fusionkit._utils.types import Ints
from fusionkit._utils.validation import check_number
from fusionkit.losses import Gamma
from fusionkit.losses._binding import bind_loss
from fusionkit.losses._preparation import location_columns
from fusionkit.selection._cut import Trees, rough_cut
from fusionkit.selection._evidence import observations
from fusionkit.selection._selector import Selector, Verdict

_TINY = np.finfo(float).tiny


@dataclass(frozen=True, kw_only=True)
class BIC(Selector):
    """Minimise ``misfit + 2 * n * entropy(labels) + df * log(n)``: the BIC of a mixture, given its labels.

    The misfit is that of the refitted centres, of which there are ``df`` values. Over N observed cells it
    is ``N * log(loss / N)`` for Gamma or a loss of the residuals, whose scale is unknown, and twice the
    loss for any other, which is taken for a negative log-likelihood. Without the entropy, cutting any cloud
    in pieces would pay. With several modes, each has its entropy, and the logarithm is of the product of
    their sizes.

    Parameters
    ----------
    max_clusters : int, optional
        As for :class:`Holdout`.

    References
    ----------
    - After Biernacki et al. (2000).

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([[0], [6]], 20, axis=0)
    >>> fk.cluster(X, select=fk.selection.BIC(max_clusters=4)).n_clusters
    2
    """

    _name = "bic"
    _score_name = "BIC"

    @property
    def _price(self) -> float:
        return 1.0

    def _check(self, spec: ModelSpec) -> None:
        if not spec.problem.objective.smooth:
            raise ValueError(
                f"select={self._name!r} counts parameters, which needs a smooth loss, and "
                f"{spec.loss_name} has kinks. Use 'auto', 'holdout' or 'stability'."
            )

    def _judge(self, spec: ModelSpec, trees: Trees, counts: Ints, options: Options) -> Verdict:
        assert spec.loss is not None
        cuts, loss, values = (rough_cut(spec, trees, row) for row in counts), spec.loss, spec.values
        # The likelihood is that of the observations, however they are repeated or weighted.
        weights = observations(spec.views[0]) if 0 in spec.modes else np.ones(len(values))
        sizes = {mode: np.ones(values.shape[mode]) if mode else weights for mode in spec.modes}
        cells = float(weights @ unfold(~np.isnan(values), 0).sum(axis=1))
        draws, term = math.prod(size.sum() for size in sizes.values()), bind_loss(loss, values, weights)
        has_scale = isinstance(loss, Gamma) or location_columns(loss, values).all()
        least, scores = term.value(spec.problem.objective.start()), []
        for cut in cuts:
            centers = refit_centers(loss, values, cut.partition, weights, cut.average_centroids())
            excess, selected = term.value(cut.partition.expand(centers)) - least, cut.selected_features()
            misfit = cells * math.log(max(excess / cells, _TINY)) if has_scale else 2 * excess
            free = centers.size * (1 if selected is None else selected.mean())
            code = sum(
                size.sum() * entropy(np.bincount(np.asarray(cut.labels[m]), size))
                for m, size in sizes.items()
            )
            scores.append(misfit + 2 * code + self._price * free * math.log(draws))
        return Verdict.for_least(scores)


@dataclass(frozen=True, kw_only=True)
class EBIC(BIC):
    """The extended :class:`BIC`, in which each parameter costs ``1 + 2 * xi`` times as much.

    Parameters
    ----------
    xi : float, default 0.5
        From 0, which gives BIC, to 1.
    max_clusters : int, optional
        As for :class:`Holdout`.

    References
    ----------
    - Chen and Chen (2008). Extended Bayesian information criteria for model selection with large model
      spaces.

    Examples
    --------
    >>> import numpy as np, fusionkit as fk
    >>> X = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([[0], [6]], 20, axis=0)
    >>> fk.cluster(X, select=fk.selection.EBIC(xi=1)).n_clusters
    2
    """

    xi: float = 0.5

    _name = "ebic"
    _score_name = "eBIC"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("xi", self.xi, low=0, high=1)

    @property
    def _price(self) -> float:
        return 1 + 2 * self.xi
