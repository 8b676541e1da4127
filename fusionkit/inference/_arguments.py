"""Checks of the arguments that several functions of inference take."""

from fusionkit._results.results import Fit
from fusionkit._utils.validation import check_number


def read_share(name: str, value: float) -> float:
    """Return ``value`` as a float, or raise an error unless it lies strictly between 0 and 1."""
    return check_number(name, value, low=0, high=1, open_low=True, open_high=True)


def require_fit(fit: object, function: str) -> None:
    """Raise a ``TypeError`` that names the calling ``function``, unless ``fit`` is a ``Fit``."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{function} needs a Fit, such as an estimator's result_, not {type(fit).__name__}.")
