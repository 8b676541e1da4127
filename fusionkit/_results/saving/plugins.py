"""Losses and penalties in a file: built-in ones by public name and parameters, others by their class's name.

A file never names code to import, so that loading one runs none.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NoReturn

from fusionkit._fitting.objective import Objective
from fusionkit._results.saving.description import Entry
from fusionkit._utils.types import JsonObject
from fusionkit.losses import ByColumn
from fusionkit.losses._names import BUILT_IN as LOSSES
from fusionkit.penalties import Penalty
from fusionkit.penalties._built_in import BUILT_IN as PENALTIES


def _encode(part: Any, built_in: Mapping[str, Any]) -> JsonObject:
    """Return a loss or a penalty as plain values. Its name is None if it holds code of the caller's."""
    if type(part) is ByColumn:
        views = [{"loss": _encode(view, built_in), "columns": columns} for view, columns in part.views]
        if all(view["loss"]["name"] for view in views):
            return {"name": "by_column", "views": views, "weights": part.weights}
    for name, kind in built_in.items():
        if type(part) is kind:
            parameters = {field.name: getattr(part, field.name) for field in fields(part) if field.init}
            return {"name": name, "parameters": parameters}
    return {"name": None, "class": class_name(part)}


def decode_loss(saved: JsonObject, ndim: int) -> Any:
    """Return the built-in loss that a file describes, for an array of ``ndim`` modes."""
    if saved["name"] != "by_column":
        return LOSSES[saved["name"]](**saved["parameters"])
    views = [(decode_loss(view["loss"], ndim), view["columns"]) for view in saved["views"]]
    return ByColumn(views, saved["weights"], _column_axis=ndim - 1)


def _decode_penalty(saved: JsonObject) -> Penalty:
    """Return the built-in penalty that a file describes, or a stand-in for one of the caller's."""
    return PENALTIES[saved["name"]](**saved["parameters"]) if saved["name"] else AbsentPenalty(saved["class"])


#: A loss is decoded once the number of modes is known.
LOSS = Entry(lambda loss: _encode(loss, LOSSES))
PENALTY = Entry(lambda penalty: _encode(penalty, PENALTIES), _decode_penalty)


def is_built_in(loss: object, penalty: object) -> bool:
    """Return whether there is a loss, and a file holds both it and any penalty whole."""
    return all(_encode(part, LOSSES | PENALTIES)["name"] for part in (loss, penalty or loss))


def class_name(part: object) -> str:
    """Return the name of the class of a loss or a penalty, or of the penalty that it stands in for."""
    return getattr(part, "saved_as", type(part).__name__)


def how_to_restore(argument: str, name: str) -> str:
    """Return the message for using a loaded result beyond what it can do without the caller's code."""
    return (
        f"This needs the {argument} {name}, whose code a saved file does not hold. "
        f"Load the file with fk.load(file, {argument}=...), giving the {argument} that it was fitted with."
    )


@dataclass(frozen=True)
class AbsentPenalty(Penalty):
    """Stands for a penalty that was not saved, and refuses to be evaluated."""

    saved_as: str

    def value(self, t: object) -> NoReturn:
        """Raise an error that says how to load the file with its penalty."""
        raise ValueError(how_to_restore("penalty", self.saved_as))

    derivative = value


@dataclass(eq=False)
class AbsentObjective(Objective):
    """Stands for an objective that was not saved: it has a shape, and refuses to be evaluated."""

    shape: tuple[int, ...] = ()
    reason: str = (
        "This needs the model's objective, whose code a saved file does not hold. Pickle the result instead."
    )

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        """Raise an error that says why the objective is absent."""
        raise ValueError(self.reason)

    start = value = gradient = curvature = restrict = refit = _refuse
