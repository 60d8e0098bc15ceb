"""A problem with symbols for its swept numbers, so that one kernel serves all their values."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

from spdesweep.config.definitions import Definition
from spdesweep.config.document import ConfigFault
from spdesweep.config.fields import model_of
from spdesweep.config.noise_schema import NoiseSpec
from spdesweep.config.noises import noise_of
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.model.problem import Problem, problem_of
from spdesweep.symbolic.expressions import parameter


def template_of(model: ModelSpec, noise: NoiseSpec, inputs: Iterable[str]) -> Problem | None:
    """Parse the problem with symbols for its swept numbers. That fails, as None, for the like of (-1)^n."""
    with suppress(ConfigFault):
        definition = Definition(model, {name: parameter(name) for name in inputs})
        return problem_of(model_of(definition), noise_of(definition, noise))
    return None


def with_template(problem: Problem, template: Problem | None, values: Mapping[str, float]) -> Problem:
    return replace(problem, template=template, values=tuple((parameter(n), v) for n, v in values.items()))
