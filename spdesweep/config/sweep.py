"""A checked sweep: its axes, its problems and its cells."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from typing import Any

from spdesweep.config.definitions import (
    build_model,
    build_noise,
    check_on_grid,
    complete_model,
    complete_noise,
)
from spdesweep.config.document import Fault
from spdesweep.config.schema import SweepSpec
from spdesweep.config.values import refuse_repeats
from spdesweep.longrun.follow_up import Limits
from spdesweep.problem.cell import Cell
from spdesweep.problem.model import Model, Problem, digest_of
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION

DIMS = ("model", "noise", "sigma", "scheme", "theta", "dt", "dx")
MAX_CELLS = 2_000_000
MAX_INTERVALS = 100_000
MAX_PROBLEMS = 1000
_MAX_SAVED_VALUES = 10**8
_MAX_STEPS, _MAX_PATHS = 100_000, 4096

Index = tuple[int, ...]


@contextmanager
def inside(*place: str | int) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise Fault(str(fault), *place, *fault.place) from None


def _check_mesh(model: Model, name: str, dx: float) -> None:
    ratio, fewest = model.length / dx, 2 if model.boundary == "dirichlet" else 1
    of_model = f'the length {model.length:g} of model "{name}"'
    if ratio > MAX_INTERVALS + 0.5:
        raise Fault(f"{dx:g} cuts {of_model} into over {MAX_INTERVALS:,} intervals. Use a larger dx.", "dx")
    if abs(ratio - round(ratio)) > 1e-9 * ratio or round(ratio) < fewest:
        below = max(fewest, math.floor(ratio))
        nearest = ", ".join(f"{model.length:.12g}/{n}" for n in (below, below + 1))
        fault = "does not divide" if ratio >= fewest else "leaves no node in"
        raise Fault(f"{dx:.12g} {fault} {of_model}. Nearest: {nearest}.", "dx")


class Sweep:
    def __init__(self, given: SweepSpec) -> None:
        self.shape: Index = tuple(len(getattr(given, dim)) for dim in DIMS)
        self.size = math.prod(self.shape)
        if self.size > MAX_CELLS:
            raise Fault(f"{self.size:,} cells exceed the limit of {MAX_CELLS:,}. Split the sweep.")
        if self.shape[0] * self.shape[1] > MAX_PROBLEMS:
            raise Fault(f"over {MAX_PROBLEMS:,} pairs of model and noise. Split the sweep.", "model")
        models, noises, self.models = [], [], []
        for index, noise in enumerate(given.noise):
            with inside("noise", index):
                noises.append(complete_noise(noise))
        for index, model in enumerate(given.model):
            with inside("model", index):
                models.append(complete_model(model, noises))
                self.models.append(build_model(models[-1]))
        resolved = {"model": models, "noise": noises, "steps": given.window_steps}
        self.spec = spec = given.model_copy(update=resolved)
        self.name = spec.name
        self.axes: dict[str, list[Any]] = {dim: getattr(spec, dim) for dim in DIMS}
        for dim in ("model", "noise"):
            self.axes[dim] = [entry.name for entry in self.axes[dim]]
            with inside(dim):
                refuse_repeats(self.axes[dim], 'Remove one, or give it another "name".')
        self.problems: dict[Index, Problem] = {}
        for m, built in enumerate(self.models):
            for n, noise in enumerate(noises):
                with inside("noise", n):
                    self.problems[m, n] = Problem(built, build_noise(noise, models[m]))

    def check_grids(self) -> None:
        for index, model in enumerate(self.models):
            for dx in self.spec.dx:
                _check_mesh(model, self.axes["model"][index], dx)
                with inside("model", index):
                    check_on_grid(model, model.grid(dx))
        saved = self.spec.save_paths * self.spec.samples * self.most_nodes * len(self.field_names)
        if saved > _MAX_SAVED_VALUES:
            fix = "Lower save_paths or samples."
            raise Fault(
                f"would keep {saved:,} values a cell; the limit is {_MAX_SAVED_VALUES:,}. {fix}", "save_paths"
            )

    @property
    def most_nodes(self) -> int:
        return max(model.grid(self.spec.dx[0]).size for model in self.models)

    @property
    def field_names(self) -> list[str]:
        return sorted({field.name for model in self.models for field in model.fields})

    @cached_property
    def json(self) -> str:
        """The resolved config, itself a valid sweep."""
        return json.dumps(self.spec.model_dump(exclude_none=True), sort_keys=True)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.json, NUMERICS_VERSION, FORMAT_VERSION)

    def steps(self, dt: float) -> int:
        if self.spec.t_end is None:
            return self.spec.steps or 0
        # dt is rounded to 12 digits, which must not add a step.
        return math.ceil(self.spec.t_end / dt * (1 - 1e-10))

    def limits(self, cell: Cell) -> Limits:
        """Of a cell's follow-ups."""
        steps, paths = self.spec.max_steps or _MAX_STEPS, self.spec.max_paths or _MAX_PATHS
        return Limits(max(steps, cell.steps), max(paths, cell.paths))

    def cell(self, index: Sequence[int], dt: float | None = None) -> Cell:
        """The cell at a place in the grid, or its like at another `dt`."""
        spec, (model, noise, sigma, scheme, theta, step, dx) = self.spec, index
        dt = dt or spec.dt[step]
        axes = spec.sigma[sigma], spec.scheme[scheme], spec.theta[theta], dt, spec.dx[dx]
        return Cell(self.problems[model, noise], *axes, self.steps(dt), spec.paths, spec.samples, spec.seed)


@lru_cache(maxsize=8)
def sweep_from_json(text: str) -> Sweep:
    return Sweep(SweepSpec.model_validate(json.loads(text)))
