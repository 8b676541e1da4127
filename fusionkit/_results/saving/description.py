"""The terms in which the file format is described, once for both writing and reading."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

from fusionkit._utils.types import Json, JsonObject


class Entry(NamedTuple):
    """How one kind of value is turned into plain values and arrays, and back; by default, as it is."""

    encode: Callable[[Any], Json] = lambda value: value
    decode: Callable[[Json], Any] = lambda saved: saved
    #: Within a record, the dotted attribute that holds the value, if that is not its key.
    attribute: str = ""

    def write(self, value: Any) -> Json:
        """Return what a file holds of ``value``. None stays None."""
        return None if value is None else self.encode(value)

    def read(self, saved: Json) -> Any:
        """Return the value of which a file holds ``saved``. None stays None."""
        return None if saved is None else self.decode(saved)


def at(attribute: str, entry: Entry = Entry()) -> Entry:  # noqa: B008
    """Return ``entry`` for a key of a record whose value is found at the dotted ``attribute``."""
    return entry._replace(attribute=attribute)


def each(entry: Entry = Entry()) -> Entry:  # noqa: B008
    """Return the entry of a sequence whose items are each kept as ``entry``. It is read as a tuple."""
    return Entry(lambda items: list(map(entry.write, items)), lambda saved: tuple(map(entry.read, saved)))


def record(build: Callable[..., Any], *attributes: str, **entries: Entry) -> Entry:
    """Return the entry of an object that is kept as a JSON object, and is read by calling ``build``.

    Each of the dotted ``attributes`` is kept as it is, under its last name without a leading underscore, and
    each of ``entries`` under its keyword. ``build`` gets the values by their attributes' last names. Keys
    that a file lacks are left to its defaults, and unknown keys are ignored.
    """
    entries |= {name.split(".")[-1].lstrip("_"): at(name) for name in attributes}
    places = [(key, entry.attribute or key, entry) for key, entry in entries.items()]

    def encode(item: object) -> JsonObject:
        """Return the JSON object with each entry of ``item`` under its key."""
        return {key: entry.write(attrgetter(name)(item)) for key, name, entry in places}

    def decode(saved: JsonObject) -> Any:
        """Return what ``build`` makes of the entries that ``saved`` has."""
        return build(
            **{name.split(".")[-1]: entry.read(saved[key]) for key, name, entry in places if key in saved}
        )

    return Entry(encode, decode)


def require(condition: object, what: str) -> None:
    """Raise a ``ValueError`` that names ``what`` in a file is amiss, unless ``condition`` holds."""
    if not condition:
        raise ValueError(f"{what} of the wrong size or range")


def require_shape(array: Any, shape: tuple[int, ...], what: str) -> None:
    """Raise a ``ValueError`` that names ``what`` in a file, unless ``array`` is None or of ``shape``."""
    require(array is None or array.shape == shape, what)
