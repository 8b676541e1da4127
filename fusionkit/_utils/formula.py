"""Read the rows of a regression through a formula. patsy builds the columns, and no row is ever dropped."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd
import patsy

from fusionkit._utils.frames import read_frame
from fusionkit._utils.levels import as_factor, as_text, listed, positions_among, warn_of_numbers_as_text
from fusionkit._utils.misreads import diagnose
from fusionkit._utils.types import Floats

_ALWAYS_KNOWN = {"np": np, "log": np.log, "exp": np.exp, "Surv": lambda *both: np.column_stack(both)}
#: A dot that stands alone, and is no part of a name, a number or a string.
_DOT = re.compile(r"(?<![^\s~+\-*:/(])\.(?![^\s+\-*:/)])")


class _Parts(NamedTuple):
    """The left side and the ``offset(...)`` terms as patsy's factors, and the other terms."""

    outcome: Any
    offsets: list[Any]
    terms: list[patsy.Term]


class FactorTerm(NamedTuple):
    """A term in which each level of the ``categories`` has an effect, or a slope on the column ``number``."""

    categories: patsy.Term
    number: str = ""
    #: Whether the categories are also a term by themselves, so that each level has its own intercept.
    has_intercepts: bool = False


@dataclass(frozen=True, eq=False)
class Formula:
    """The outcome, the columns and the offset of any rows, with the levels, knots and means of ``data``."""

    text: str
    data: pd.DataFrame
    #: The caller's variables and functions that the formula mentions.
    variables: dict[str, object]
    #: The arguments of ``fit`` that came with the formula: names of columns, or values.
    arguments: dict[str, Any]
    #: Whether a term of categories, alone or times a number, stays one column in place of its indicators.
    keeps_factors: bool

    @classmethod
    def of(
        cls, text: str, data: Any, scope: Mapping[str, Any], arguments: dict[str, Any], keeps_factors: bool
    ) -> "Formula":
        """Return the formula ``text``, checked on ``data``. What is not a column is taken from ``scope``."""
        if not isinstance(text, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not {type(text).__name__}.")
        frame = read_frame(data)
        if frame.empty:
            raise ValueError(f"The data is empty: its shape is {frame.shape}.")
        if (repeated := frame.columns[frame.columns.duplicated()]).size:
            raise ValueError(f"The data has two columns named {repeated[0]!r}.")
        if _DOT.search(text):
            text = _without_dot(text, frame, arguments)
        variables = {
            word: scope[word] for word in re.findall(r"\w+", text) if word in scope and word not in frame
        }
        formula = cls(text, frame, variables, arguments, keeps_factors)
        try:
            formula.outcome(frame), formula.offset(frame), formula.design(frame)
        except ValueError:
            diagnose(frame, "data", uses_every_column=False)
            raise
        bare = {factor.name() for term in formula._parts.terms for factor in term.factors}
        warn_of_numbers_as_text(frame, bare, "data")
        return formula

    def __getstate__(self) -> dict[str, object]:
        """Return the fields for pickling, without patsy's objects."""
        # patsy's objects do not pickle, and are learned again from the data. Modules, lambdas and a script's
        # functions must reach a process that has never seen them.
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"variables": joblib.wrap_non_picklable_objects(self.variables, keep_wrapper=False)}

    @property
    def has_intercept(self) -> bool:
        """Whether the right side has an intercept, as it does without ``0 +`` or ``- 1``."""
        return patsy.INTERCEPT in self._parts.terms

    def can_read(self, frame: pd.DataFrame) -> bool:
        """Return whether ``frame`` has the columns that the right side takes from the data."""
        return set(frame) >= set(_columns_in(self.text.partition("~")[2], self.data))

    def outcome(self, frame: pd.DataFrame, y: Any = None) -> Any:
        """Return the left side on ``frame``, or ``y`` if that is given, as scikit-learn's tools expect."""
        used = _columns_in(self.text.partition("~")[0], self.data)
        is_column = set(used) <= set(frame) and any(np.array_equal(frame[name], y) for name in used)
        if y is not None and not is_column:
            return y
        values = self._numbers(self._parts.outcome, frame, "The left side")
        if y is not None and not np.array_equal(values, y):
            raise ValueError(
                f"y is a column that the left side of {self.text!r} transforms. Pass the "
                "transformed values, which are what the model predicts, or None."
            )
        if y is None and values.ndim == 2:
            return pd.DataFrame(values, frame.index)
        return pd.Series(values, frame.index, name=self._parts.outcome.name()) if y is None else y

    def offset(self, frame: pd.DataFrame) -> Floats:
        """Return the sum of the ``offset(...)`` terms for each row of ``frame``."""
        offsets = (self._numbers(factor, frame, "An offset") for factor in self._parts.offsets)
        return sum(offsets, np.zeros(len(frame)))

    def design(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the design matrix of the right side for the rows of ``frame``, without the intercept.

        If ``keeps_factors``, each of the ``factor_terms`` comes first, as one column of categories.
        """
        with self._reading(frame, self.text.partition("~")[2]) as rows:
            (matrix,) = patsy.build_design_matrices([self._design_info], rows, NA_action="raise")
            factors = {
                name: _cells([_complete(self._evaluator(factor)(rows)) for factor in term.categories.factors])
                for name, term in self.factor_terms.items()
            }
        numbers = pd.DataFrame(np.asarray(matrix), frame.index, self._design_info.column_names)
        numbers = numbers.iloc[:, int(self.has_intercept) :]
        return pd.concat([pd.DataFrame(factors, frame.index), numbers], axis=1)

    def argument(self, name: str, value: Any, frame: pd.DataFrame, *, is_new: bool) -> Any:
        """Return ``value`` or else the formula's argument ``name``, with column names looked up in ``frame``.

        New rows take nothing from the fitted ones, and need no column but those of an offset or exposure.
        """
        if value is None:
            value = self.arguments.get(name)
            is_needed = name in ("offset", "exposure") and isinstance(value, str)
            if is_new and not (is_needed or _names_columns(value, frame)):
                return None
        if _names_columns(value, frame):
            return frame[value]
        if isinstance(value, str) and not (is_new and name == "groups"):  # which may name one unit
            raise ValueError(f"The data has no column {value!r}.")
        return value

    @cached_property
    def _parts(self) -> _Parts:
        """The parsed formula: its outcome, its offsets and its other terms."""
        try:
            parsed = patsy.ModelDesc.from_formula(self.text)
        except patsy.PatsyError as error:
            raise ValueError(f"The formula {self.text!r} cannot be read: {error}") from error
        left = [self._looked_up(factor) for term in parsed.lhs_termlist for factor in term.factors]
        if len(left) != 1:
            raise ValueError(f"The formula {self.text!r} must have the form 'outcome ~ terms'.")
        offsets, terms = [], []
        for term in parsed.rhs_termlist:
            if not any(factor.code.startswith("offset(") for factor in term.factors):
                terms.append(patsy.Term(map(self._looked_up, term.factors)))
            elif len(term.factors) == 1:
                offsets.append(patsy.EvalFactor(term.factors[0].code.removeprefix("offset")))
            else:
                raise ValueError(
                    f"In {self.text!r}, an offset must be a term of its own, and in no interaction."
                )
        return _Parts(left[0], offsets, terms)

    def _looked_up(self, factor: patsy.EvalFactor) -> Any:
        """Return the factor as a plain look-up if it names a column, which may hold a dot or be a keyword."""
        return patsy.LookupFactor(factor.code, origin=factor.origin) if factor.code in self.data else factor

    @cached_property
    def _split_terms(self) -> dict[patsy.Term, tuple[patsy.Term, patsy.Term]]:
        """For each term, its categories if they are kept from patsy's dense coding, and its other factors."""
        found = {}
        for term in self._parts.terms:
            factors = term.factors if self.keeps_factors else ()
            categories = [each for each in factors if not _is_quantity(self._evaluator(each)(self.data))]
            found[term] = (
                patsy.Term(categories),
                patsy.Term([each for each in term.factors if each not in categories]),
            )
        return found

    @cached_property
    def factor_terms(self) -> dict[str, FactorTerm]:
        """The terms with categories, by name. A basis, such as a spline's, gives one for each column."""
        found, info = {}, self._design_info
        for term, (categories, numbers) in sorted(
            self._split_terms.items(), key=lambda item: len(item[0].factors)
        ):
            columns = info.column_names[info.term_slices[numbers]] if numbers.factors else [""]
            for column in columns if categories.factors else ():
                name = f"{categories.name()}:{column}" if columns[1:] else term.name()
                found[name] = FactorTerm(categories, column, categories in self._split_terms)
        return found

    @cached_property
    def _design_info(self) -> patsy.DesignInfo:
        """patsy's plan of the numeric columns. They include the number of each slope, for its common part."""
        terms = [term for term, (categories, _) in self._split_terms.items() if not categories.factors]
        terms += [numbers for _, numbers in self._split_terms.values() if numbers.factors]
        scope = patsy.EvalEnvironment([self.variables, _ALWAYS_KNOWN])
        return patsy.design_matrix_builders([list(dict.fromkeys(terms))], lambda: [self.data], scope)[0]

    @cached_property
    def _evaluator(self) -> Callable[[Any], Callable[[pd.DataFrame], Any]]:
        """For one of patsy's factors, the function that gives its values on any rows."""
        scope = patsy.EvalEnvironment([self.variables, {"C": _categories}, _ALWAYS_KNOWN])
        return cache(partial(_trained, scope=scope, data=self.data))

    def _numbers(self, factor: Any, frame: pd.DataFrame, role: str) -> Floats:
        """Return the values of ``factor`` on ``frame``, which in this ``role`` must be numbers."""
        with self._reading(frame, factor.name()) as rows:
            values = _complete(self._evaluator(factor)(rows))
        if factor.name().startswith("Surv("):
            return np.asarray(values, float)
        if np.size(values) != len(frame) or not (_is_quantity(values) or np.asarray(values).dtype == bool):
            raise ValueError(
                f"{role} of {self.text!r} must be one numeric column, and {factor.name()} is not."
            )
        return np.asarray(values, float).ravel()

    @contextmanager
    def _reading(self, frame: pd.DataFrame, code: str) -> Iterator[pd.DataFrame]:
        """Yield the columns that ``code`` uses, in the types of ``data``, and name the cause of a failure."""
        used = [name for name in _columns_in(code, self.data) if name in frame]
        rows = pd.DataFrame({name: _like(frame[name], self.data[name]).array for name in used}, frame.index)
        try:
            with np.errstate(invalid="ignore", divide="ignore"):
                yield rows
        except (patsy.PatsyError, ValueError, TypeError, SyntaxError) as error:
            raise ValueError(self._cause(error, frame, rows)) from error

    def _cause(self, error: Exception, frame: pd.DataFrame, rows: pd.DataFrame) -> str:
        """Return a message that says why the formula failed on ``rows``, the columns of ``frame`` it uses."""
        holes, cause = rows.isna(), str(error)
        if len(lost := rows.index[holes.any(axis=1)]):
            return (
                f"The formula has missing values in {len(lost):,} row(s), first at index "
                f"{lost[:1].tolist()[0]!r}, from {holes.columns[holes.any()].tolist()}. Drop or fill those "
                "rows yourself, so that groups, graphs and labels stay aligned with the data."
            )
        if isinstance(error.__cause__, NameError):
            columns = [repr(name) for name in frame]
            cause = f"`{error.__cause__.name}` is no variable, nor any of the columns {listed(columns)}."
        elif (origin := getattr(error, "origin", None)) and origin.relevant_code() in rows:
            column = rows[name := origin.relevant_code()]
            if not _is_quantity(self.data[name]) and (new := column[~column.isin(self.data[name])].tolist()):
                cause = f"{name} has the level {new[0]!r}, which is not among those that were fitted."
        return f"The formula {self.text!r} cannot be used on this data: {cause}"


def _columns_in(code: str, frame: pd.DataFrame) -> list[str]:
    """Return the columns of ``frame`` whose names occur as variables in ``code``."""
    return [name for name in frame if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w(=])", code)]


def _without_dot(text: str, frame: pd.DataFrame, arguments: dict[str, Any]) -> str:
    """Return the formula with its dot spelled out: all columns but those of the outcome and arguments."""
    named = [np.atleast_1d(value) for value in arguments.values() if _names_columns(value, frame)]
    others = frame.drop(columns=list(set(_columns_in(text.partition("~")[0], frame)).union(*named)))
    diagnose(others, "data")
    words = [name if str(name).replace(".", "_").isidentifier() else f"Q({name!r})" for name in others]
    return _DOT.sub(lambda _: f"({' + '.join(words)})", text)


def _trained(factor: Any, scope: patsy.EvalEnvironment, data: pd.DataFrame) -> Callable[[pd.DataFrame], Any]:
    """Return the function that evaluates ``factor`` on any rows, once its transforms have seen ``data``."""
    state: dict[str, Any] = {}
    for step in range(factor.memorize_passes_needed(state, scope)):
        factor.memorize_chunk(state, step, data)
        factor.memorize_finish(state, step)
    return partial(factor.eval, state)


def _categories(values: Any, contrast: Any = None, levels: Any = None) -> pd.Categorical:
    """Return ``values`` as categories, ``levels`` first. It is ``C(...)`` for a factor that fuses."""
    factor = pd.Categorical(values)
    return (
        factor
        if levels is None
        else factor.set_categories(list(dict.fromkeys([*levels, *factor.categories])))
    )


def _is_quantity(values: Any) -> bool:
    """Return whether ``values`` are integers or floats."""
    return (values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype).kind in "iuf"


def _complete(values: Any) -> Any:
    """Return ``values``, or raise an error if any is missing."""
    if np.any(np.asarray(pd.isna(values))):
        raise ValueError("a transformation gives missing values (NaN).")
    return values


def _cells(columns: list[Any]) -> pd.Categorical:
    """Return one column of categories, which for several ``columns`` are cells such as ``"north:3"``."""
    factors = [as_factor(pd.Series(column)) for column in columns]
    if len(factors) == 1:
        return factors[0]
    first, *others = (
        pd.Series(factor.categories.map(as_text).to_numpy()[factor.codes]) for factor in factors
    )
    return pd.Categorical(first.str.cat(others, sep=":"))


def _like(column: pd.Series, trained: pd.Series) -> pd.Series:
    """Return ``column`` with each level in the type that it has in ``trained``, such as 7 for "7"."""
    is_same = column.dtype == trained.dtype and trained.dtype != "category"
    if is_same or (_is_quantity(column) and _is_quantity(trained)):
        return column
    known = trained.dropna().drop_duplicates()
    if ((places := positions_among(known, column)) >= 0).all():
        return known.iloc[places]
    if trained.dtype.kind != "O":
        return column
    return column.astype(object).mask(places >= 0, known.to_numpy(object)[places])


def _names_columns(value: object, frame: pd.DataFrame) -> bool:
    """Return whether ``value`` is the name of a column of ``frame``, or a list of such names."""
    names = [value] if isinstance(value, str) else value
    return (
        isinstance(names, list)
        and len(names) > 0
        and all(isinstance(name, str) and name in frame for name in names)
    )
