"""Contract shards where they lie. A shard merges only its home rows, and ghosts follow their originals."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from fusionkit._dask.consensus import Border
from fusionkit._dask.shard import NAMES_PER_SHARD, Iterate, Shard
from fusionkit._dask.workers import Remote, Workers
from fusionkit._prox.contraction import BlockContraction, contract_quadratic
from fusionkit._prox.kernels.components import label_components
from fusionkit._prox.partition import Partition
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask

#: The means and weights of a shard's groups, and the loss within them.
_Homes = tuple[Floats, Floats, float]


@dataclass(frozen=True, eq=False)
class Merge:
    """A shard, and the group that each of its home rows is to join."""

    shard: Shard
    labels: Ints
    #: The rising numbers by which ghosts name the home rows, if those are not their places.
    numbers: Ints | None = None

    def __sizeof__(self) -> int:
        return self.shard.__sizeof__()

    def places(self, named: Ints) -> Ints:
        """The places of the home rows that ghosts name so."""
        return named if self.numbers is None else self.numbers.searchsorted(named)


def fused_groups(iterate: Iterate, agreed: Floats, heaviest: float) -> Merge:
    """The fused home rows, in groups that weigh at most ``heaviest``."""
    shard = iterate.whole_shard()
    edges, n = shard.block.edges, shard.n_home
    is_fused = (shard.block.lengths(iterate.whole_point(agreed)) == 0) & (edges[:, 0] < n) & (edges[:, 1] < n)
    _keep_light(edges, is_fused, shard.weights[:n, 0].copy(), heaviest)
    return Merge(shard, label_components(n, edges, is_fused))


@kernel
def _keep_light(edges: Ints, chosen: Mask, masses: Floats, heaviest: float) -> None:
    """Drop each chosen edge that would make a component too heavy."""
    parents = np.arange(len(masses))
    for edge in np.flatnonzero(chosen):
        i, j = np.int64(edges[edge, 0]), np.int64(edges[edge, 1])
        while parents[i] != i:
            parents[i] = i = parents[parents[i]]
        while parents[j] != j:
            parents[j] = j = parents[parents[j]]
        chosen[edge] = i != j and masses[i] + masses[j] <= heaviest
        if chosen[edge]:
            parents[max(i, j)] = min(i, j)
            masses[min(i, j)] += masses[max(i, j)]


def contract_shards(workers: Workers, merges: Sequence[Remote]) -> tuple[list[Remote], float]:
    """The shards whose rows are the groups, and the loss that the merges have fixed."""
    border = Border(workers.fetch(attrgetter("shard.ghosts"), merges))
    homes = workers.map(_home_groups, merges)
    labels, *arrays, losses = zip(*workers.fetch(_groups_of, merges, homes, border.homes), strict=True)
    names = [
        NAMES_PER_SHARD * number + shard_labels.astype(np.int64) for number, shard_labels in enumerate(labels)
    ]
    for_ghosts = (border.for_ghosts(np.concatenate(parts)) for parts in (names, *arrays))
    return workers.map(_contracted, merges, homes, *for_ghosts), sum(losses)


def _home_groups(merge: Merge) -> _Homes:
    shard, home = merge.shard, slice(merge.shard.n_home)
    return contract_quadratic(shard.target[home], shard.weights[home], Partition((merge.labels, None)))


def _groups_of(merge: Merge, homes: _Homes, named: Ints) -> tuple[Ints, Floats, Floats, float]:
    """The label, mean and weight of the group of each of the ``named`` rows, and the shard's fixed loss."""
    labels = merge.labels[merge.places(named)]
    target, weights, loss = homes
    return labels, target[labels], weights[labels], loss


def _contracted(
    merge: Merge, homes: _Homes, names: Ints, ghost_target: Floats, ghost_weights: Floats
) -> Shard:
    shard, (target, weights, _) = merge.shard, homes
    names, first, places = np.unique(names, return_index=True, return_inverse=True)
    groups = Partition((np.r_[merge.labels, len(target) + places].astype(np.int32), None))
    contraction = BlockContraction.of(shard.block, groups, shard.target.shape)
    target, weights = np.vstack([target, ghost_target[first]]), np.vstack([weights, ghost_weights[first]])
    return Shard(target, weights, contraction.coarse, contraction.restrict(shard.dual), names)
