"""The cells of a text table, and its header. Titles, comments and empty rows are left out."""

import io
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spdesweep.config.document import ConfigFault

_SEPARATORS = (";", "\t", "|", ",", " ")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", ",": "."})
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII | re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+")
# What a spreadsheet writes for a failed formula, such as #N/A or #DIV/0!, is a cell and no comment.
_FAILED_FORMULA = r"#(?:N/?[A-Z]\b|[^\s,;]+[!?])"
_MISSING = re.compile(rf"{_FAILED_FORMULA}|n/?a|<na>|null|none|missing|err:\d+|-+|\?", re.IGNORECASE)
_COMMENT = re.compile(rf"^[\s\"]*(%|//).*|(^\"?|\s)(?!{_FAILED_FORMULA})#.*")
_UNIT = re.compile(r"(?<=\w) ?(\([^()]*\)|\[[^][]*\])")
_SETTING = re.compile(r"[A-Za-z_]+:?(\s+[-+]?[\d.]+(e[-+]?\d+)?)+", re.IGNORECASE)
_MOST_LINES_ABOVE = 200


class TextTable(NamedTuple):
    # Text, as [row, column].
    cells: np.ndarray
    # The line of each row, and the name of each column. Without a header there are no names.
    lines: list[int]
    names: list[str]
    # Whether lines such as "cellsize 0.25" stand above it, as in the raster formats.
    has_settings: bool

    @property
    def numeric_columns(self) -> list[int]:
        return [k for k, column in enumerate(self.cells.T) if any(map(is_number, column))]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns as [row, column], or name the first cell that is no finite number."""
        texts = self.cells[:, columns]
        values = np.array([_number(cell) for cell in texts.flat]).reshape(texts.shape)
        for row, column in np.argwhere(~(abs(values) < 1e100))[:1].tolist():
            found = f'"{texts[row, column][:40]}"' if texts[row, column] else "nothing"
            raise ConfigFault(
                f"holds {found} on line {self.lines[row]}, in column {columns[column] + 1}, where a finite "
                "number belongs. Give one, or start the line with # if it is a remark."
            )
        self._refuse_thousands(texts)
        return values

    def _refuse_thousands(self, texts: np.ndarray) -> None:
        """A comma is a decimal one only if some number proves it, and none has a point."""
        commas = [index for index, cell in enumerate(texts.flat) if "," in cell]
        is_proved = not all(_THOUSANDS.fullmatch(texts.flat[index]) for index in commas)
        if commas and (not is_proved or any("." in cell for cell in texts.flat)):
            raise ConfigFault(
                f'holds "{texts.flat[commas[0]]}" on line {self.lines[commas[0] // texts.shape[1]]}, whose '
                "comma has two readings: decimals or thousands. Write decimals with a point, and no "
                "separator of thousands."
            )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_SPELLINGS)))


def _number(cell: str) -> float:
    text = cell.translate(_SPELLINGS)
    return float(text) if _NUMBER.fullmatch(text) else np.nan


def _split(lines: Sequence[str], separator: str) -> np.ndarray:
    """Return the cells of these lines, as [line, column]. A short line is filled with empty ones."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    table = pd.read_csv(
        io.StringIO("\n".join(lines) + "\n"),
        sep=separator,
        header=None,
        names=range(max(line.count(separator) for line in lines) + 1),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    return np.asarray(np.frompyfunc(lambda cell: cell.strip().strip("'"), 1, 1)(table.to_numpy()))


def _cells_of(line: str, separator: str) -> list[str]:
    cells = list(_split([line.replace('"', "") if line.count('"') % 2 else line], separator)[0])
    while cells[1:] and not cells[-1]:
        cells.pop()
    return cells


def _separator(row: str) -> str:
    """Choose the separator that parts a row into the most numbers, and the least else."""

    def merit(separator: str) -> float:
        cells = _cells_of(row.strip(" \t,;|"), separator)
        return sum(1 if is_number(cell) else -0.5 for cell in cells) + 0.1 * (separator in row)

    return max(_SEPARATORS, key=merit)


def _names_in(line: str, separator: str) -> list[str]:
    cells = _cells_of(_UNIT.sub("", re.sub(r"^\s*(#+|%+|//) *", "", line)), separator)
    return [re.sub(r"\s*/.*", "", cell) for cell in cells]


def numbers_the_columns(names: Sequence[str]) -> bool:
    """Tell a header such as 0, 1, 2 or V1, V2, V3."""
    stem = re.sub(r"\d+$", "", names[0])
    return any(list(names) == [f"{stem}{k}" for k in range(first, first + len(names))] for first in (0, 1))


