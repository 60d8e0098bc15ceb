"""Which columns of a text table hold a field's values and their positions."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spdesweep.config.document import ConfigFault

if TYPE_CHECKING:
    from spdesweep.config.text_tables import TextTable

_AXES = "xy"


class Wanted(NamedTuple):
    field: str
    # All fields of the model.
    fields: Sequence[str]
    # The user's `column`, and then `x` and on a rectangle `y`: each a name, a number from 1, or None.
    keys: Sequence[str | None]
    # Tells whether positions along an axis run from end to end of the domain, and no further.
    spans_domain: Callable[[int, np.ndarray], bool]

    @property
    def axes(self) -> str:
        return _AXES[: len(self.keys) - 1]

    @property
    def names(self) -> set[str]:
        """Return the names by which a header is recognised."""
        return {
            name.lower() for name in (*self.fields, *self.axes, *self.keys) if name and not name.isdigit()
        }

    @property
    def way_out(self) -> str:
        keys = ", ".join(f"{key}: …" for key in ("column", *self.axes))
        return f"Say which are meant, by name or by number from 1: {{file: …, {keys}}}."


class Taken(NamedTuple):
    values: np.ndarray
    positions: list[np.ndarray]
    # Where they come from, in words.
    source: str


def _label(table: "TextTable", column: int) -> str:
    return f'"{table.names[column]}"' if table.names and table.names[column] else str(column + 1)


def _listed(table: "TextTable") -> str:
    labels = [_label(table, k) for k in table.numeric_columns]
    return ", ".join(labels[:8] + (["…"] if labels[8:] else []))


def _named(table: "TextTable", name: str, others: Sequence[str] = ()) -> int | None:
    """Find a column in any letter case, unless that spelling is one of the `others`."""
    exact = [k for k, own in enumerate(table.names) if own == name]
    alike = [k for k, own in enumerate(table.names) if own.lower() == name.lower() and own not in others]
    if len(found := exact or alike) > 1:
        raise ConfigFault(f'has {len(found)} columns named "{name}". Rename one, or give its number.')
    return found[0] if found else None


def _chosen(table: "TextTable", key: str, given: str) -> int:
    column = _named(table, given.split("[")[0].split("(")[0].strip())
    if given.isdecimal() and 1 <= int(given) <= table.cells.shape[1]:
        return int(given) - 1
    if column is None:
        raise ConfigFault(f'has no column "{given}". Give {key} as one of {_listed(table)}.')
    return column


def _counts_rows(table: "TextTable", column: int) -> bool:
    cells = list(table.cells[:, column])
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _is_grid(x: np.ndarray, y: np.ndarray) -> bool:
    sizes = len(np.unique(x)), len(np.unique(y))
    return min(sizes) > 1 and sizes[0] * sizes[1] == len(x) == len(np.unique(x + 1j * y))


def _on_grid(x: np.ndarray, y: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    along_x, column = np.unique(x, return_inverse=True)
    along_y, row = np.unique(y, return_inverse=True)
    if not _is_grid(x, y):
        found = f"has {len(values):,} rows for {len(along_x):,} values of x and {len(along_y):,} of y"
        raise ConfigFault(f"{found}. Give each pair of x and y once.")
    matrix = np.empty((len(along_y), len(along_x)))
    matrix[row, column] = values
    return matrix, [along_x, along_y]


def _without_positions(table: "TextTable", columns: list[int], wanted: Wanted) -> Taken:
    """Take one row of values, or on a rectangle a matrix."""
    values = table.numbers(columns)
    if len(wanted.axes) == 1 and len(values) > 1:
        raise ConfigFault(f"has {len(values):,} rows of {len(columns):,} values. {wanted.way_out}")
    if any(_is_grid(x, y) for x, y in zip(values.T[:2], values.T[1:-1], strict=False)):
        found = "has two readings: a matrix, or columns of x, y and values"
        raise ConfigFault(f"{found}. {wanted.way_out} Save a matrix with numpy.save.")
    if table.has_settings and len(values) > 1:
        raise ConfigFault(
            "has settings above its numbers, as a raster has, and so is no table that spdesweep reads. "
            "Give a bare matrix whose first row is the lowest y, or columns of x, y and the value."
        )
    return Taken(values, [], "a row for each y" if len(values) > 1 else "its one row")


def _positions_by_order(table: "TextTable", value: int, rest: list[int], wanted: Wanted) -> list[int]:
    """Take the first columns for the positions, if nothing speaks against that."""
    first = [k for k in rest[: len(wanted.axes)] if k < value]
    if len(first) == len(wanted.axes):
        if all(wanted.spans_domain(along, known) for along, known in enumerate(table.numbers(first).T)):
            return first
        if not (table.names or wanted.keys[0] or _counts_rows(table, first[0])):
            return first
    if len(wanted.axes) == 1 and (wanted.keys[0] or not rest):
        return []
    raise ConfigFault(
        f"has the columns {_listed(table)}. None is named {' and '.join(wanted.axes)}, and the first do "
        f"not run from end to end of the domain. {wanted.way_out}"
    )


def take_columns(table: "TextTable", wanted: Wanted) -> Taken:
    """Take each column by the user's key, else by its name, and else by its place before the value."""
    from spdesweep.config.text_tables import numbers_the_columns

    found: list[int | None] = []
    for key, name, given in zip(
        ("column", *wanted.axes), (wanted.field, *wanted.axes), wanted.keys, strict=True
    ):
        column = _chosen(table, key, given) if given else _named(table, name, wanted.fields)
        if given and column in found:
            raise ConfigFault(f"has its column {given} taken twice. Give {key} another.")
        found.append(None if column in found else column)
    value, *along = found
    positions = [column for column in along if column is not None]
    of_fields = {_named(table, name, wanted.fields) for name in wanted.fields} - {None, *found}
    rest = [k for k in table.numeric_columns if k not in found and k not in of_fields]
    if rest[:1] == [0] and table.names and not table.names[0] and _counts_rows(table, 0):
        rest = rest[1:]
    names = [table.names[k] for k in rest if table.names]
    if value is None:
        if of_fields or not rest:
            missing = f'has no column "{wanted.field}" among {_listed(table)}'
            raise ConfigFault(f"{missing}. Add one, or name another with {{file: …, column: …}}.")
        counts = {1} if positions else {len(wanted.axes) + 1, 1}
        if len(rest) in counts and (len(table.cells) > 1 or len(rest) == 1):
            value = rest.pop()
        elif not positions and (not names or numbers_the_columns(names)):
            return _without_positions(table, rest, wanted)
    if value is None or 0 < len(positions) < len(wanted.axes):
        raise ConfigFault(f"has the columns {_listed(table)}, which leave a choice. {wanted.way_out}")
    positions = positions or _positions_by_order(table, value, rest, wanted)
    *places, values = table.numbers([*positions, value]).T
    source = f"column {_label(table, value)}"
    for name, column in zip(wanted.axes, positions, strict=False):
        source += f", {name} from column {_label(table, column)}"
    if len(places) == 2:
        values, places = _on_grid(places[0], places[1], values)
    return Taken(values, places, source)
