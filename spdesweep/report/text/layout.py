"""Sentences and tables as lines that fit a terminal."""

import textwrap
from collections.abc import Iterable

from spdesweep.report.wording import Table

WIDTH = 110
_INDENT = "  "
# Joins what a line must not part, such as "Δt = 1/64".
_TIE = "\0"
_TIED_SIGNS = "=", "±", "<", "→"


def _wrapped(text: str, indent: str) -> list[str]:
    for sign in _TIED_SIGNS:
        text = text.replace(f" {sign} ", f"{_TIE}{sign}{_TIE}")
    lines = textwrap.wrap(
        text, WIDTH, initial_indent=indent, subsequent_indent=indent + _INDENT, break_on_hyphens=False
    )
    return [line.replace(_TIE, " ") for line in lines]


def _table_lines(table: Table) -> list[str]:
    """Align the columns. Those that do not fit follow below, beside the rows' labels again."""
    lines = _wrapped(table.caption + (":" if table.rows else "."), _INDENT)
    if not table.rows:
        return lines
    widths = [max(map(len, column)) + len(_INDENT) for column in zip(*table.rows, strict=True)]
    labels = list(range(table.label_columns))
    groups = [labels]
    for column in range(table.label_columns, len(widths)):
        if groups[-1] != labels and len(_INDENT) + sum(widths[k] for k in [*groups[-1], column]) > WIDTH:
            groups.append(labels)
        groups[-1] = [*groups[-1], column]
    for group in groups:
        for row in table.rows:
            lines += _wrapped("".join(row[k].ljust(widths[k]) for k in group), 2 * _INDENT)
    return lines


def as_lines(blocks: Iterable[str | Table]) -> list[str]:
    return [
        line
        for block in blocks
        for line in (_table_lines(block) if isinstance(block, Table) else _wrapped(block, _INDENT))
    ]
