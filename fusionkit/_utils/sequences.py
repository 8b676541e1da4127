"""Sequences of symbols, as a table of how often each symbol follows each history."""

from collections.abc import Iterable, Mapping, Set
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from fusionkit._utils.cells import is_real
from fusionkit._utils.memory import require_memory
from fusionkit._utils.reporting import warn
from fusionkit._utils.types import Floats, Ints

#: One sequence of symbols, or several.
SequencesLike: TypeAlias = Iterable[Any]
Symbols: TypeAlias = NDArray[Any]

_TABLE_COPIES = 12
_LEAST_REPEATS = 5  # of the average string, from which strings look like symbols
_MANY_SYMBOLS = 10
_SYMBOLS_REMEDY = "If these are symbols, list them all in symbols=."
_WORDS_REMEDY = "If each string is one symbol, pass [X]."


def read_sequences(X: SequencesLike, symbols: pd.Index | None = None) -> list[Symbols]:
    """The sequences in ``X``. A string is one of characters, unless the known ``symbols`` include words."""
    words = set(symbols) if symbols is not None and _has_words(symbols) else set()
    if isinstance(X, str):
        return [_as_sequence([X] if X in words else X, 0)]
    if isinstance(X, Mapping | Set | PathLike) or not isinstance(X, Iterable):
        raise TypeError(f"X must be a sequence of symbols or a list of sequences, not {type(X).__name__}.")
    items = _as_array(X)
    if not len(items):
        raise ValueError("X is empty: it holds no sequence.")
    is_categorical = str(getattr(X, "dtype", "")).lower().startswith(("categor", "enum"))
    if items.ndim == 1 and (is_categorical or items.dtype.kind not in "OUT"):
        return [_as_sequence(items, 0)]
    kinds = set(map(type, items))
    if not any(issubclass(kind, Iterable) and not issubclass(kind, str) for kind in kinds):
        if not _has_words(items) or words:
            return [_as_sequence(items, 0)]
        if symbols is None and len(items) >= _LEAST_REPEATS * len(set(items)):
            warn(f"Each string of X is read as a sequence of characters, yet they repeat. {_WORDS_REMEDY}")
    return [_as_sequence(item, place, padded=True) for place, item in enumerate(items)]


def read_whole_sequences(X: SequencesLike, symbols: pd.Index | None) -> list[Symbols]:
    """The same, to count transitions in. Rows of one symbol have none, so a lone column is one sequence."""
    if tuple(getattr(X, "shape", ()))[1:] == (1,) and hasattr(X, "__array__"):
        X = X.iloc[:, 0] if isinstance(X, pd.DataFrame) else _as_array(X)[:, 0]
    elif symbols is None and len(getattr(X, "shape", ())) == 2 and hasattr(X, "__array__"):
        _check_table(X)
    return read_sequences(X, symbols)


def _check_table(X: Any) -> None:
    """Name what shows that the rows of a table are no sequences: a column of identifiers, or counts."""
    table = (
        X if isinstance(X, pd.DataFrame) else pd.DataFrame(_as_array(X), columns=getattr(X, "columns", None))
    )
    codes, distinct = pd.factorize(table.to_numpy().ravel())
    seen = codes >= 0
    places = np.nonzero(seen.reshape(table.shape))[1]
    symbol, place = np.unique([codes[seen], places], axis=1)
    in_one_column = np.bincount(symbol) == 1
    # A column of identifiers has many values of its own, and they fill most of its cells.
    n_private = np.bincount(place, in_one_column[symbol], table.shape[1])
    is_foreign = np.bincount(places, in_one_column[codes[seen]] - 0.5, table.shape[1]) > 0
    is_foreign &= n_private > np.maximum(np.sum(~in_one_column), _MANY_SYMBOLS)
    if 0 < is_foreign.sum() < table.shape[1]:
        raise ValueError(
            f"In X, column {table.columns.tolist()[is_foreign.argmax()]!r} looks like an identifier or a "
            f"covariate: it has {n_private[is_foreign.argmax()]:,.0f} values that no other column has. Each "
            f"row must be one sequence, so make that column the index, or drop it. {_SYMBOLS_REMEDY}"
        )
    if not all(is_real(value) and value >= 0 for value in distinct):
        return
    is_crossed = table.index.equals(table.columns) and not isinstance(table.columns, pd.RangeIndex)
    if is_crossed or len(distinct) > max(table.shape[1], min(seen.sum() / 2, _MANY_SYMBOLS)):
        warn(
            f"X looks like a table of counts, but its rows are read as sequences, and its {len(distinct):,} "
            f"different numbers as symbols. Pass the sequences that were counted. {_SYMBOLS_REMEDY}"
        )