def _fitted(names: list[str], cells: np.ndarray, columns: Sequence[int]) -> list[str]:
    """Return a name for each column, or none if this line does not fit them. R names no row labels."""
    width = cells.shape[1]
    labels = list(cells[:, 0])
    if len(names) == width - 1 and numbers_the_columns(labels):
        names = ["", *names]
    names = names + [""] * (width - len(names))
    is_whole = all(names[k] for k in columns if k) and (names[0] or width > 1)
    return names if is_whole and not any(names[width:]) else []


def _is_row(cells: Sequence[str], columns: Sequence[int]) -> bool:
    """Tell a row of the table from a title, even if some of its values are damaged."""
    first = cells[columns[0]] if columns[0] < len(cells) else ""
    return len(cells) > columns[-1] and bool(is_number(first) or _MISSING.fullmatch(first))


def _refuse_header_of_numbers(table: TextTable) -> None:
    """pandas names columns 0, 1, 2 and writes every value with a point, so such a first row may be either."""
    cells = table.cells[:, table.numeric_columns]
    first = list(cells[0])
    rest = cells[1:]
    if first == list(map(str, range(len(first)))) and rest.size and all("." in cell for cell in rest.flat):
        raise ConfigFault(
            f'has "{", ".join(first[:4])}" on line {table.lines[0]}, which has two readings: a header or '
            "values. Delete it if it is a header, and else write 0.0 for 0."
        )


def read_cells(text: str, known: Collection[str], most_rows: int) -> TextTable:
    """Find the table in a text. `known` holds the names, in lower case, by which a header is recognised.

    >>> table = read_cells("Run 7\\n\\nx;u\\n0;1,5\\n1;2\\n", {"x", "u"}, 100)
    >>> table.names, table.lines, table.numbers([1]).tolist()
    (['x', 'u'], [4, 5], [[1.5], [2.0]])
    """
    numbered = enumerate(re.split(r"\r*\n|\r", text.replace("\xa0", " ").rstrip("\x1a")), 1)
    # A line with just "" is pandas' missing value.
    lines = {n: line for n, line in numbered if line.strip(' \t,;|"') or line == '""'}
    rows = {n: row for n, line in lines.items() if (row := _COMMENT.sub("", line)).strip(" \t,;|")}
    if len(rows) > most_rows + _MOST_LINES_ABOVE:
        fix = "Give fewer: they are interpolated."
        raise ConfigFault(f"holds {len(rows):,} rows; the limit is {most_rows:,}. {fix}")
    # The last rows are furthest from any title.
    samples = [row for row in list(rows.values())[-3:] if re.search(r"\d", row)]
    separator = _separator(samples[-1]) if samples else ","
    # Below a header that names one column, a comma can only be a decimal one.
    if separator == "," and any(line.strip().lower() in known for line in list(lines.values())[:3]):
        separator = ";" if all(row.count(",") <= 1 and "." not in row for row in samples) else ","
    parted = [[k for k, cell in enumerate(_cells_of(row, separator)) if is_number(cell)] for row in samples]
    columns = max(parted[::-1], key=len, default=[])
    top = list(rows)[:_MOST_LINES_ABOVE]
    first = next((n for n in top if columns and _is_row(_cells_of(rows[n], separator), columns)), None)
    if first is None:
        raise ConfigFault("holds no row of numbers. Give x and the value on each line.")
    above = [n for n in lines if n < first][-_MOST_LINES_ABOVE:]
    body = [n for n in rows if n >= first]
    try:
        cells = _split([rows[n] for n in body], separator)
    except pd.errors.ParserError:
        cells = np.empty((0, 0))
    if len(cells) != len(body):
        line = next(n for n in body if rows[n].count('"') % 2)
        raise ConfigFault(f'has a " on line {line} that is not closed on it. Remove it.')
    has_settings = sum(bool(_SETTING.fullmatch(lines[n].strip())) for n in above) > 1
    table = TextTable(cells, body, [], has_settings)
    for n in above[::-1]:
        names = _names_in(lines[n], separator)
        count = sum(name.lower() in known for name in names)
        fitted = _fitted(names, cells, columns)
        if fitted and count:
            return _below_header(table._replace(names=fitted), {k: rows.get(k, "") for k in above if k > n})
        if 2 * count > len(list(filter(None, names))) > 1:
            raise ConfigFault(
                f'has the header "{lines[n].strip()[:60]}" on line {n}, which does not fit its '
                f"{cells.shape[1]} columns. Give each column one name, with the rows' separator."
            )
        if n == above[-1] and n in rows:
            table = table._replace(names=fitted)
    if not table.names:
        _refuse_header_of_numbers(table)
    return table


def _below_header(table: TextTable, between: dict[int, str]) -> TextTable:
    """A line of units may stand between the header and the first row, but no row with a damaged number."""
    for line, text in between.items():
        if re.search(r"(^|[\s,;|\"])[-+.]?\d", text):
            fix = "Give a number in each column, or start the line with # if it is a remark."
            raise ConfigFault(f'holds "{text.strip()[:40]}" on line {line}, which is no whole row. {fix}')
    return table
