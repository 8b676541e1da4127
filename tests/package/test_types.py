"""The public API as a type checker sees it."""

import inspect
import re
import types
import typing

import pytest

import fusionkit as fk


def public(name, thing):
    """Every public function, class, method and property, with its name."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from public(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield name, thing
        for kind in ours(thing):
            for member, value in vars(kind).items():
                function = getattr(value, "fget", None) or getattr(value, "func", None) or value
                function = inspect.unwrap(getattr(function, "__func__", function))
                if getattr(function, "__module__", "").startswith("fusionkit") and (
                    not member.startswith("_") or member in ("__init__", "__getitem__", "__iter__")
                ):
                    yield f"{name}.{member}", function
    elif callable(thing):
        yield name, thing


def ours(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("fusionkit")]


def annotations(thing):
    """Those of a class's public attributes, or of a function's arguments and result."""
    if inspect.isclass(thing):
        declared = {
            name: annotation
            for kind in ours(thing)[::-1]
            for name, annotation in inspect.get_annotations(kind).items()
        }
    else:
        signature = inspect.signature(thing)
        declared = {"return": signature.return_annotation} | {
            name: parameter.annotation
            for name, parameter in signature.parameters.items()
            if name not in ("self", "cls") and parameter.kind is not parameter.VAR_KEYWORD
        }
    return {name: annotation for name, annotation in declared.items() if not name.startswith("_")}


def is_vague(annotation):
    """Whether it is absent, or is ``Any`` alone, in a union or as what a container holds."""
    if isinstance(annotation, str | typing.ForwardRef):
        return re.search(r"(?<!NDArray\[)\bAny\b", str(annotation)) is not None
    if typing.get_origin(annotation) in (typing.Union, types.UnionType, tuple, list):
        return any(map(is_vague, typing.get_args(annotation)))
    return annotation is typing.Any or annotation is inspect.Parameter.empty


PUBLIC = dict(public("fk", fk))


@pytest.mark.parametrize("annotation", [typing.Any, typing.Any | None, tuple[int, typing.Any], "Any | None"])
def test_a_vague_annotation_is_recognised(annotation):
    assert is_vague(annotation)


def test_no_public_argument_or_result_is_any():
    assert {"fk.cluster", "fk.Fit.labels", "fk.Graph.from_adjacency", "fk.plot.heatmap"} <= set(PUBLIC)
    assert not [
        f"{name}: {part}"
        for name, thing in PUBLIC.items()
        for part, annotation in annotations(thing).items()
        if is_vague(annotation)
    ]


def test_the_documented_fitted_attributes_are_declared():
    assert not [
        f"{name}.{attribute}"
        for name, thing in PUBLIC.items()
        if inspect.isclass(thing)
        for line in re.findall(r"^([\w, ]+_) :", inspect.getdoc(thing) or "", re.MULTILINE)
        for attribute in line.split(", ")
        if attribute not in annotations(thing) and not hasattr(thing, attribute)
    ]
