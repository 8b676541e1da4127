"""Choose by an information criterion that also pays for the labels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fusionkit._fitting.binding import bind_loss
from fusionkit._fitting.loss_objective import refit_centers
from fusionkit._fitting.preparation import location_columns
from fusionkit._prox.block import unfold
from fusionkit._spec.information import bic, label_cost
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_number
from fusionkit.losses import Gamma
from fusionkit.selection._cut import Cut
from fusionkit.selection._observations import observations
from fusionkit.selection._selector import Selector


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
        """The factor on the number of parameters in the criterion."""
        return 1.0

    def _check(self, spec: ModelSpec) -> None:
        """Raise an error for a loss with kinks."""
        if not spec.problem.objective.smooth:
            raise ValueError(
                f"select={self._name!r} counts parameters, which needs a smooth loss, and "
                f"{spec.loss_name} has kinks. Use 'auto', 'holdout' or 'stability'."
            )

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        """Return the BIC of the cut's refitted centres, with the cost of its labels."""
        # The likelihood is that of the observations, however they are repeated or weighted.
        weights = observations(spec.views[0]) if 0 in spec.modes and spec.loss else np.ones(len(spec.values))
        masses = {mode: np.ones(spec.values.shape[mode]) if mode else weights for mode in spec.modes}
        selected, averages = cut.selected_features(), cut.average_centroids()
        n_parameters = self._price * averages.size * (1 if selected is None else selected.mean())
        labels = sum(label_cost(np.asarray(cut.labels[mode]), None, mass) for mode, mass in masses.items())
        n = math.prod(mass.sum() for mass in masses.values())
        return bic(_deviance(spec, cut, averages, weights), n_parameters, n, labels)


def _deviance(spec: ModelSpec, cut: Cut, averages: Floats, weights: Floats) -> float:
    """Return minus twice the log likelihood of the cut's refitted centres, but for a constant.

    An objective of the caller's is taken for a negative log-likelihood.
    """
    loss, values, partition = spec.loss, spec.values, cut.partition
    if loss is None:
        return 2 * spec.problem.objective.value(partition.expand(spec.refit(partition, averages)))
    cells = spec.layout.loss_weights(weights)
    term, centers = bind_loss(loss, values, cells), refit_centers(loss, values, partition, cells, averages)
    excess = term.value(partition.expand(centers)) - term.value(spec.problem.objective.start())
    if not (isinstance(loss, Gamma) or location_columns(loss, values).all()):
        return 2 * excess
    n_cells = float(weights @ unfold(~np.isnan(values), 0).sum(axis=1))
    return n_cells * math.log(max(excess / n_cells, np.finfo(float).tiny))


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
        """Check the inherited options, and raise an error unless ``xi`` is from 0 to 1."""
        super().__post_init__()
        check_number("xi", self.xi, low=0, high=1)

    @property
    def _price(self) -> float:
        """The factor on the number of parameters in the criterion."""
        return 1 + 2 * self.xi


@dataclass(frozen=True, kw_only=True)
class ModelBIC(Selector):
    """The BIC of a model that supplies its own likelihood."""

    #: Gives the BIC of the model refitted on a cut.
    of_refit: Callable[[Cut], float]

    _name, _score_name = "bic", "BIC"

    def _score(self, spec: ModelSpec, cut: Cut) -> float:
        """Return the BIC of the model refitted on ``cut``."""
        return self.of_refit(cut)
