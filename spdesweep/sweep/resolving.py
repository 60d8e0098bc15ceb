"""A sweep's keys with all that they leave out filled in, and the domains that follow from them."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from spdesweep.config.completion import complete_model, complete_noise
from spdesweep.config.definitions import Definition, as_constants, inputs_of
from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.initial_files import with_files_read
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.config.schema import AUTO, SweepSpec
from spdesweep.config.values import rounded

MAX_PAIRS = 1000
_STAND_IN_STEPS = 64
_STAND_IN_INTERVALS = 16


def _with_axes_moved_out(model: ModelSpec, swept: dict[str, list[float]], is_alone: bool) -> ModelSpec:
    fixed = dict(model.parameters)
    for name, values in model.parameters.items():
        if isinstance(values, list):
            if not is_alone or name in swept:
                fix = 'Give it once, under the sweep\'s own "parameters".'
                raise ConfigFault(f"is a list beside other models or another list. {fix}", "parameters", name)
            swept[name], fixed[name] = values, repr(values[0])
    return model.model_copy(update={"parameters": fixed})


def completed(given: SweepSpec, folder: Path) -> SweepSpec:
    """Complete the models and noises, read their files from `folder`, and gather the swept parameters."""
    if len(given.model) * len(given.noise) > MAX_PAIRS:
        raise ConfigFault(f"over {MAX_PAIRS:,} pairs of model and noise. Split the sweep.", "model")
    noises = []
    for index, noise in enumerate(given.noise):
        with inside("noise", index):
            noises.append(complete_noise(noise))
    models = []
    swept = dict(given.parameters)
    for index, model in enumerate(given.model):
        with inside("model", index):
            complete = _with_axes_moved_out(complete_model(model, noises), swept, len(given.model) == 1)
            first_values = {name: values[0] for name, values in swept.items()}
            models.append(with_files_read(complete, folder, first_values))
    resolved = {
        "model": models,
        "noise": noises,
        "steps": given.window_steps,
        "parameters": dict(sorted(swept.items())),
        "dx": given.dx or given.intervals,
        "intervals": None,
    }
    return given.model_copy(update=resolved)


def side_lengths(spec: SweepSpec) -> dict[tuple[float, ...], str]:
    """List the side lengths of each distinct domain, with its model's name."""
    lengths = dict[tuple[float, ...], str]()
    for m, model in enumerate(spec.model):
        inputs = inputs_of([model.length, model.domain], model, spec.parameters)
        with inside("model", m):
            if own := [name for name in inputs if name not in spec.parameters]:
                key = "domain" if model.domain else "length"
                raise ConfigFault(f"depends on {own[0]}, which is unsupported. Give it in numbers.", key)
            first = {name: values[0] for name, values in spec.parameters.items()}
            for values in itertools.product(*(spec.parameters[name] for name in inputs)):
                given = as_constants(first | dict(zip(inputs, values, strict=True)))
                spans = Definition(model, given).spans
                lengths.setdefault(tuple((end - start).value for start, end in spans), str(model.name))
    return lengths


def widest_mesh(lengths: Iterable[tuple[float, ...]], intervals: int) -> float:
    """Halve the shortest length along x until every side has at least this many intervals."""
    lengths = list(lengths)
    dx = min(sides[0] for sides in lengths)
    while dx * intervals > min(map(min, lengths)) * (1 + 1e-9):
        dx /= 2
    return rounded(dx)


def stand_ins(given: SweepSpec, lengths: Iterable[tuple[float, ...]]) -> dict[str, Any]:
    """Give the keys that are `auto` a value with which the config can be checked."""
    values = dict[str, Any]()
    if given.dt == AUTO:
        values["dt"] = [rounded((given.t_end or 1) / _STAND_IN_STEPS)]
    if AUTO in (given.dx, given.intervals):
        values |= {
            "dx": [widest_mesh(lengths, _STAND_IN_INTERVALS)],
            "intervals": None,
            "reference": "equation",
        }
    return values
