"""A table of numbers as people save it: with any usual separator, a title, a header and empty rows."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spdesweep.config.document import ConfigFault

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)", re.ASCII)
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+]?[.,]?\d")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e", ",": "."})
_COMMENT = ("#", "%", "//")
_MOST_LINES_ABOVE = 200


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _separator(line: str) -> str:
    """Choose the pattern between cells. Beside another separator, a comma is a decimal one."""
    if ";" in line or "|" in line:
        return "[;|]"
    if re.search(r'",|,"', line):
        return r',(?=(?:[^"]*"[^"]*")*[^"]*$)'
    if re.search(r",\s|\s,|,$", line) or not re.search(r"\s", line):
        return ","
    return r" *\t *" if "\t" in line else r"\s+"


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip().strip("\"'").strip() for cell in re.split(separator, line)]


def _number(cell: str) -> float | None:
    text = cell.lower().translate(_SPELLINGS)
    return float(text) if _NUMBER.fullmatch(text) else None


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(re.split(r"\r+\n|[\r\n]", text.rstrip("\x1a")), 1):
        if line.strip(" \t,;|\"'\ufeff\xa0"):
            yield number, line.replace("\xa0", " ").strip(" \ufeff")


def _filled_cells(line: str) -> list[str]:
    content = line.split("#")[0].strip()
    return list(filter(None, _cells(content, _separator(content))))


def _is_data(line: str, above: str) -> bool:
    """Below a header that names x, a row may hold remarks beside its numbers."""
    are_numbers = [_number(cell) is not None for cell in _filled_cells(line)]
    has_header = "x" in _filled_cells(above.lower()) and len(_filled_cells(above)) >= len(are_numbers)
    return (bool(are_numbers) and all(are_numbers)) or (has_header and sum(are_numbers) >= 2)


def _blank_remarks(header: list[str], rows: list[_Row], field: str) -> None:
    """Empty each column that holds no number, unless the header gives it to a position or the field."""
    for column, name in enumerate(header if "x" in map(str.lower, header) else []):
        holders = [cells for _, cells in rows if column < len(cells)]
        if name.lower() not in ("x", "y", field.lower()) and all(_number(c[column]) is None for c in holders):
            for cells in holders:
                cells[column] = ""


def _split(text: str, most_values: int) -> tuple[list[str], list[_Row]]:
    """Return the header, if the line above the first numbers has as many cells, and the rows below it."""
    lines = list(_lines(text))
    top = ["", *(line for _, line in lines[:_MOST_LINES_ABOVE])]
    first = next((index for index, line in enumerate(top[1:]) if _is_data(line, top[index])), None)
    if first is None:
        raise ConfigFault("holds no row of numbers. Give x and the value on each line.")
    if len(lines) - first > most_values:
        raise ConfigFault(
            f"holds {len(lines) - first:,} rows; the limit is {most_values:,}. Give fewer: "
            f"they are interpolated."
        )
    body = [
        (number, line.split("#")[0].rstrip(" "))
        for number, line in lines[first:]
        if not line.startswith(_COMMENT)
    ]
    separator = _separator(body[len(body) // 2][1].strip())
    separator = r"\s+" if "t" in separator and re.search(r"\t\t\S", body[0][1]) else separator
    rows = [
        _Row(number, _cells(line.strip() if separator == r"\s+" else line, separator))
        for number, line in body
    ]
    header: list[str] = []
    for number, line in lines[max(0, first - 1) : first]:
        header = _cells(line.lstrip("#%/ "), separator)
        is_like_a_row = len(header) == len(rows[0].cells) and not line.startswith(_COMMENT)
        if is_like_a_row and any(map(_STARTS_LIKE_A_NUMBER.match, header)):
            rows.insert(0, _Row(number, header))
    return header, rows


def _values(rows: list[_Row], used: list[int]) -> np.ndarray:
    values = np.empty((len(rows), len(used)))
    for index, (line, cells) in enumerate(rows):
        if (count := len(cells) - cells.count("")) != len(used) or len(cells) <= used[-1]:
            found = f"has {count} value{'s' * (count != 1)} on line {line}, where others have {len(used)}"
            raise ConfigFault(f"{found}. Complete that line, or start it with # if it is a remark.")
        for column, cell in enumerate(cells[k] for k in used):
            if (number := _number(cell)) is None or not abs(number) < 1e100:
                raise ConfigFault(f'holds "{cell[:40]}" on line {line}, which is no finite number. Give one.')
            values[index, column] = number
    return values


def _columns(names: list[str], values: np.ndarray, field: str, axes: int) -> list[int] | None:
    """Find the columns of the positions and of the value, by their names or else by their order."""
    names = [re.split(r"[\s(\[/]", name)[0] for name in names]
    wanted = [*"xy"[:axes]]
    found = [index for name in wanted for index, own in enumerate(names) if own.lower() == name]
    rest = [index for index in range(values.shape[1]) if index not in found]
    if len(found) != axes:
        return rest if len(rest) == axes + 1 else None
    named = [index for index in rest if names[index] == field]
    return [*found, *(named or rest)] if len(named or rest) == 1 else None


def _on_grid(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    (along_x, column), (along_y, row) = (np.unique(own, return_inverse=True) for own in (x, y))
    if not len(along_x) * len(along_y) == len(values) == len(np.unique(row * len(along_x) + column)):
        found = f"has {len(values):,} rows for {len(along_x):,} values of x and {len(along_y):,} of y"
        raise ConfigFault(f"{found}. Give each pair of x and y once.")
    matrix = np.empty((len(along_y), len(along_x)))
    matrix[row, column] = values
    return matrix, [along_x, along_y]


def parse_table(text: str, field: str, axes: int, most_values: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the values, and their positions along each axis if the table has any.

    >>> parse_table("Run 7\\n\\nx;u\\n0;1,5\\n1;2\\n", "u", 1, 100)
    (array([1.5, 2. ]), [array([0., 1.])])
    """
    header, rows = _split(text, most_values)
    _blank_remarks(header, rows, field)
    used = [index for index, cell in enumerate(rows[len(rows) // 2].cells) if cell]
    if len(used) * len(rows) > 8 * most_values:
        raise ConfigFault(
            f"holds over {most_values:,} values, which is the limit. Give fewer: they are interpolated."
        )
    values = _values(rows, used)
    names = (
        [header[index] for index in used]
        if used[-1] < len(header) <= len(rows[0].cells)
        else [""] * len(used)
    )
    if [name.lower() for name in names] == ["x"]:
        raise ConfigFault(f"holds positions x, but no values. Add a column for {field}.")
    if (
        names[1:]
        and names[1]
        and names[0].lower() in ("", "index", "i", "n")
        and (np.diff(values[:, 0]) == 1).all()
    ):
        # A column that only counts the rows, as pandas and R write one.
        names, values = names[1:], values[:, 1:]
    if columns := _columns(names, values, field, axes) if len(values) > 1 else None:
        *positions, own = values[:, columns].T
        return (own, positions) if axes == 1 else _on_grid(positions[0], positions[1], own)
    if axes == 1 and min(values.shape) > 1:
        fix = f'Give two columns, x and the value, or a header that names x and "{field}".'
        raise ConfigFault(f"has {len(values):,} rows of {values.shape[1]:,} values. {fix}")
    return values, []
