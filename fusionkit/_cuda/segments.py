"""Sums of rows by group, in a fixed order and without atomics."""

from dataclasses import dataclass

import numpy as np

from fusionkit._cuda.kernels.gather import sum_rows
from fusionkit._cuda.runtime import Launch, machine, packed, xp
from fusionkit._utils.types import Floats, Ints

#: The most rows that one thread adds up. A larger group, such as a hub's edges, is summed as a tree.
LONGEST_RUN = 64


@dataclass(frozen=True, eq=False)
class Segments:
    """The rows of each group, laid out for sums on the GPU by ``kernels.gather``.

    A large group is summed in several levels, each of which adds up the results of the one before.
    """

    levels: tuple[tuple[Ints, Ints], ...]
    sizes: Ints

    @classmethod
    def of(cls, groups: Ints, count: int, codes: Ints | None = None) -> "Segments":
        """Return the items listed by group: item ``c`` is in ``groups[c]``, as ``codes[c]`` or else ``c``."""
        order = np.argsort(groups, kind="stable")
        starts = np.searchsorted(groups[order], xp.arange(count + 1, dtype=groups.dtype))
        return cls.of_sorted(starts, order if codes is None else codes[order])

    @classmethod
    def of_sorted(cls, starts: Ints, codes: Ints) -> "Segments":
        """Return the segments in which group ``g`` holds ``codes[starts[g]:starts[g + 1]]``."""
        sizes = runs = starts[1:] - starts[:-1]
        levels, longest = [], int(sizes.max()) if len(sizes) else 0
        while longest > LONGEST_RUN:
            runs, longest = (runs + (LONGEST_RUN - 1)) // LONGEST_RUN, -(-longest // LONGEST_RUN)
            firsts = np.concatenate([starts[:1], np.cumsum(runs)])
            pieces = xp.arange(int(firsts[-1]) + 1)
            # The piece past the last falls in no group, and so starts at the end.
            owners = np.searchsorted(firsts, pieces, side="right") - 1
            levels.append((starts[owners] + (pieces - firsts[owners]) * LONGEST_RUN, codes))
            starts, codes = firsts, 2 * pieces[:-1]
        levels.append((starts, codes))
        return cls(
            tuple((packed(starts, np.uint32), packed(codes, np.uint32)) for starts, codes in levels), sizes
        )

    def partial_sums(self, source: Floats) -> tuple[list[Launch], Floats]:
        """Return the launches that sum all levels but the last, and the rows that they leave for it."""
        launches = []
        for starts, codes in self.levels[:-1]:
            out = xp.empty((len(starts) - 1, source.shape[1]), source.dtype)
            launches.append(machine.bind(sum_rows, out.size, starts, codes, source, out))
            source = out
        return launches, source

    def sum(self, source: Floats) -> Floats:
        """Return, for each group, the signed sum of its rows of ``source``."""
        out = xp.zeros((len(self.sizes), source.shape[1]), source.dtype)
        if out.size and len(self.levels[0][1]):
            launches, source = self.partial_sums(packed(source))
            for launch in [*launches, machine.bind(sum_rows, out.size, *self.levels[-1], source, out)]:
                launch()
        return out

    def first_rows(self) -> Ints:
        """Return the index of the first row of each group. No group may be empty."""
        return self.levels[0][1][np.cumsum(self.sizes) - self.sizes] >> 1
