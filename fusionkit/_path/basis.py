"""The same sum of squares in coordinates that are quicker to solve in."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from fusionkit._fitting.objective import Quadratic
from fusionkit._fitting.problem import Problem
from fusionkit._graphs.space import first_copies
from fusionkit._prox.linalg.solvers import local_positions
from fusionkit._prox.partition import Partition
from fusionkit._prox.solution import Solution
from fusionkit._utils.types import Floats, Ints

_ORDERED_FROM_ROWS = 30_000  # fewer rows fit in the cache in any order
_ROTATED_FROM_RATIO = 2


@dataclass(frozen=True, eq=False)
class Basis:
    """The coordinates in which a path is solved, which are quicker than the caller's.

    Many rows are put next to their neighbours, and a few long ones are rotated into their own span.
    """

    problem: Problem
    #: The place of each of the caller's rows.
    places: Ints | None = None
    #: Orthonormal columns, and the objective in the caller's coordinates.
    axes: Floats | None = None
    unrotated: Quadratic | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Basis":
        """Return the basis in which ``problem`` is solved, which is made once for each problem."""
        if problem not in _BASES:
            _BASES[problem] = _choose_basis(problem)
        return _BASES[problem]

    def leave(self, point: Solution) -> Solution:
        """Return a solution of the transformed ``problem`` in the caller's coordinates."""
        if self.places is not None:
            return point.reordered(self.places)
        if self.axes is None or self.unrotated is None:
            return point
        # Only the move is rotated, so that a row which has not moved comes back to the last bit.
        both = self.unrotated.target, self.problem.objective.start()
        means, rotated_means = (point.partition.mean(rows, self.unrotated.weights) for rows in both)
        return replace(
            point, cluster_centroids=means + (point.cluster_centroids - rotated_means) @ self.axes.T
        )

    def enter(self, point: Solution) -> Solution:
        """Return ``point``, which is in the caller's coordinates, as a warm start in this basis."""
        if self.places is not None:
            return point.reordered(np.argsort(self.places))
        # The operator starts from duals, so the centroids of a rotated problem need only have its shape.
        return point if self.axes is None else point.moved_to(self.problem.objective.start())


_BASES: WeakKeyDictionary[Problem, Basis] = WeakKeyDictionary()


def _choose_basis(problem: Problem) -> Basis:
    """Return a basis that reorders many rows, or rotates a few long ones, or else changes nothing."""
    # A copy, since a value that held its key would never leave the cache.
    problem, objective = replace(problem), problem.objective
    if not isinstance(objective, Quadratic) or problem.modes != (0,) or problem.sparsity is not None:
        return Basis(problem)
    rows, n = objective.target, len(objective.target)
    if n >= _ORDERED_FROM_ROWS and problem.settings.device == "cpu":  # a GPU orders them itself
        places = local_positions(n, problem.unit_blocks[0].edges)
        ordered = problem.restrict(Partition((places, *[None] * (rows.ndim - 1))))
        return Basis(replace(ordered, settings=problem.settings), places)
    is_isotropic = problem.norm == 2 and objective.weights.size == len(objective.weights)
    if not (is_isotropic and rows.ndim == 2 and rows.shape[1] >= max(_ROTATED_FROM_RATIO * n, 32)):
        return Basis(problem)
    axes, triangle = np.linalg.qr((rows - np.median(rows, axis=0)).T)
    rotated = replace(objective, target=np.ascontiguousarray(triangle.T[first_copies(rows)]))
    return Basis(replace(problem, objective=rotated), None, axes, objective)
