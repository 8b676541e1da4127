"""What the figures read from a fit, a path or a fitted estimator."""

from collections.abc import Hashable
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fusionkit._results.results import Fit, Path


class FittedEstimator(Protocol):
    """One of fusionkit's estimators, after ``fit``."""

    result_: Fit


FitLike: TypeAlias = Fit | FittedEstimator
ResultLike: TypeAlias = FitLike | Path


def fit_or_none(result: object) -> Fit | None:
    """Return the fit that ``result`` is or holds, or None if it is a path."""
    result = getattr(result, "result_", result)
    if not isinstance(result, Fit | Path):
        raise TypeError(f"Expected a Fit, a Path or a fitted estimator, not {type(result).__name__}.")
    return result if isinstance(result, Fit) else None


def as_fit(result: object) -> Fit:
    """Return the fit that ``result`` is or holds. A path is refused."""
    fit = fit_or_none(result)
    if fit is None:
        raise TypeError("This figure shows one fit. Take it from the path with path.at(n_clusters=...).")
    return fit


def as_path(result: object) -> Path:
    """Return ``result`` if it is a path, and else the fit's path, with the fit's own gamma on it."""
    return result if isinstance(result, Path) else as_fit(result)._path_through


def caller_names(result: Fit | Path, mode: int, positions: ArrayLike) -> list[Hashable]:
    """Return the caller's names of the slices at ``positions``, or those positions if they have none."""
    names = result._spec.layout.data.names[mode]
    return [position if names is None else names[position] for position in np.asarray(positions).tolist()]
