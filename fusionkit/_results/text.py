"""Lay a summary out as plain text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from typing import NamedTuple

_WIDTH = 78
#: The most rows that a summary shows of a table.
MOST_ROWS = 12


class TextTable(NamedTuple):
    """A captioned table of text. The last ``n_left`` columns hold words, and are aligned left."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_left: int = 0
    #: The number of rows of the whole table, if only some are shown.
    n_in_all: int = 0

    @property
    def title(self) -> str:
        """The caption, followed by how many of all rows are shown if some are not."""
        return self.caption + f" ({len(self.rows)} of {self.n_in_all:,})" * (len(self.rows) < self.n_in_all)


class Summary(str):
    """Text that prints as a report, and shows as tables in a notebook."""

    _html: str

    @classmethod
    def of(
        cls, title: str, facts: Sequence[tuple[str, str]], tables: Sequence[TextTable], notes: Sequence[str]
    ) -> "Summary":
        """Set ``facts`` in two columns under ``title``, then ``tables``, then numbered ``notes``."""
        half = (len(facts) + 1) // 2
        pairs = list(zip_longest(facts[:half], facts[half:], fillvalue=("", "")))
        numbered = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        lines = [title.center(_WIDTH), "=" * _WIDTH]
        lines += [f"{_fact(*left)}    {_fact(*right)}" for left, right in pairs]
        for table in tables:
            lines += ["=" * _WIDTH, *_table_lines(table)]
        lines += ["=" * _WIDTH, "Notes:"]
        lines += [textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in numbered]
        summary = cls("\n".join(line.rstrip() for line in lines))
        head = "".join(f"<tr>{_html_fact(*left)}{_html_fact(*right)}</tr>" for left, right in pairs)
        summary._html = (
            f"<div><table><caption><b>{escape(title)}</b></caption>{head}</table>"
            f"{''.join(map(_html_table, tables))}<p>{'<br>'.join(map(escape, numbered))}</p></div>"
        )
        return summary

    def as_text(self) -> str:
        """The report as a plain string."""
        return str(self)

    def as_html(self) -> str:
        """The report as HTML tables."""
        return self._html

    __repr__ = as_text
    _repr_html_ = as_html


def _fact(name: str, value: str) -> str:
    label = f"{name}: " if name else ""
    return label + value.rjust((_WIDTH - 4) // 2 - len(label))


def _table_lines(table: TextTable) -> list[str]:
    grid = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    aligns = [str.rjust] * (len(widths) - table.n_left) + [str.ljust] * table.n_left
    header, *rows = (
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True))
        for row in grid
    )
    return [table.title, header, "-" * _WIDTH, *rows]


def _html_fact(name: str, value: str) -> str:
    return f'<th style="text-align:left">{escape(name)}</th><td>{escape(value)}</td>'


def _html_table(table: TextTable) -> str:
    header = "".join(f"<th>{escape(cell)}</th>" for cell in table.header)
    rows = "".join(f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in table.rows)
    return f"<table><caption>{escape(table.title)}</caption><tr>{header}</tr>{rows}</table>"
