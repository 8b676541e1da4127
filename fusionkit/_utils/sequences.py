"""Read sequences of symbols, and count how often each symbol follows each history."""

from collections.abc import Iterable, Mapping, Set
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from fusionkit._utils.cells import is_real
from fusionkit._utils.frames import is_table, read_column, read_frame
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints

#: One sequence of symbols, or several.
SequencesLike: TypeAlias = Iterable[Any]

#: More different values than this can be identifiers or counts, and not symbols.
_MANY_SYMBOLS = 10
#: Strings that occur this often on average look like symbols.
_LEAST_REPEATS = 5
_BYTES_PER_COUNT = 100  # as measured
_SYMBOLS_REMEDY = "If these are symbols, list them all in symbols=."
_WORDS_REMEDY = "If each string is one symbol, pass [X]."


class Sequences(NamedTuple):
    """Sequences end to end, with each symbol as its position in ``symbols``."""

    codes: Ints
    lengths: Ints
    symbols: pd.Index

    def last_histories(self, order: int) -> Ints:
        """Return the last ``order`` codes of each sequence as a row, with -1 for those before its start."""
        lags, lengths = np.arange(-order, 0), self.lengths[:, None]
        return np.append(self.codes, -1)[np.where(lags >= -lengths, lengths.cumsum(axis=0) + lags, -1)]

    def transitions(self, order: int) -> tuple[Ints, Floats]:
        """Return the histories that occur, as sorted rows of codes, and the counts of the next symbol."""
        if (is_short := self.lengths <= order).any():
            raise ValueError(
                f"Sequence {is_short.argmax()} is too short: it has {self.lengths[is_short][0]} symbol(s), "
                f"and order={order} needs {order + 1}. Drop it, or lower the order. "
                f"{_WORDS_REMEDY * (len(is_short) > 1)}".strip()
            )
        owners, width = np.repeat(np.arange(len(is_short)), self.lengths), len(self.symbols)
        windows = np.lib.stride_tricks.sliding_window_view(self.codes, order + 1)[
            owners[order:] == owners[:-order]
        ]
        ranks = pd.DataFrame(windows).groupby([*range(order)]).ngroup().to_numpy()
        histories = windows[np.unique(ranks, return_index=True)[1], :-1]
        job = f"A chain of {len(histories):,} histories and {width:,} symbols"
        require_memory(
            _BYTES_PER_COUNT * len(histories) * width, job, "Lower the order, or merge rare symbols."
        )
        counts = np.bincount(ranks * width + windows[:, -1], minlength=len(histories) * width)
        return histories, counts.reshape(-1, width).astype(float)


def read_sequences(X: SequencesLike, symbols: pd.Index | None, *, to_count: bool = True) -> Sequences:
    """Return the sequences in ``X``, coded by ``symbols`` or else by the sorted symbols that occur.

    Missing cells at either end of a sequence are padding, and are dropped. Rows of one symbol have no
    transition, so if transitions are ``to_count``, a table of one column is one sequence.
    """
    items = _split(X, symbols, to_count)
    lengths = np.array([len(item) for item in items])
    codes, distinct = pd.factorize(np.fromiter(chain.from_iterable(items), object), sort=True)
    places, owners = np.flatnonzero(codes >= 0), np.repeat(np.arange(len(items)), lengths)[codes >= 0]
    if (is_gap := (np.diff(places) > 1) & (np.diff(owners) == 0)).any():
        owner = owners[is_gap.argmax()]
        position = places[is_gap.argmax()] + 1 - lengths[:owner].sum()
        raise ValueError(
            f"Sequence {owner} has a missing symbol at position {position}. Split it in two there."
        )
    if symbols is None:
        symbols = pd.Index(distinct.tolist(), tupleize_cols=False)
        if (
            symbols.dtype.kind == "f"
            and 2 * len(symbols) > len(places)
            and (symbols != symbols.round()).any()
        ):
            raise ValueError(
                f"X looks like measurements and not symbols: its {len(places):,} numbers take "
                f"{len(symbols):,} values. Bin them first, as pandas.qcut does, or list them in symbols=."
            )
    known = symbols.astype(object).get_indexer(distinct)
    if (known < 0).any():
        raise ValueError(
            f"The symbol {distinct[known.argmin()]!r} is not among the model's {len(symbols)}, such "
            f"as {symbols[:5].tolist()}. To allow for symbols that fit does not see, list all in symbols=."
        )
    return Sequences(known[codes[places]], np.bincount(owners, minlength=len(items)), symbols)


