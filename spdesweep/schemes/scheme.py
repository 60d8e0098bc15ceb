"""A scheme: a name, and the text of its step."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from spdesweep.schemes.method import Method
from spdesweep.schemes.plain_step import stage_times
from spdesweep.schemes.stages import stages_of
from spdesweep.schemes.text import THETAS, lines_of
from spdesweep.symbolic.tokens import names_in

Parameters = tuple[tuple[str, float], ...]


@lru_cache(maxsize=4096)
def _method(step: tuple[str, ...], calculus: str, theta: float, parameters: Parameters) -> Method:
    stages = stages_of(lines_of(step, theta, parameters))
    times = zip(stages, stage_times(Method(stages)), strict=True)
    return Method(tuple(stage._replace(time=time) for stage, time in times), calculus)


@dataclass(frozen=True)
class Scheme:
    name: str
    title: str
    step: tuple[str, ...]
    # The sense in which the step reads its noise. It is given the drift that goes with that.
    calculus: str = "ito"
    parameters: Parameters = ()
    # The usual name of another scheme at one θ has this.
    theta: float | None = field(default=None, kw_only=True)

    def at(self, theta: float, name: str, title: str) -> Scheme:
        return replace(self, name=name, title=title, theta=theta)

    @cached_property
    def has_theta(self) -> bool:
        return self.theta is None and any(name in THETAS for line in self.step for name in names_in(line))

    def theta_for(self, theta: float) -> float:
        """Return the θ at which the step is read, in a cell that has this one."""
        return float(theta if self.has_theta else 1 if self.theta is None else self.theta)

    def method(self, theta: float) -> Method:
        return _method(self.step, self.calculus, self.theta_for(theta), self.parameters)
