"""The key `initial`: expressions, files and arrays. A resolved config holds the values of the last two."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.tables import is_array, read_table, table_of_array
from spdesweep.config.values import Expression, Section, as_list, text_of


def _path(value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else text_of(value)


class TableSpec(Section):
    file: Annotated[str, BeforeValidator(_path)] | None = Field(
        None, description="A .npy array, or a text table of x and the value. Relative to the config."
    )
    table: str | None = Field(None, description="The values themselves, as a resolved config holds them.")

    @model_validator(mode="after")
    def _has_one(self) -> Self:
        if (self.file is None) == (self.table is None):
            raise ConfigFault("names no file, or both a file and a table. Write {file: PATH}.")
        return self

    def resolved(self, folder: Path, field: str, axes: int) -> "TableSpec":
        if self.file is None:
            return self
        with inside("file"):
            return TableSpec.model_validate(
                {"table": read_table(folder / os.path.expanduser(self.file), field, axes).packed()}
            )


def _start(value: Any) -> str | TableSpec:
    if is_array(value):
        value = {"table": table_of_array(value).packed()}
    if isinstance(value, Mapping | TableSpec):
        return value if isinstance(value, TableSpec) else TableSpec.model_validate(value)
    return text_of(value)


def _starts(value: Any) -> list[Any]:
    return [value] if is_array(value) else as_list(value)


_OneStart: Any = Annotated[Any, BeforeValidator(_start, json_schema_input_type=Expression | TableSpec)]
Starts: Any = Annotated[
    list[_OneStart],
    BeforeValidator(_starts, json_schema_input_type=Expression | TableSpec | list[Expression | TableSpec]),
]
