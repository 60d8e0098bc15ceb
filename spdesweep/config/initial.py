"""The key `initial`: expressions, files and arrays. A resolved config holds the values of the last two."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from spdesweep.config.columns import Wanted
from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.tables import is_array, read_table, table_of_array
from spdesweep.config.values import Expression, Section, as_list, text_of


def _path(value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else text_of(value)


_Column: Any = Annotated[str, BeforeValidator(text_of, json_schema_input_type=str | int)] | None


class TableSpec(Section):
    file: Annotated[str, BeforeValidator(_path)] | None = Field(
        None, description="A .npy array, or a text table of x and the value. Relative to the config."
    )
    column: _Column = Field(None, description="The column of the values: its name, or its number from 1.")
    x: _Column = Field(None, description="The column of x, likewise.")
    y: _Column = Field(None, description="The column of y on a rectangle, likewise.")
    table: str | None = Field(None, description="The values themselves, as a resolved config holds them.")
    # Where the values were found. That is no part of a result's identity.
    _source: str = ""

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise ConfigFault("names no file, or both a file and a table. Write {file: PATH}.")
        return self

    @property
    def source(self) -> str:
        return self._source

    def resolved(self, folder: Path, wanted: Wanted) -> "TableSpec":
        """Read the file. `wanted` has a place for each key that the domain takes."""
        if self.file is None:
            return self
        if self.y and len(wanted.axes) == 1:
            raise ConfigFault(f'"{self.y}" is given, but an interval has no y. Remove it.', "y")
        keys = (self.column, self.x, self.y)[: len(wanted.keys)]
        with inside("file"):
            table, source = read_table(folder / os.path.expanduser(self.file), wanted._replace(keys=keys))
        resolved = TableSpec.model_validate({"table": table.packed()})
        resolved._source = f"{self.file}: {source}"
        return resolved


def _start(value: Any) -> str | TableSpec:
    if is_array(value):
        value = {"table": table_of_array(value).packed()}
    if isinstance(value, Mapping | TableSpec):
        return value if isinstance(value, TableSpec) else TableSpec.model_validate(value)
    return text_of(value)


def _starts(value: Any) -> list[Any]:
    return [value] if is_array(value) else as_list(value)


TextOrTable: Any = Annotated[Any, BeforeValidator(_start, json_schema_input_type=Expression | TableSpec)]
Starts: Any = Annotated[
    list[TextOrTable],
    BeforeValidator(_starts, json_schema_input_type=Expression | TableSpec | list[Expression | TableSpec]),
]
