"""The released names and signatures. Lines may be added to public_api.txt, but never changed or removed."""

import dataclasses
import inspect
import re
from pathlib import Path

import fusionkit as fk

RECORD = Path(__file__).with_name("public_api.txt")


def parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_"):
            position = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else place
            default = "required" if parameter.default is parameter.empty else repr(parameter.default)
            yield f"{name}({parameter.name}) {position} {default}"


def describe(name, thing):
    yield name
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif callable(thing):
        yield from parameters(name, thing)
    if inspect.isclass(thing):
        ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("fusionkit")]
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        for member in sorted({*fields, *(member for kind in ours for member in vars(kind))}):
            if not member.startswith(("_", "set_")):
                yield from describe(f"{name}.{member}", getattr(thing, member, None))


def test_the_api_is_the_recorded_one():
    present, recorded = set(describe("fk", fk)), set(RECORD.read_text().splitlines())
    # An argument that was required may gain a default.
    kept = present | {re.sub(r"^(\S+ \S+) .*", r"\1 required", line) for line in present}
    assert not recorded - kept, "These would break programs that use a release."
    assert not present - recorded, "These are new. Make them private, or run this file to keep them for good."


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*RECORD.read_text().splitlines(), *describe("fk", fk)})) + "\n")
