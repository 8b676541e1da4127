"""The caller's options, as one typed and checked object."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from fusionkit._graphs.graph import Graph
from fusionkit._prox.devices import require_client
from fusionkit._prox.settings import Settings
from fusionkit._spec.effects import EffectsLike
from fusionkit._utils.types import Auto, Counts, Device, Progress, Seed, Solver, TableLike
from fusionkit._utils.validation import check_choice, check_flag, check_integer, check_number, read_counts
from fusionkit.losses._location import Squared
from fusionkit.losses._names import LossLike
from fusionkit.penalties._built_in import PenaltyLike

#: A graph, or a square matrix of weights.
GraphLike: TypeAlias = Graph | TableLike
#: One for each mode, where None stands for the default.
GraphsLike: TypeAlias = Sequence[GraphLike | None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The arguments that the verbs, ``fuse`` and the estimators share. :func:`fusionkit.cluster` has each.

    Those that need no data are checked here, and the others as the ``ModelSpec`` is built.
    """

    # The model
    graph: GraphLike | GraphsLike | None = None
    loss: LossLike = "squared"
    penalty: PenaltyLike = None
    sparsity: float | Auto = 0.0
    standardize: bool = False
    effects: EffectsLike = "none"
    flip: bool = False
    covariates: TableLike | None = None
    sample_weight: ArrayLike | None = None
    cell_weight: TableLike | None = None
    norm: float = 2.0
    # The point of its path
    n_clusters: Counts = None
    gamma: float | None = None
    min_cluster_size: int | None = None
    # The work
    solver: Solver = "auto"
    tol: float = 1e-6
    max_iter: int | None = None
    device: Device = "cpu"
    n_shards: int | None = None
    random_state: Seed = 0
    n_jobs: int | None = None
    progress: Progress = "auto"

    settings: Settings = field(init=False)

    def __post_init__(self) -> None:
        """Check the options, and replace each by its checked value."""
        checked = vars(self)
        checked["settings"] = Settings(self.solver, self.tol, self.max_iter, self.device, self.n_shards)
        checked["norm"] = read_norm(self.norm)
        checked["standardize"] = check_flag("standardize", self.standardize)
        checked["flip"] = check_flag("flip", self.flip)
        checked["progress"] = check_choice("progress", self.progress, ["auto", True, False])
        if isinstance(self.sparsity, str):
            check_choice("sparsity, if not a number,", self.sparsity, ["auto"])
        else:
            checked["sparsity"] = check_number("sparsity", self.sparsity, low=0)
        if self.gamma is not None:
            checked["gamma"] = read_gamma(self.gamma)
        if self.min_cluster_size is not None:
            checked["min_cluster_size"] = check_integer("min_cluster_size", self.min_cluster_size, low=1)
        if not isinstance(self.random_state, np.random.Generator | np.random.RandomState | None):
            checked["random_state"] = check_integer("random_state", self.random_state, low=0)
        if self.n_jobs is not None:
            checked["n_jobs"] = check_integer("n_jobs", self.n_jobs)
        if self.n_jobs == 0:
            raise ValueError("n_jobs must not be 0: give a number of workers, -1 for all cores, or None.")

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Options":
        """Return the options among the named ``arguments`` of a call."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    @property
    def chooses_effects(self) -> bool:
        """Whether ``effects`` is "auto"."""
        return isinstance(self.effects, str) and self.effects == "auto"

    @property
    def what_needs_all_cells(self) -> str | None:
        """A phrase that names the first option that needs the whole dense table at once, or None."""
        is_squared = type(self.loss) is Squared or self.loss == "squared"
        reasons = {
            "another loss, which is calibrated and evaluated on all cells": not is_squared,
            "a concave penalty, which reweights all edges": self.penalty is not None,
            "sparsity, which measures every column": self.sparsity != 0,
            "a given graph, which numbers all rows": self.graph is not None,
            "covariates, which number all rows": self.covariates is not None,
            "cell_weight, which numbers all cells": self.cell_weight is not None,
            "sample_weight, which numbers all rows": self.sample_weight is not None,
            "any effects but 'auto', 'none' and 'columns'": str(self.effects)
            not in {"auto", "none", "columns"},
        }
        return next((reason for reason, applies in reasons.items() if applies), None)

    def check_shards(self, modes: Sequence[int], *, is_path: bool = False) -> None:
        """Raise an error if ``n_shards`` is given for a model that it cannot spread, or without a client."""
        if self.n_shards is None:
            return
        if len(modes) > 1 and (is_path or self.gamma is not None):
            raise ValueError(
                "n_shards cannot spread a path or a given gamma in several modes: the difference of two "
                "columns runs through every shard of rows, so the whole array would travel in each round. "
                "Ask for a fit without gamma, cluster one mode, or leave n_shards out."
            )
        if self.sparsity != 0:
            raise ValueError(
                "n_shards cannot be given with sparsity: the norm of a column runs through every shard, "
                "so the whole array would travel in each round. Select columns on a sample first."
            )
        require_client()

    def counts(self, shape: Sequence[int], modes: Sequence[int]) -> tuple[int | None, ...] | None:
        """Return the number of clusters asked for in each mode of an array, or None if none is."""
        counts = read_counts(self.n_clusters, modes, shape)
        if counts is not None and self.gamma is not None:
            raise ValueError("Give gamma or n_clusters, not both: each determines the other.")
        return counts


def read_gamma(gamma: object, name: str = "gamma") -> float:
    """Return ``gamma`` as a float, checked to lie from zero to infinity."""
    return check_number(name, gamma, low=0, allow_inf=True)


def read_gammas(gammas: Any) -> list[float] | None:
    """Return the caller's gammas as a list of checked floats, or None if there are none."""
    if gammas is None:
        return None
    if np.ndim(gammas) != 1 or len(gammas) == 0:
        raise ValueError(
            f"gammas must be a non-empty list of numbers, or None for an automatic grid, not {gammas!r}."
        )
    if isinstance(gammas, np.ndarray):
        gammas = gammas.tolist()  # a masked entry becomes None, which is refused
    return [
        gamma if type(gamma) is float and gamma >= 0 else read_gamma(gamma, "Each of gammas")
        for gamma in gammas
    ]


def read_norm(norm: float) -> float:
    """Return the norm of the fusion penalty as a float, checked to be 1, 2 or infinity."""
    return float(check_choice("norm", norm, [1, 2, math.inf]))


def read_graph(graph: Any, size: int, noun: str = "row") -> Graph:
    """Return the caller's graph on ``size`` slices, from a ``Graph`` or a square matrix of weights."""
    if getattr(graph, "shape", None) == (size, size) or sparse.issparse(graph):
        graph = Graph.from_adjacency(graph)
    if not isinstance(graph, Graph):
        raise TypeError(
            f"graph must be a Graph or a {size} x {size} matrix of weights, not {type(graph).__name__}. "
            "Make one with fk.build_graph(X, kind=...) or fk.Graph(n_nodes, edges, weights)."
        )
    if graph.n_nodes != size:
        raise ValueError(f"The graph has {graph.n_nodes} nodes, but the data has {size} {noun}s.")
    return graph
