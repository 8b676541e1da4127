"""Checks of the arguments that several functions of inference take."""

from fusionkit._results.results import Fit


def require_fit(fit: object, function: str) -> None:
    """Raise a ``TypeError`` that names the calling ``function``, unless ``fit`` is a ``Fit``."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{function} needs a Fit, such as an estimator's result_, not {type(fit).__name__}.")
