"""The linear algebra of a linear loss under a penalty: along a graph, or with any matrix of differences."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fusionkit._fitting.faces import flow_along
from fusionkit._fitting.normal_equations import MOST_WORK, Design, Hessian, factor_work, newton_solver
from fusionkit._prox.backends.central_path import VANISHES_BELOW, CentralPath, Differences
from fusionkit._prox.block import Block
from fusionkit._prox.linalg.cones import row_dots
from fusionkit._prox.linalg.forest import Forest
from fusionkit._prox.linalg.saddle import Compliance, Saddle, Solve
from fusionkit._prox.linalg.system import EdgeCurvature
from fusionkit._prox.partition import Partition
from fusionkit._prox.problem import Duals
from fusionkit._utils.types import Floats

#: No edge is stiffer than this many times the loss's mean curvature, which rounding would lose beside it.
_STIFFEST = 1e7


class _PenalisedDesign:
    """A penalty ``sum_e radii[e] * ||differences(x)[e]||_2`` on the coefficients ``x`` of a design.

    ``x`` is ``U.ravel()`` and then any shared coefficients. A dual of this penalty is called a flow.
    """

    radii: Floats
    #: The matrix ``D``, with a row for each entry of each difference, and the differences where ``x`` is
    #: zero.
    _edges: Design
    _at_zero: Floats
    norm = 2.0

    def __init__(self, design: Design, shape: tuple[int, ...]) -> None:
        """Keep the design and the shape of ``U``."""
        #: The shape of ``U``, and the number of its entries.
        self._design, self.shape, self.size = design, shape, math.prod(shape)

    def differences(self, x: Floats, /, *, linear: bool = False) -> Floats:
        """Return a row for each edge, whose norm is penalised. With ``linear``, any anchors are zero."""
        return (self._edges.matrix @ x).reshape(self._at_zero.shape) + (0.0 if linear else self._at_zero)

    def flow(self, flows: Floats, shape: tuple[int, ...], /) -> Floats:
        """Return ``D' flows``, as a vector of coefficients."""
        return self._edges.transposed @ flows.ravel()

    def point(self, x: Floats) -> Floats:
        """Return the matrix ``U`` with which the coefficients ``x`` begin."""
        return x[: self.size].reshape(self.shape)

    def traffic(self, flows: Floats) -> Floats:
        """Return ``|D'| |flows|``, which sets the rounding error of ``flow``."""
        return np.abs(flows).ravel() @ abs(self._edges.matrix)


