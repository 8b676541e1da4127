"""What fits and paths have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import fields
from typing import TypeAlias, TypeVar

import numpy as np

from fusionkit._fitting.problem import Problem
from fusionkit._graphs.graph import Graph
from fusionkit._path.path import SolutionPath
from fusionkit._results.adjustments import effects_for_caller
from fusionkit._results.frames import like_input
from fusionkit._results.saving.archive import File, write_archive
from fusionkit._results.text import Summary
from fusionkit._spec.effects import Effects
from fusionkit._spec.model_spec import ModelSpec
from fusionkit._utils.types import Array
from fusionkit._utils.validation import check_choice

Item = TypeVar("Item")
#: One item, or, for the verbs that may cluster several modes, one for each mode or None.
ByMode: TypeAlias = Item | tuple[Item | None, ...]


class Result(ABC):
    """The data, the graphs and saving. Subclasses are frozen dataclasses."""

    _spec: ModelSpec
    _path: SolutionPath

    @property
    def data(self) -> Array:
        """The input as it was read: floats, with NaN for missing cells, and a mixed table's categories."""
        data = self._spec.layout.data
        return like_input(data, np.asarray(data.values))

    @property
    def names(self) -> tuple[tuple[Hashable, ...] | None, ...]:
        """The names of each mode's slices: of the rows, then of the columns. None where there are none."""
        data = self._spec.layout.data
        if data.codebook is not None:
            return tuple(data.names[0]), data.codebook.names
        return tuple(None if names is None else tuple(names) for names in data.names)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that are clustered: ``(0,)`` for rows, ``(0, 1)`` for rows and columns."""
        return self._spec.modes

    @property
    def graph(self) -> ByMode[Graph]:
        """The :class:`Graph` that was used, or a tuple with one per mode."""
        graphs = {mode: graph for mode, graph in enumerate(self._problem.graphs) if graph is not None}
        return self._by_mode(lambda mode: self._spec.layout.graph_to_caller(graphs[mode], mode))

    @property
    def effects(self) -> Effects:
        """The :class:`Effects` that were taken out before clustering: levels, scales, signs, coefficients."""
        return effects_for_caller(self._spec.layout)

    @abstractmethod
    def summary(self) -> Summary:
        """Return a report to print."""

    def save(self, file: File) -> None:
        """Write this result, with its data, to one .npz file that :func:`load` reads.

        Parameters
        ----------
        file : path or binary stream
            A path is used as it is given, and is replaced only once the new file is complete.
        """
        from fusionkit._results.saving.format import as_tree  # which imports pandas

        write_archive(file, as_tree(self))

    @property
    def _problem(self) -> Problem:
        """The problem as it was solved, whose weights may be adapted from those of the spec."""
        return self._path.problem

    def _clustered_mode(self, mode: int | None) -> int:
        """Return ``mode`` if it is a clustered one, or for None the first clustered mode."""
        return self.modes[0] if mode is None else check_choice("mode", mode, self.modes)

    def _each_mode(self, value: Callable[[int], Item]) -> tuple[Item | None, ...]:
        """Return a tuple with ``value(mode)`` for each clustered mode, and None for the others."""
        ndim = len(self._spec.layout.shape)
        return tuple(value(mode) if mode in self.modes else None for mode in range(ndim))

    def _by_mode(self, value: Callable[[int], Item]) -> ByMode[Item]:
        """Return ``value(0)`` for a result of ``cluster``, and a tuple by mode for the other verbs."""
        return self._each_mode(value) if self._spec.per_mode else value(self.modes[0])

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        return self.summary().as_html()

    def __getstate__(self) -> dict[str, object]:
        """Return the fields that pickle saves, without anything that is cached."""
        # What was expanded on demand can be many times the size of the result.
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
