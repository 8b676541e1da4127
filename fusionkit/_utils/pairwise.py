"""Matrices with a row and a column for each object: distances, kernels and networks."""

from collections.abc import Sequence

from fusionkit._utils.data import describe_slices
from fusionkit._utils.types import Names


def require_square(shape: Sequence[int], names: Sequence[Names], name: str, remedy: str = "") -> None:
    """Refuse a matrix that is not square, or whose rows and columns name its objects in different orders."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, with a row and a column per object, but its shape is {tuple(shape)}."
            f" {remedy}".strip()
        )
    if names[0] is None or names[1] is None:
        return
    rows, columns = [*map(str, names[0])], [*map(str, names[1])]  # a header is read as text
    if rows != columns and sorted(rows) == sorted(columns):
        place = next(place for place, row in enumerate(rows) if row != columns[place])
        row, column = (describe_slices([place], mode, 2, names[mode]) for mode in range(2))
        raise ValueError(
            f"The rows and the columns of {name} must come in one order, but {row} faces {column}."
        )