class GraphSystem(_PenalisedDesign):
    """The Newton systems of a design whose coefficients fuse along edges of positive radius.

    Under norm 1, each entry of a row has edges of its own.

    Under norm 1, each entry of a row has edges of its own.
    """

    def __init__(
        self, design: Design, blocks: Sequence[Block], shape: tuple[int, ...], most_work: float = MOST_WORK
    ) -> None:
        """Build the differences along all the blocks' edges."""
        super().__init__(design, shape)
        width, size = shape[1], design.matrix.shape[1]
        work = factor_work(design, blocks, shape)
        self._counts = [len(block.edges) for block in blocks]
        self._work = work if work[0] <= most_work else None
        self._width = 1 if blocks and blocks[0].norm == 1 else width
        radii = np.repeat(np.concatenate([[], *(block.radii for block in blocks)]), width // self._width)
        self._kept, self.radii = radii > 0, radii[radii > 0]
        # The two coefficients of each difference. One more, which is always zero, stands for the anchors.
        ends = np.array([
            self.flows_of([block.edges[:, side, None] * width + np.arange(width) for block in blocks]).ravel()
            for side in (0, 1)
        ])  # fmt: skip
        self._ends = ends = np.where(ends < self.size, ends, size).astype(np.int32)
        self._at_zero = self.flows_of([block.differences(np.zeros(shape)) for block in blocks])
        picks = sparse.eye_array(size + 1, size, format="csr")
        self._edges = Design(picks[ends[0]] - picks[ends[1]])

    def with_radii(self, radii: Floats) -> Differences:
        """Return the same differences with other radii, as the central path takes them."""
        twin = copy.copy(self)
        twin.radii = radii
        return twin

    def flows_of(self, duals: Sequence[Floats]) -> Floats:
        """Return the blocks' duals as flows, which is the inverse of ``duals``."""
        return np.concatenate([[], *map(np.ravel, duals)]).reshape(-1, self._width)[self._kept]

    def duals(self, flows: Floats) -> Duals:
        """Return ``flows`` split into one array of duals for each block, with 0 for edges left out."""
        rows = np.zeros((len(self._kept), self._width))
        rows[self._kept] = flows
        return tuple(np.split(rows.reshape(-1, self.shape[1]), np.cumsum(self._counts, dtype=int))[:-1])

    @cached_property
    def _forest(self) -> Forest:
        """The heaviest spanning forest of the coefficients, with the anchors as one last node."""
        edges = Block(0, self._ends.T, np.repeat(self.radii, self._width))
        return Forest(edges, self._design.matrix.shape[1] + 1)

    @cached_property
    def shifts(self) -> sparse.csr_array:
        """A sparse matrix with an indicator column for each component that is tied to no anchor."""
        trees = np.asarray(self._forest.trees.labels[0])
        members = sparse.eye_array(trees.max() + 1, format="csr")[trees[:-1]]
        return members[:, np.arange(trees.max() + 1) != trees[-1]]

    def factor_shifts(self, hessian: Hessian, ridge: Floats, errors: Floats, compliance: Compliance) -> Solve:
        """Return a solver of the Newton system whose steps move each component as a whole.

        Components with a ridge stay, since that takes up any imbalance, and may be too slight to solve for.
        """
        shifts = self.shifts[:, ridge @ self.shifts == 0]
        solve = newton_solver(Design(self._design.matrix @ shifts), hessian, ridge @ shifts, errors @ shifts)
        return lambda forces, misses: (shifts @ solve(forces @ shifts), misses)

    def rerouted(self, flows: Floats, demand: Floats) -> Floats:
        """Return ``flows`` plus those on the heaviest spanning forest that carry ``demand``."""
        supply = (demand @ self.shifts).sum() - demand.sum()  # that of the anchors
        routed = flows.copy()
        self._forest.route(np.append(demand, supply)[:, None], routed.reshape(-1, 1))
        return routed

    def factor(self, hessian: Hessian, ridge: Floats, errors: Floats, compliance: Compliance) -> Solve:
        """Return a function that solves the Newton system for the steps of the coefficients and flows."""
        masses = (self._design.diagonal(hessian.weights) + ridge)[: self.size]
        masses = masses.reshape(-1, self._width).mean(axis=0)
        inverse = 1 / (compliance.diagonal + 1 / (_STIFFEST * np.where(masses > 0, masses, np.inf)))
        normal = np.zeros_like(inverse) if compliance.normal is None else compliance.normal
        bends = EdgeCurvature(inverse, inverse * normal / np.sqrt(1 + row_dots(inverse * normal, normal)))
        diagonal, rows = inverse - bends.normal**2, None
        if self._width > 1 and self._work and inverse.size:
            diagonal, rows = inverse, -bends.normal[:, :, None] * bends.normal[:, None, :]
        stiffness = Hessian(
            np.abs(diagonal).ravel(), rows, lambda x: flow_along(bends, x.reshape(inverse.shape)).ravel()
        )
        step_for = newton_solver(self._design, hessian, ridge, errors, (self._edges, stiffness), self._work)

        def solve(forces: Floats, misses: Floats) -> tuple[Floats, Floats]:
            """Return the Newton steps of the coefficients and of the duals.

            ``forces`` is the right side of the coefficients' equations, and ``misses`` that of the edges'.
            """
            step = step_for(forces + self.flow(flow_along(bends, misses), forces.shape))
            flows = flow_along(bends, stretches := self.differences(step, linear=True) - misses)
            # Along the normal the flow is a small difference of large numbers, so it is refined once.
            rest = stretches - flows / inverse - normal * row_dots(normal, flows)
            return step, flows + flow_along(bends, rest)

        return solve

    def fused(self, path: CentralPath, masses: Floats) -> Iterator[Floats]:
        """Yield versions of the current coefficients, averaged over the edges whose differences vanish."""
        heights, before, after = (each[:, 0] for each in path.lengths())
        # An edge that carries next to no flow has a difference of next to nothing, and no trend.
        vanishes = (after <= VANISHES_BELOW * before) | (after <= 1e-4 * (heights - before))
        chosen = np.repeat(vanishes | (self.radii == np.inf), self._width)
        is_pinned = chosen & (self._ends[1] == len(masses))
        labels = Partition.label_components(len(masses), self._ends.T.copy(), chosen & ~is_pinned)
        groups, weights = Partition((labels,)), np.maximum(masses, 1e-30 * masses.max() or 1.0)
        for x in (path.point + path.reach(path.prediction) * path.prediction.step, path.point):
            means = np.array(groups.mean(x, weights))
            means[labels[self._ends[0, is_pinned]]] = 0.0 - self._at_zero.ravel()[is_pinned]
            yield groups.expand(means)


class MatrixSystem(_PenalisedDesign):
    """The Newton systems of a design that only picks nodes, under any matrix of differences.

    There is no ridge, and they are solved as saddle-point systems.
    """

    def __init__(self, design: Design, blocks: Sequence[Block], shape: tuple[int, ...]) -> None:
        """Build the differences of the one block, which has a matrix."""
        super().__init__(design, shape)
        block: Any = blocks[0]
        #: The identity, since no forest carries what is left of an imbalance.
        self.shifts = sparse.eye_array(self.size, format="csr")
        self._block, self.radii, self._saddle = block, block.radii, Saddle.of(block.matrix, shape[1])
        self._edges = Design(sparse.kron(block.matrix, sparse.eye_array(shape[1]), format="csr"))
        self._at_zero = block.differences(np.zeros(shape))

    def with_radii(self, radii: Floats) -> Differences:
        """Return the same differences with other radii, as the central path takes them."""
        return self._block.with_radii(radii)

    def duals(self, flows: Floats) -> Duals:
        """Return ``flows`` as the duals of the one block."""
        return (flows,)

    def factor(self, hessian: Hessian, ridge: Floats, errors: Floats, compliance: Compliance) -> Solve:
        """Return a function that solves the Newton system for the steps of the coefficients and flows."""
        (n, width), sums, rows = self.shape, self._design.transposed, hessian.rows
        couplings = None if rows is None else (sums @ rows.reshape(-1, width)).reshape(n, width, width)
        return self._saddle.factored((sums @ hessian.diagonal).reshape(n, width), couplings, compliance)

    factor_shifts = factor

    def rerouted(self, flows: Floats, demand: Floats) -> Floats:
        """Return ``flows`` as they are, since general differences have no forest to carry ``demand``."""
        return flows

    def fused(self, path: CentralPath, masses: Floats) -> Iterator[Floats]:
        """Yield the current point with its vanishing differences made zero, if it can be, then as it is."""
        with suppress(np.linalg.LinAlgError):
            yield path.on_face(self.radii == 0)
        yield path.point


NewtonSystem = GraphSystem | MatrixSystem
