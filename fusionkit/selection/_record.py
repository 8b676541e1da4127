"""What a choice of gamma rests on."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from fusionkit._utils.types import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The candidates that a selector compared, with their scores: the type of ``fit.selection``.

    Attributes
    ----------
    method : str
        The selector's name.
    gammas : ndarray of shape (candidates,)
        In rising order.
    n_clusters : ndarray of shape (candidates, clustered modes)
        The number of clusters of each candidate.
    scores : ndarray of shape (candidates,)
        NaN for a candidate that was not scored.
    best : int
        The position of the chosen candidate.
    score_name : str
        What the scores measure.
    errors : ndarray of shape (candidates,), or None
        Standard errors of the scores, where the selector has them.
    runner_ups : tuple of int
        The positions of the next best distinct partitions, best first.
    note : str
        How strong the evidence is, or why the choice is not simply the best score.
    trust : ndarray of shape (candidates, clustered modes), or None
        Under :class:`Auto`, the mean trust in the candidate's clusters, from 0 to 1. NaN for one cluster.

    Examples
    --------
    >>> from fusionkit.selection import Selection
    >>> Selection("bic", [0.1, 1.0], [[5], [2]], [3.0, 1.0], best=1)
    <Selection by 'bic': gamma 1 of 2 candidates>
    """

    method: str
    gammas: Floats
    n_clusters: Ints
    scores: Floats
    best: int
    score_name: str = "score"
    errors: Floats | None = None
    runner_ups: tuple[int, ...] = ()
    note: str = ""
    trust: Floats | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        """Keep read-only copies of the arrays, with a row of ``n_clusters`` for each gamma."""
        converted = {"n_clusters": np.array(self.n_clusters, np.int64).reshape(len(self.gammas), -1)}
        for name in ("gammas", "scores", "errors", "trust"):
            if getattr(self, name) is not None:
                converted[name] = np.array(getattr(self, name), np.float64)
        for array in converted.values():
            array.flags.writeable = False
        self.__dict__.update(converted, best=int(self.best), runner_ups=tuple(map(int, self.runner_ups)))

    def plot(self, **options: Any) -> "Axes":
        """Draw the scores against gamma, with the options of ``fusionkit.plot.selection_curve``."""
        from importlib import import_module

        return import_module("fusionkit.plot").selection_curve(self, **options)

    def __repr__(self) -> str:
        """Return one line with the method, the chosen gamma and the number of candidates."""
        gamma = self.gammas[self.best]
        return f"<Selection by {self.method!r}: gamma {gamma:.4g} of {len(self.gammas)} candidates>"
