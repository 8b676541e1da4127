"""Lay a summary out as plain text and as HTML."""

import textwrap
from collections.abc import Sequence
from html import escape
from itertools import zip_longest
from operator import call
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
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[TextTable],
        notes: Sequence[str],
        finding: str = "",
    ) -> "Summary":
        """Return a report of ``facts`` in two columns, ``tables`` and numbered ``notes``, under ``title``.

        If there is a ``finding``, the report leads with it and the tables, and the facts follow them.
        """
        sections = [_table_section(table) for table in tables]
        sections.insert(len(tables) if finding else 0, _facts_section(facts))
        numbered = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
        lead = [_paragraphs([finding], "")] if finding else []
        texts, markups = zip(*lead, *sections, _paragraphs(["Notes:", *numbered], "    "), strict=True)
        summary = cls(f"\n{'=' * _WIDTH}\n".join([title.center(_WIDTH).rstrip(), *texts]))
        summary._html = f"<div><p><b>{escape(title)}</b></p>{''.join(markups)}</div>"
        return summary

    def as_text(self) -> str:
        """Return the report as a plain string."""
        return str(self)

    def as_html(self) -> str:
        """Return the report as HTML tables."""
        return self._html

    __repr__ = as_text
    _repr_html_ = as_html


def _paragraphs(paragraphs: Sequence[str], indent: str) -> tuple[str, str]:
    """Return the paragraphs as wrapped text with a hanging ``indent``, and as HTML."""
    text = "\n".join(textwrap.fill(paragraph, _WIDTH, subsequent_indent=indent) for paragraph in paragraphs)
    return text, f"<p>{'<br>'.join(map(escape, paragraphs))}</p>"


def _facts_section(facts: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """Return the named facts in two columns, as text and as HTML."""
    half = (len(facts) + 1) // 2
    cells = [f"{name}: {value:>{max(_WIDTH // 2 - 4 - len(name), 1)}}" for name, value in facts]
    text = "\n".join(map("    ".join, zip_longest(cells[:half], cells[half:], fillvalue="")))
    pairs = zip_longest(facts[:half], facts[half:], fillvalue=())
    return text, f"<table>{''.join(_html_row(left + right, 'td') for left, right in pairs)}</table>"


def _table_section(table: TextTable) -> tuple[str, str]:
    """Return the table as aligned text and as HTML."""
    grid = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    aligns = [str.rjust] * (len(widths) - table.n_left) + [str.ljust] * table.n_left
    header, *rows = ("  ".join(map(call, aligns, row, widths)).rstrip() for row in grid)
    markup = _html_row(table.header, "th") + "".join(_html_row(row, "td") for row in table.rows)
    text = "\n".join([table.title, header, "-" * _WIDTH, *rows])
    return text, f"<table><caption>{escape(table.title)}</caption>{markup}</table>"


def _html_row(cells: Sequence[str], tag: str) -> str:
    """Return a row of an HTML table, with each cell's text escaped inside ``tag``."""
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"