def _split(X: Any, symbols: pd.Index | None, to_count: bool) -> list[Any]:
    """Return the sequences in ``X`` as a list. Strings hold characters, unless ``symbols`` include words."""
    knows_words = symbols is not None and _has_words(symbols)
    if isinstance(X, str):
        return [[X] if knows_words and X in symbols else X]  # type: ignore[operator]
    if isinstance(X, Mapping | Set) or sparse.issparse(X) or not isinstance(X, Iterable):
        raise TypeError(f"X must be a sequence of symbols or a list of sequences, not {type(X).__name__}.")
    if is_table(X) or getattr(X, "ndim", 1) == 2:
        table = read_frame(X, "X") if is_table(X) else pd.DataFrame(X)
        if table.shape[1] > 1 and symbols is None:
            _check_table(table)
        X = table.iloc[:, 0] if to_count and table.shape[1] == 1 else table.to_numpy(object).tolist()
    column = read_column(X if hasattr(X, "__array__") and np.ndim(X) == 1 else list(X))
    if not (items := column.tolist()):
        raise ValueError("X is empty: it holds no sequence.")
    if column.dtype == "category" or pd.api.types.is_numeric_dtype(column):
        return [items]
    if all(issubclass(kind, str) or not issubclass(kind, Iterable) for kind in set(map(type, items))):
        if knows_words or not _has_words(distinct := set(items)):
            return [items]
        if symbols is None and len(items) >= _LEAST_REPEATS * len(distinct):
            warn(f"Each string of X is read as a sequence of characters, yet they repeat. {_WORDS_REMEDY}")
    for place, item in enumerate(items):
        if not isinstance(item, Iterable) or getattr(item, "ndim", 1) != 1:
            raise ValueError(f"Item {place} of X must be a string or a flat sequence of symbols.")
    return [item.tolist() if isinstance(item, np.ndarray) else list(item) for item in items]


def _has_words(items: Iterable[Any]) -> bool:
    """Return whether any of ``items`` is a string of several characters."""
    return any(isinstance(item, str) and len(item) > 1 for item in items)


def _check_table(table: pd.DataFrame) -> None:
    """Refuse a table of sequences that has a column of identifiers, and warn of one that holds counts."""
    codes, distinct = pd.factorize(table.to_numpy().ravel())
    seen, width = np.flatnonzero(codes >= 0), table.shape[1]
    counts = sparse.csr_array((np.ones(len(seen)), (codes[seen], seen % width)), (len(distinct), width))
    # A column of identifiers has many values that no other has, and they fill most of its cells.
    private = counts[np.diff(counts.indptr) == 1]
    n_private, n_shared = (private > 0).sum(axis=0), len(distinct) - private.shape[0]
    is_foreign = (n_private > max(n_shared, _MANY_SYMBOLS)) & (2 * private.sum(axis=0) > counts.sum(axis=0))
    if 0 < is_foreign.sum() < width:
        raise ValueError(
            f"In X, column {table.columns.tolist()[is_foreign.argmax()]!r} looks like an identifier or a "
            f"covariate: it has {n_private[is_foreign][0]:,} values that no other column has. Each "
            f"row must be one sequence, so make that column the index, or drop it. {_SYMBOLS_REMEDY}"
        )
    is_crossed = table.index.equals(table.columns) and not isinstance(table.columns, pd.RangeIndex)
    is_varied = len(distinct) > max(width, min(len(seen) / 2, _MANY_SYMBOLS))
    if (is_crossed or is_varied) and all(is_real(value) and value >= 0 for value in distinct):
        warn(
            f"X looks like a table of counts, but its rows are read as sequences, and its {len(distinct):,} "
            f"different numbers as symbols. Pass the sequences that were counted. {_SYMBOLS_REMEDY}"
        )
