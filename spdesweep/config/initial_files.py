"""Reading the files that a model names."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from spdesweep.config.columns import Wanted
from spdesweep.config.definitions import Definition, as_constants
from spdesweep.config.document import inside
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.config.tables import spans
from spdesweep.space.boundaries import wrapping


def with_files_read(spec: ModelSpec, folder: Path, parameters: Mapping[str, float]) -> ModelSpec:
    """Replace each file by its values. `parameters` has a value for each swept one."""

    def spans_domain(name: str, along: int, positions: np.ndarray) -> bool:
        start, length = Definition(spec, as_constants(parameters)).extent[along]
        return spans(positions, start, start + length, wrapping(spec.boundaries_of(name))[along])

    fields = {}
    for name, field in spec.fields.items():
        wanted = Wanted(name, list(spec.fields), [None] * (len(spec.spans) + 1), partial(spans_domain, name))
        starts = list(field.initial)
        for index, start in enumerate(starts):
            with inside("fields", name, "initial", index):
                starts[index] = start if isinstance(start, str) else start.resolved(folder, wanted)
        fields[name] = field.model_copy(update={"initial": starts})
    definitions = dict(spec.definitions or {})
    for name, own in definitions.items():
        wanted = Wanted(name, list(definitions), [None] * (len(spec.spans) + 1), partial(spans_domain, name))
        with inside("definitions", name):
            definitions[name] = own if isinstance(own, str) else own.resolved(folder, wanted)
    return spec.model_copy(update={"fields": fields, "definitions": definitions or None})
