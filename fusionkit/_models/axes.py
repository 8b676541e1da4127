"""Axes and scales of feature space. No sign depends on the linear algebra library."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from fusionkit._graphs.graph import Graph
from fusionkit._spec.scaling import column_moments
from fusionkit._utils.types import Floats, Ints


def leading_signs(columns: Floats) -> Floats:
    """The sign of each column's largest entry, and 1 for a column of zeros."""
    largest = columns[np.abs(columns).argmax(axis=0), np.arange(columns.shape[1])]
    return np.where(largest < 0, -1.0, 1.0)


def with_fixed_signs(columns: Floats) -> Floats:
    """The columns, each turned so that its largest entry is positive."""
    return columns * leading_signs(columns)


def principal_axes(centred: Floats, count: int) -> Floats:
    """The ``count`` leading right singular vectors, as columns."""
    return with_fixed_signs(np.linalg.svd(centred, full_matrices=False)[2][:count].T)


def whitening(covariance: Floats) -> Floats:
    """The symmetric inverse root, which sends directions of no variance to zero."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


class Scaling(NamedTuple):
    """The mean and standard deviation of each column; 1 for a constant one."""

    center: Floats
    scale: Floats

    @classmethod
    def of(cls, values: Floats) -> "Scaling":
        return cls(*column_moments(values, None, np.ones(values.shape[1], bool)))

    def apply(self, values: Floats) -> Floats:
        return (values - self.center) / self.scale


def row_dots(left: Floats, right: Floats) -> Floats:
    """The inner product of each pair of rows, as a column."""
    return np.einsum("ik,ik->i", left, right)[:, None]


def directions(rows: Floats) -> Floats:
    """The rows at unit length, and a fixed direction for a row of zeros."""
    lengths = np.sqrt(row_dots(rows, rows))
    return np.where(lengths > 0, rows / np.where(lengths > 0, lengths, 1), rows.shape[1] ** -0.5)


def with_agreeing_signs(rows: Floats, graph: Graph) -> Floats:
    """The rows, turned so that neighbours agree along the spanning tree of the most nearly parallel ones."""
    n, unit = len(rows), directions(rows)
    costs = 2 - np.abs(row_dots(unit[graph.edges[:, 0]], unit[graph.edges[:, 1]])[:, 0])
    # A dear edge from one extra node to every row makes a single tree of any graph.
    heads, tails = (
        np.r_[graph.edges[:, 0], np.arange(n)],
        np.r_[graph.edges[:, 1], np.full(n, n)].astype(np.int32),
    )
    ends = heads.astype(np.int32), tails
    tree = minimum_spanning_tree(sparse.csr_array((np.r_[costs, np.full(n, 3.0)], ends), (n + 1, n + 1)))
    order, parents = breadth_first_order(tree, n, directed=False)
    unit = np.vstack([unit, principal_axes(unit, 1).T])
    signs = np.r_[np.where(row_dots(unit[:n], unit[parents[:n]])[:, 0] < 0, -1.0, 1.0), 1.0]
    for node in order[1:]:
        signs[node] *= signs[parents[node]]
    return rows * signs[:n, None]


def members(labels: Ints) -> list[Ints]:
    """The rows of each cluster."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def singular_axes(matrix: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """The leading left vectors, values and right vectors, as rows, with zeros beyond the matrix's size."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    signs, spare = leading_signs(right[:count].T)[:, None], max(0, count - len(values))
    left, right = (np.pad(signs * axes[:count], ((0, spare), (0, 0))) for axes in (left.T, right))
    return left, np.pad(values[:count], (0, spare)), right
