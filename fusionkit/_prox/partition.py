"""Cluster labels for each mode of an array."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusionkit._prox.block import packed
from fusionkit._prox.kernels.components import label_components
from fusionkit._utils.compilation import kernel
from fusionkit._utils.types import Floats, Ints, Mask


@kernel
def _add_slices(array: Floats, labels: Ints, out: Floats) -> None:
    """Add each slice along the middle axis of ``array`` to the slice of ``out`` that its label names."""
    for outer in range(array.shape[0]):
        for node in range(array.shape[1]):
            label = labels[node]
            for inner in range(array.shape[2]):
                out[outer, label, inner] += array[outer, node, inner]


@kernel
def by_first_row(labels: Ints, rows: Ints, n_clusters: int) -> tuple[Ints, Ints]:
    """Return ``labels[rows]`` numbered in order of first occurrence, and the old label of each new one."""
    renamed, count = labels[rows], 0
    numbers, order = np.full((2, n_clusters), -1, np.int32)
    for place, label in enumerate(renamed):
        if numbers[label] < 0:
            numbers[label], order[count], count = count, label, count + 1
        renamed[place] = numbers[label]
    return renamed, order[:count]


def members(labels: Ints) -> list[Ints]:
    """Return, for each cluster in turn, the positions of its members."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def sum_by_label(array: Floats, labels: Ints, count: int, mode: int = 0) -> Floats:
    """Return the sum of the slices of ``array`` along ``mode`` for each of ``count`` labels."""
    before, after = array.shape[:mode], array.shape[mode + 1 :]
    outer, inner = math.prod(before), math.prod(after)
    out = np.zeros((outer, count, inner))
    slices = packed(array, float).reshape(outer, len(labels), inner)
    _add_slices(slices, packed(labels, np.int32), out)
    return out.reshape(*before, count, *after)


@dataclass(frozen=True, eq=False)
class Partition:
    """Labels 0..K-1 for each clustered mode, and None for the others.

    A *block* is one cluster of each clustered mode; a *compact* array has one slice per cluster.
    """

    labels: tuple[Ints | None, ...]

    @staticmethod
    def label_components(n_nodes: int, edges: Ints, chosen: Mask) -> Ints:
        """Return the component of each node along the chosen edges, numbered by first node."""
        return label_components(n_nodes, edges, chosen)

    @cached_property
    def counts(self) -> tuple[int | None, ...]:
        """The number of clusters in each mode, or None for a mode that is not clustered."""
        return tuple(None if labels is None else int(labels.max()) + 1 for labels in self.labels)

    @cached_property
    def _merged(self) -> list[tuple[int, Ints, int]]:
        """The mode, labels and count of each mode along which a compact array differs from the full one."""
        return [
            (mode, labels, count)
            for mode, (labels, count) in enumerate(zip(self.labels, self.counts, strict=True))
            if labels is not None and count is not None
            if count < len(labels) or (labels[1:] < labels[:-1]).any()
        ]

    @property
    def is_trivial(self) -> bool:
        """Whether each slice is alone and in its place, so that a compact array is the full array."""
        return not self._merged

    def compact_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of an array with one slice per cluster, given that of the full one."""
        return tuple(count or n for count, n in zip(self.counts, shape, strict=True))

    def singletons(self) -> "Partition":
        """Return the partition of this one's clusters in which each is alone."""
        return Partition(tuple(None if n is None else np.arange(n, dtype=np.int32) for n in self.counts))

    def expand(self, compact: Floats) -> Floats:
        """Return the full array, in which every entry has the value of its block in ``compact``."""
        for mode, labels, count in self._merged:
            assert compact.shape[mode] == count, "expand takes one slice for each cluster"
            compact = compact.take(labels, axis=mode)
        return compact

    def sum(self, array: Floats) -> Floats:
        """Return the sum of ``array`` over each block of the partition. Axes of length 1 are broadcast."""
        for mode, labels, count in self._merged:
            if array.shape[mode] == len(labels):
                array = self._sum_along(array, labels, count, mode)
            else:
                shape = [count if axis == mode else 1 for axis in range(array.ndim)]
                array = array * np.bincount(labels, minlength=count).reshape(shape)
        return array

    def take(self, array: Floats) -> Floats:
        """Return one entry of ``array`` from each block, which undoes ``expand``."""
        for mode, labels, count in self._merged:
            array = array.take(self._members(labels, count, mode), axis=mode)
        return array

    def _sum_along(self, array: Floats, labels: Ints, count: int, mode: int) -> Floats:
        """Return the sum of the slices along ``mode`` that share a label."""
        return sum_by_label(array, labels, count, mode)

    def _members(self, labels: Ints, count: int, mode: int) -> Ints:
        """Return the index of one member of each cluster of ``mode``."""
        members = np.empty(count, np.intp)
        members[labels] = np.arange(len(labels))
        return members

    def mean(self, array: Floats, weights: Floats | None = None) -> Floats:
        """Return the weighted mean of ``array`` in each block, which is exact if its entries are equal."""
        if self.is_trivial:
            return array
        weights = np.ones((1,) * array.ndim) if weights is None else weights
        reference = self.take(array).astype(float, copy=False)
        departures = self.expand(reference)
        departures -= array
        departures *= weights
        return reference - self.sum(departures) / self.sum(weights)

    def then(self, coarser: "Partition") -> "Partition":
        """Return the partition of the slices in which this one's clusters are grouped as ``coarser`` says."""
        return type(self)(
            tuple(
                second if first is None else first if second is None else second[first]
                for first, second in zip(self.labels, coarser.labels, strict=True)
            )
        )