def _has_words(items: Iterable[Any]) -> bool:
    return any(isinstance(item, str) and len(item) > 1 for item in set(items))


def _as_array(items: Iterable[Any]) -> Symbols:
    if np.ma.is_masked(items):
        return np.array(np.ma.asarray(items).tolist(), object)  # with None for what is masked
    is_array = hasattr(items, "__array__") and not isinstance(items, str)  # numpy's strings have one too
    return np.asarray(items) if is_array else np.fromiter(items, object)


def _as_sequence(items: Any, place: int, padded: bool = False) -> Symbols:
    """Return the symbols as an array. With ``padded``, missing cells before and after them are dropped."""
    if not isinstance(items, Iterable) or (sequence := _as_array(items)).ndim != 1:
        raise ValueError(f"Item {place} of X must be a string or a flat sequence of symbols.")
    seen = ~pd.isna(sequence)
    inside = np.logical_or.accumulate(seen) & np.logical_or.accumulate(seen[::-1])[::-1] | (not padded)
    if (missing := inside & ~seen).any():
        raise ValueError(
            f"Sequence {place} has a missing symbol at position {missing.argmax()}. Split it in two there."
        )
    return sequence[inside]


def symbols_of(sequences: list[Symbols]) -> pd.Index:
    """The distinct symbols, sorted."""
    flat = _joined(sequences)
    symbols = pd.Index(pd.factorize(flat, sort=True)[1].tolist(), tupleize_cols=False)
    if symbols.dtype.kind == "f" and 2 * len(symbols) > len(flat) and (symbols != symbols.round()).any():
        raise ValueError(
            f"X looks like measurements and not symbols: its {len(flat):,} numbers take {len(symbols):,} "
            "values. Bin them first, as pandas.qcut does, or list them in symbols=."
        )
    return symbols


def _joined(sequences: list[Symbols]) -> Symbols:
    # numpy would turn numbers beside text into text.
    return np.concatenate(sequences, dtype=None if len({row.dtype for row in sequences}) == 1 else object)


def _codes(sequences: list[Symbols], symbols: pd.Index) -> tuple[Ints, Ints]:
    """The place in ``symbols`` of every symbol in turn, and how many precede it in its sequence."""
    found, distinct = pd.factorize(flat := _joined(sequences))
    places = {symbol: place for place, symbol in enumerate(symbols)}
    codes = np.array([places.get(symbol, -1) for symbol in distinct.tolist()], np.intp)[found]
    if (codes < 0).any():
        raise ValueError(
            f"The symbol {flat[codes < 0][:1].tolist()[0]!r} is not among the model's {len(symbols)}, such "
            f"as {symbols[:5].tolist()}. To allow for symbols that fit does not see, list all in symbols=."
        )
    lengths = np.array([len(sequence) for sequence in sequences])
    return codes, np.arange(len(codes)) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def count_transitions(sequences: list[Symbols], symbols: pd.Index, order: int) -> tuple[Ints, Floats]:
    """The histories that occur, in sorted order and oldest symbol first, and the counts of what follows."""
    for place, sequence in enumerate(sequences):
        if len(sequence) <= order:
            raise ValueError(
                f"Sequence {place} is too short: it has {len(sequence)} symbol(s), and order={order} needs "
                f"{order + 1}. Drop it, or lower the order. {_WORDS_REMEDY * (len(sequences) > 1)}".strip()
            )
    codes, preceding = _codes(sequences, symbols)
    windows, starts = sliding_window_view(codes, order + 1), np.flatnonzero(preceding >= order) - order
    ranks, width = np.zeros(len(starts), np.intp), len(symbols)
    for lag in range(order):  # ranked at each step, since width ** order may overflow
        ranks = pd.factorize(ranks * width + codes[starts + lag], sort=True)[0]
    firsts = starts[np.unique(ranks, return_index=True)[1]]
    require_memory(
        8.0 * len(firsts) * (_TABLE_COPIES * width + order),
        f"A chain of {len(firsts):,} histories and {width:,} symbols",
        "Lower the order, or merge rare symbols.",
    )
    counts = np.bincount(ranks * width + codes[starts + order], minlength=len(firsts) * width)
    return windows[firsts, :-1], counts.reshape(-1, width).astype(float)


def last_histories(sequences: list[Symbols], symbols: pd.Index, order: int) -> Ints:
    """The last ``order`` symbols of each sequence, with -1 for those before its start."""
    ends = [sequence[-order:] for sequence in sequences]
    lengths = np.array([len(end) for end in ends])
    histories = np.full((len(ends), order), -1)
    histories[np.arange(order) >= order - lengths[:, None]] = _codes(ends, symbols)[0]
    return histories
