"""From a name, an instance or a statsmodels object to a loss."""

from importlib.metadata import entry_points
from typing import Protocol, TypeAlias

from fusionkit._utils.types import Floats
from fusionkit._utils.validation import check_choice
from fusionkit.losses._base import ArrayLoss, BaseLoss, Loss
from fusionkit.losses._likelihoods import Bernoulli, Gamma, Multinomial, NegativeBinomial, Poisson
from fusionkit.losses._location import Absolute, Huber, Quantile, Squared
from fusionkit.losses._slack import ColumnSlack, RowSlack
from fusionkit.losses._statsmodels import FromFamily, FromNorm, is_family, is_norm


class StatsmodelsFamily(Protocol):
    """A family of ``statsmodels.genmod.families``."""

    def deviance(self, endog: Floats, mu: Floats) -> float:
        """Return the deviance of the responses ``endog`` at the means ``mu``."""
        ...


class StatsmodelsNorm(Protocol):
    """A norm of ``statsmodels.robust.norms``."""

    def rho(self, z: Floats) -> Floats:
        """Return the robust loss of each standardised residual in ``z``."""
        ...


#: Plugins add names, so any string may be one.
LossLike: TypeAlias = str | BaseLoss | StatsmodelsFamily | StatsmodelsNorm

ENTRY_POINT_GROUP = "fusionkit.losses"
BUILT_IN: dict[str, type[BaseLoss]] = {
    "squared": Squared,
    "huber": Huber,
    "absolute": Absolute,
    "quantile": Quantile,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
    "multinomial": Multinomial,
    "row_slack": RowSlack,
    "column_slack": ColumnSlack,
}
_BINARY = "For 0 and 1, use 'bernoulli'; for shares of trials, add the trials as sample_weight."
#: Other packages' names, for which the nearest spelling would be the wrong advice.
_ADVICE = {
    **dict.fromkeys(("binomial", "logistic", "logit", "binary", "log_loss"), _BINARY),
    **dict.fromkeys(("gaussian", "normal", "l2"), "Use 'squared'."),
    **dict.fromkeys(("laplace", "l1"), "Use 'absolute'."),
    **dict.fromkeys(("cox", "coxph"), "The regressions, such as FusedGLM, take loss='cox'."),
}


def available() -> list[str]:
    """Return the names that ``loss=`` accepts: built-in ones, then those of plugins, which are not loaded.

    Examples
    --------
    >>> available()[:3]
    ['squared', 'huber', 'absolute']
    """
    ours = [*BUILT_IN, "mixed"]
    return [*ours, *sorted(entry_points(group=ENTRY_POINT_GROUP).names - set(ours))]


def resolve_loss(loss: LossLike) -> BaseLoss:
    """Return the loss that the argument ``loss=`` stands for."""
    if isinstance(loss, BaseLoss):
        return loss
    if isinstance(loss, str):
        if loss == "mixed":  # it codes the table as that is read, and the loss of the codes is squared
            raise ValueError(
                "loss='mixed' is for the rows of a whole table, as in cluster, cluster_path and "
                "ConvexClustering. Name the loss of one kind of value here."
            )
        if loss.lower() in _ADVICE and loss not in available():
            raise ValueError(f"No loss is named {loss!r}. {_ADVICE[loss.lower()]}")
        return BUILT_IN[loss]() if loss in BUILT_IN else _load_plugin(check_choice("loss", loss, available()))
    if is_family(loss, "Family"):
        return FromFamily(loss)
    if is_norm(loss):
        return FromNorm(loss)
    hint = f" Pass {loss.__name__}() in place of the class." if isinstance(loss, type) else ""
    raise TypeError(
        "loss must be a name, an instance of fk.Loss or fk.losses.ArrayLoss, or a statsmodels family "
        f"or robust norm, not {loss!r}.{hint}"
    )


def _load_plugin(name: str) -> BaseLoss:
    """Return an instance of the loss that an installed package publishes under ``name``."""
    claims = entry_points(group=ENTRY_POINT_GROUP, name=name)
    packages = " and ".join(sorted(repr(point.dist and point.dist.name) for point in claims))
    if len(claims) > 1:
        raise ValueError(
            f"The loss name {name!r} is claimed by the packages {packages}. Uninstall one, or import "
            "the loss and pass an instance."
        )
    (point,) = claims
    origin = f"The loss {name!r} ({point.value}, from the package {packages})"
    try:
        loaded = point.load()
        loss = loaded if isinstance(loaded, BaseLoss) else loaded()
    except Exception as error:
        raise ValueError(f"{origin} failed to load: {type(error).__name__}: {error}") from error
    if not isinstance(loss, Loss | ArrayLoss):
        raise TypeError(f"{origin} is {loss!r}, which is neither an fk.Loss nor an fk.losses.ArrayLoss.")
    return loss
