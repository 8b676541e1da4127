"""A model at every gamma: an objective, and the graphs along which it fuses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fusionkit._fitting.lla import calibrated_penalty, median_lengths, minimize_concave
from fusionkit._fitting.minimize import minimize
from fusionkit._fitting.objective import Objective, Quadratic
from fusionkit._graphs.graph import Graph, trusted_graph
from fusionkit._prox.block import Block, dual_size
from fusionkit._prox.contraction import BlockContraction, contract
from fusionkit._prox.duals import Dual
from fusionkit._prox.fusion import partition_by_edges
from fusionkit._prox.partition import Partition
from fusionkit._prox.settings import Settings
from fusionkit._prox.solution import Solution
from fusionkit.penalties._base import Penalty


@dataclass(frozen=True, eq=False)
class Problem:
    """``objective(U) + gamma * sum_mode sum_e w_e * penalty(||slice i - slice j||) + sparsity(U)``."""

    objective: Objective
    #: The operator's blocks at gamma 1: one for each clustered mode, and last any sparsity block.
    unit_blocks: tuple[Block, ...]
    penalty: Penalty | None
    settings: Settings
    #: For a contraction, the ``lengths`` of the whole problem, which a concave penalty keeps as its scale.
    whole_lengths: tuple[float, ...] | None = None

    @classmethod
    def of(
        cls,
        objective: Objective,
        graphs: Sequence[Graph | None],
        settings: Settings,
        norm: float = 2.0,
        penalty: Penalty | None = None,
        sparsity: Block | None = None,
    ) -> "Problem":
        """Return the problem that fuses along ``graphs``, which has None for a mode that is not clustered."""
        blocks = [Block(mode, graph.edges, graph.weights, norm) for mode, graph in enumerate(graphs) if graph]
        return cls(objective, (*blocks, *([sparsity] if sparsity else [])), penalty, settings)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that are clustered."""
        return tuple(block.mode for block in self.unit_blocks if block.anchors is None)

    @property
    def norm(self) -> float:
        """The norm of the differences in the fusion penalty: 1, 2 or infinity."""
        return self.unit_blocks[0].norm

    @property
    def sparsity(self) -> Block | None:
        """The block that ties each feature to its centre, if there is one."""
        return None if self.unit_blocks[-1].anchors is None else self.unit_blocks[-1]

    @property
    def graphs(self) -> tuple[Graph | None, ...]:
        """The graph of each mode, as a read-only view of its block."""
        shape = self.objective.shape
        graphs: list[Graph | None] = [None] * len(shape)
        for mode, block in zip(self.modes, self.unit_blocks, strict=False):
            graphs[mode] = trusted_graph(shape[mode], block.edges.view(), block.radii.view())
        return tuple(graphs)

    @cached_property
    def components(self) -> Partition:
        """The connected components of the graphs, which is the partition at which every path ends."""
        blocks = self.unit_blocks
        return partition_by_edges(self.objective.shape, blocks, [block.radii > 0 for block in blocks])

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """Each block's median edge in the data. It scales a concave penalty, so contraction must keep it."""
        return self.whole_lengths or median_lengths(self.objective.start(), self.unit_blocks)

    @cached_property
    def dual_size(self) -> int:
        """The number of edges times the length of a slice, which measures both time and memory."""
        return dual_size(self.unit_blocks, self.objective.shape)

    def blocks(self, gamma: float) -> tuple[Block, ...]:
        """Return the blocks with their radii times ``gamma``, but for a sparsity block, which stays."""
        return tuple(block.times(gamma) if block.anchors is None else block for block in self.unit_blocks)

    def with_scaled_graphs(self, factors: Mapping[int, float]) -> "Problem":
        """Return this problem with the graph's weights in each mode of ``factors`` times that factor."""
        if all(factor == 1 for factor in factors.values()):
            return self
        blocks = (
            block.with_radii(block.radii * factors.get(block.mode, 1.0)) if block.anchors is None else block
            for block in self.unit_blocks
        )
        return replace(self, unit_blocks=tuple(blocks))

    def solve(
        self, gamma: float, warm: Solution | None = None, duals: tuple[Dual, ...] | None = None
    ) -> Solution:
        """Return the minimiser at ``gamma`` with the norm itself as the penalty, starting from ``warm``.

        ``duals`` is a guess at the optimal ones. By default they are those of ``warm``.
        """
        blocks = self.blocks(gamma)
        if warm is None:
            return minimize(self.objective, blocks, self.settings)
        start = None if isinstance(self.objective, Quadratic) else warm.centroids  # the operator reads none
        return minimize(self.objective, blocks, self.settings, start=start, duals=duals or warm.duals)

    def lla(self, convex: Solution, gamma: float, most_steps: int | None = None) -> Solution:
        """Return a local minimiser under the concave penalty, reached from ``convex``, or else ``convex``.

        ``most_steps`` caps the reweightings of a penalty that sets no number of its own.
        """
        if self.penalty is None or gamma in (0, float("inf")):
            return convex
        lengths = zip(
            self.lengths, median_lengths(convex.centroids, self.unit_blocks), self.modes, strict=False
        )
        penalties = [
            calibrated_penalty(self.penalty, first or now or 1.0, gamma) for first, now, _ in lengths
        ]
        return minimize_concave(
            self.objective, self.blocks(gamma), penalties, self.settings, convex, most_steps
        )

    def restrict(self, partition: Partition) -> "Problem":
        """Return the problem in which the clusters of ``partition`` are single nodes."""
        shape = self.objective.shape
        blocks = tuple(BlockContraction.of(block, partition, shape).coarse for block in self.unit_blocks)
        return self.on_clusters(partition, blocks)

    def contract(self, solution: Solution) -> tuple["Problem", Solution]:
        """Return the problem on the clusters of ``solution``, and that solution as a warm start for it."""
        partition = solution.partition
        if partition.is_trivial:
            return self, solution
        blocks, duals, _ = contract(self.unit_blocks, solution.duals, partition, self.objective.shape)
        start = replace(solution, duals=duals, partition=partition.singletons())
        return self.on_clusters(partition, blocks), start

    def on_clusters(self, partition: Partition, blocks: tuple[Block, ...]) -> "Problem":
        """Return the problem with one node for each cluster of ``partition``, and ``blocks`` between them."""
        size = dual_size(blocks, partition.compact_shape(self.objective.shape))
        settings = self.settings.for_contraction(size)
        settings = replace(settings, certify=False) if settings.certify else settings
        lengths = None if self.penalty is None else self.lengths
        return Problem(self.objective.restrict(partition), blocks, self.penalty, settings, lengths)
