"""A sweep: its axes, its problems and its cells."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.config.definitions import (
    OF_THE_CELL,
    Definition,
    as_constants,
    check_name,
    inputs_of,
    inputs_of_problem,
)
from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.fields import model_of
from spdesweep.config.meshes import mesh_widths
from spdesweep.config.noises import noise_of
from spdesweep.config.schema import AUTO, MAX_STEPS, SweepSpec
from spdesweep.config.schemes import counted_methods, scheme_of
from spdesweep.config.steps import TiedStep, step_table
from spdesweep.config.templates import template_of, with_template
from spdesweep.config.values import refuse_repeats, rounded
from spdesweep.errors import suggest
from spdesweep.experiments.contractivity.follow_up import Limits
from spdesweep.experiments.equation import reference_cell
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.model.problem import Problem, problem_of
from spdesweep.model.regularity import missing_limit
from spdesweep.reasons import NoLimit, Notes, because
from spdesweep.schemes.method import Method
from spdesweep.space.grid import Grid
from spdesweep.sweep.dimensions import (
    DIMS,
    DT,
    DT_RATIO,
    DX,
    PARAMETER_PREFIX,
    SCHEME,
    SIGMA,
    THETA,
    Index,
    cell_dims,
)
from spdesweep.sweep.observables import SweptObservables
from spdesweep.sweep.resolving import completed, side_lengths, stand_ins
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION

MAX_CELLS = 2_000_000
MAX_PROBLEMS = 5000
MAX_PARAMETERS = 3
_KEPT_CELLS = 10_000
_MAX_STEPS = 100_000
_MAX_PATHS = 4096
# A cell that ends later than t_end by more than this share answers another question.
MOST_OVERSHOOT = 0.05


class Sweep:
    def __init__(self, given: SweepSpec, folder: Path = Path()) -> None:
        """Files of initial data are found from `folder`.

        An axis that is `auto` holds one stand-in value. `searched.py` has the grids that are tried.
        """
        self.automatic = [key.replace("intervals", "dx") for key in given.automatic]
        self.spec = completed(given, folder)
        if self.automatic:
            given = given.model_copy(update=stand_ins(given, side_lengths(self.spec)))
            self.spec = self.spec.model_copy(
                update={"dt": given.dt, "dx": given.dx or given.intervals, "reference": given.reference}
            )
        self.name = given.name
        self.parameters = self.spec.parameters
        self.schemes = list(map(scheme_of, given.scheme))
        self.tied_steps = list(map(TiedStep.of, given.dt)) if given.has_tied_steps else []
        self.dims = cell_dims(
            [
                *DIMS,
                *(PARAMETER_PREFIX + name for name in self.parameters),
                *([DT_RATIO] if given.has_tied_steps else []),
            ]
        )
        self.shape: Index = tuple(map(len, self._axes().values()))
        self.size = math.prod(self.shape)
        if self.size > MAX_CELLS:
            raise ConfigFault(f"{self.size:,} cells exceed the limit of {MAX_CELLS:,}. Split the sweep.")
        # For each model and noise, the names whose values vary, with their axes.
        self._inputs = {
            (m, n): {name: self._axis_of(name) for name in inputs_of_problem(model, noise, self.parameters)}
            for (m, model), (n, noise) in itertools.product(
                enumerate(self.spec.model), enumerate(self.spec.noise)
            )
        }
        self._check_parameters()
        # A cell keeps what is worked out about it, and is asked for at each stage.
        self._recent_cell = lru_cache(maxsize=_KEPT_CELLS)(self._cell)
        self._problems: dict[Index, Problem] = {}
        self._templates: dict[Index, Problem | None] = {}
        lengths = side_lengths(self.spec)
        self.spec = self.spec.model_copy(update={"dx": mesh_widths(given, lengths)})
        self.axes = self._axes()
        length = next(iter(lengths))[0]
        # Δt and the steps of each window, as [step, Δx].
        self.dts = step_table(given.dt, [length / round(length / dx) for dx in self.axes["dx"]])
        self._check_steps()
        self.window_steps = np.vectorize(self.steps)(self.dts)
        self.observables = SweptObservables(
            self.spec,
            {
                name: (axis := self._axis_of(name), self.axes[self.dims[axis]])
                for name in (*OF_THE_CELL, *self.parameters)
            },
        )
        for dim in ("model", "noise"):
            with inside(dim):
                refuse_repeats(self.axes[dim], 'Remove one, or give it another "name".')

    def _axes(self) -> dict[str, list[Any]]:
        axes = {dim: getattr(self.spec, dim) for dim in DIMS}
        axes |= {dim: [entry.name for entry in axes[dim]] for dim in ("model", "noise")}
        axes["scheme"] = [scheme.name for scheme in self.schemes]
        axes |= {PARAMETER_PREFIX + name: values for name, values in self.parameters.items()}
        axes[DT_RATIO] = [rounded(step.ratio) for step in self.tied_steps]
        return {dim: axes[dim] for dim in self.dims}

    def _check_steps(self) -> None:
        least = self.dts.min()
        most = self.dts.max()
        t_end = self.spec.t_end
        if not 1e-30 <= least <= most <= 1e30:
            raise ConfigFault(
                f"gives steps from {least:g} to {most:g}. Keep them within 1e-30 and 1e30.", "dt"
            )
        if t_end and t_end / least > MAX_STEPS:
            raise ConfigFault(f"{t_end:g} takes over {MAX_STEPS:,} steps of {least:g}. Shorten it.", "t_end")

    def _axis_of(self, name: str) -> int:
        return self.dims.index(PARAMETER_PREFIX + name if name in self.parameters else OF_THE_CELL[name])

    def _check_parameters(self) -> None:
        with inside("parameters"):
            if len(self.parameters) > MAX_PARAMETERS:
                raise ConfigFault(
                    f"{len(self.parameters)} are swept; the limit is {MAX_PARAMETERS}. Fix some."
                )
            refuse_repeats(self.parameters, "Some disks cannot tell such names apart: rename one.")
            declared = list(dict.fromkeys(name for model in self.spec.model for name in model.parameters))
            for name in self.parameters:
                check_name(name, [field for model in self.spec.model for field in model.fields])
                if not any(name in inputs for inputs in self._inputs.values()):
                    hint = (
                        suggest(name, declared)
                        if declared and name not in declared
                        else "Use it, or remove it."
                    )
                    raise ConfigFault(f'no equation depends on "{name}". {hint}', name)
        count = sum(math.prod(self.shape[axis] for axis in set(i.values())) for i in self._inputs.values())
        if count > MAX_PROBLEMS:
            raise ConfigFault(
                f"{count:,} distinct equations exceed the limit of {MAX_PROBLEMS:,}. Split the sweep."
            )

    def varying_axes(self, model: int, noise: int) -> set[int]:
        """List the axes along which a problem changes, besides the model's and the noise's."""
        return set(self._inputs[model, noise].values())

    def values_at(self, place: Sequence[int]) -> dict[str, float]:
        inputs = self._inputs[place[0], place[1]]
        return {name: self.axes[self.dims[axis]][place[axis]] for name, axis in inputs.items()}

    def definition(self, place: Sequence[int]) -> Definition:
        # Swept parameters that this problem lacks may stand in the definitions of others that it lacks.
        unused = {name: values[0] for name, values in self.parameters.items()}
        return Definition(self.spec.model[place[0]], as_constants(unused | self.values_at(place)))

    def _build(self, place: Sequence[int]) -> Problem:
        m = place[0]
        n = place[1]
        values = self.values_at(place)
        try:
            with inside("model", m):
                definition = self.definition(place)
                model = model_of(definition)
            with inside("noise", n):
                problem = problem_of(model, noise_of(definition, self.spec.noise[n]))
        except ConfigFault as fault:
            raise ConfigFault(self.qualified(str(fault), place), *fault.place) from None
        if not values:
            return problem
        if (m, n) not in self._templates:
            self._templates[m, n] = template_of(self.spec.model[m], self.spec.noise[n], self.parameters)
        return with_template(problem, self._templates[m, n], values)

    def qualified(self, message: str, place: Sequence[int]) -> str:
        values = ", ".join(f"{name} = {value:g}" for name, value in self.values_at(place).items())
        return f"{message} (With {values}.)" if values else message

    def problem(self, place: Sequence[int]) -> Problem:
        key = place[0], place[1], *(place[axis] for axis in self._inputs[place[0], place[1]].values())
        if key not in self._problems:
            self._problems[key] = self._build(place)
        return self._problems[key]

    def places(self, *axes: int) -> Iterator[Index]:
        """Yield a place for each distinct problem, and for each value along these further axes."""
        for m, n in self._inputs:
            varying = self.varying_axes(m, n) | {axis % len(self.shape) for axis in axes}
            sizes = [size if axis in varying else 1 for axis, size in enumerate(self.shape)]
            yield from ((m, n, *rest) for rest in np.ndindex(*sizes[2:]))

    def alike(self, place: Index, *axes: int) -> tuple[slice, ...]:
        """Index the cells for which a place out of `places(*axes)` stands."""
        fixed = {0, 1} | self.varying_axes(*place[:2]) | {axis % len(place) for axis in axes}
        return tuple(slice(i, i + 1) if axis in fixed else slice(None) for axis, i in enumerate(place))

    @staticmethod
    def system_place(place: Index) -> Index:
        """Return the first place with the same system of SDEs."""
        return (*place[:SCHEME], 0, 0, 0, place[DX])

    @property
    def chosen_axes(self) -> tuple[int, ...]:
        """List the axes over which one cell is recommended."""
        return (SCHEME, THETA, DT, DX) if self.spec.reference == "equation" else (SCHEME, THETA, DT)

    def choices(self) -> Iterator[list[Index]]:
        """Yield the cells of each problem, among which one is recommended."""
        for head in np.ndindex(self.shape[:SCHEME]):
            methods_and_steps = list(np.ndindex(self.shape[SCHEME:DX]))
            by_mesh = [[(*head, *own, dx) for own in methods_and_steps] for dx in range(self.shape[DX])]
            yield from [list(itertools.chain(*by_mesh))] if DX in self.chosen_axes else by_mesh

    def grid(self, place: Sequence[int]) -> Grid:
        return self.problem(place).model.space.grid(self.axes["dx"][place[DX]])

    @cached_property
    def grid_dims(self) -> tuple[str, ...]:
        """List the dimensions on which the nodes depend."""
        moving = {n for m in self.spec.model for n in inputs_of([m.length, m.domain], m, self.parameters)}
        return "model", *(PARAMETER_PREFIX + name for name in sorted(moving)), "dx"

    @cached_property
    def grids(self) -> np.ndarray:
        """Return the grids as an array of size 1 along the axes that are not among `grid_dims`."""
        sizes = [
            size if dim in self.grid_dims else 1 for dim, size in zip(self.dims, self.shape, strict=True)
        ]
        return np.array([self.grid(place) for place in np.ndindex(*sizes)], object).reshape(sizes)

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.reshape([grid.size for grid in self.grids.flat], self.grids.shape)

    @cached_property
    def methods(self) -> dict[Method, list[tuple[int, int]]]:
        """Return the places along scheme and θ of each distinct method."""
        found = defaultdict(list)
        for s, t in np.ndindex(self.shape[SCHEME], self.shape[THETA]):
            found[self.schemes[s].method(self.spec.theta[t])].append((s, t))
        return dict(found)

    @cached_property
    def originals(self) -> np.ndarray:
        """Give each cell the flat index of the first that has its method and the parameters that it uses."""
        first = np.arange(self.size).reshape(self.shape)
        for (s, t), *others in self.methods.values():
            for scheme, theta in others:
                first[..., scheme, theta, :, :] = first[..., s, t, :, :]
        for m, n in self._inputs:
            for axis in set(range(2, len(self.shape) + SIGMA)) - self.varying_axes(m, n):
                first[m, n] = first[m, n].take([0], axis - 2)
        return first

    @cached_property
    def counted(self) -> np.ndarray:
        """Mark the cells that messages count."""
        own = counted_methods([scheme.has_theta for scheme in self.schemes], self.shape[THETA])
        return np.broadcast_to(own[:, :, None, None], self.shape)

    @property
    def most_nodes(self) -> int:
        return int(self.nodes.max())

    @property
    def has_studies(self) -> bool:
        return bool(
            self.spec.measures_errors
            or self.spec.stationary
            or self.spec.lyapunov
            or self.has_path_statistics
        )

    @property
    def has_path_statistics(self) -> bool:
        return bool(self.spec.observables or self.spec.field_statistics)

    @cached_property
    def path_sizes(self) -> dict[str, int]:
        """Saved paths have these dimensions in space, with room for every grid."""
        count = max(len(grid.axes) for grid in self.grids.flat)
        largest = np.max([(1, *grid.shape)[-count:] for grid in self.grids.flat], axis=0)
        return dict(zip(("y", "node")[-count:], largest.tolist(), strict=True))

    @property
    def saved_values(self) -> int:
        """Count the saved values of U in one cell."""
        return self.spec.save_paths * self.field_values

    @property
    def field_values(self) -> int:
        """Count the values of one path of U, with room for every grid."""
        return self.spec.samples * len(self.field_names) * math.prod(self.path_sizes.values())

    @property
    def field_names(self) -> list[str]:
        """Name the real fields of all models, each imaginary part after its real one."""
        names = {name for model in self.spec.model for name in model.stored_fields}
        return sorted(names, key=lambda name: (name.partition(".")[0], name.endswith(".imag"), name))

    @cached_property
    def json(self) -> str:
        """Return the resolved config, itself a valid sweep."""
        keys = self.spec.model_dump(exclude_none=True) | dict.fromkeys(self.automatic, AUTO)
        return json.dumps(keys, sort_keys=True)

    @cached_property
    def digest(self) -> str:
        return digest_of(self.json, NUMERICS_VERSION, FORMAT_VERSION)

    def steps(self, dt: float) -> int:
        if self.spec.t_end is None:
            return self.spec.steps or 0
        # dt is rounded to 12 digits, which must not add a step.
        return math.ceil(self.spec.t_end / dt * (1 - 1e-10))

    @property
    def end(self) -> float:
        """Return the time up to which errors are measured. A step that does not divide it ends later."""
        return self.spec.t_end or float(self.window_steps[0, 0] * self.dts[0, 0])

    @property
    def most_steps(self) -> int:
        """Return the limit on the steps of an equation's references, which depends on no cell."""
        return max(self.spec.max_steps or _MAX_STEPS, self.spec.steps or 0)

    @cached_property
    def ends_late(self) -> np.ndarray:
        """Tell, along Δt and Δx, which cells end too far past `t_end`."""
        return np.asarray(self.window_steps * self.dts > self.end * (1 + MOST_OVERSHOOT + 1e-9))

    def general_place(self, model: int, noise: int) -> Index:
        """Choose a place where no swept number is 0, if there is one, so that no term is missing."""
        largest = [
            max(range(len(v)), key=lambda i: abs(v[i]) if isinstance(v[i], float) else 0)
            for v in self.axes.values()
        ]
        return model, noise, *largest[2:]

    def holds_dx(self, place: Sequence[int]) -> bool:
        return DX % len(self.shape) in self.varying_axes(*place[:2]) or self.observables.name_mesh(place[0])

    def missing_limit(self, place: Sequence[int]) -> Notes:
        """Return the reason that a problem has no limit as Δx → 0, if there is one."""
        if self.holds_dx(place):
            return because(NoLimit.HOLDS_DX)
        return missing_limit(self.problem(place), self.spec.sigma[place[SIGMA]])

    def limits(self, cell: Cell) -> Limits:
        """Return the limits on the steps and paths of a cell's follow-ups."""
        steps = self.spec.max_steps or _MAX_STEPS
        paths = self.spec.max_paths or _MAX_PATHS
        return Limits(max(steps, cell.steps), max(paths, cell.paths))

    def cell(
        self, place: Sequence[int], dt: float | None = None, is_reference: bool = False, doublings: int = 0
    ) -> Cell:
        """Return a cell of the grid, its like at another `dt` or Δx, or its equation's reference."""
        cell = self._recent_cell(tuple(place), dt)
        if doublings:
            cell = replace(cell, dx=cell.dx / 2**doublings)
        return reference_cell(cell, self.most_steps) if is_reference else cell

    def _cell(self, place: Index, dt: float | None) -> Cell:
        spec = self.spec
        sigma, scheme, theta, step, dx = place[SIGMA:]
        # Only the cells of the grid are observed.
        observables = () if dt else tuple(dict.fromkeys(self.observables(place).values()))
        field_statistics = spec.field_statistics and not dt
        dt = dt or float(self.dts[step, dx])
        axes = spec.sigma[sigma], self.schemes[scheme], spec.theta[theta], dt, self.axes["dx"][dx]
        counts = self.steps(dt), spec.paths, spec.samples, spec.seed
        return Cell(
            self.problem(place),
            *axes,
            *counts,
            observables,
            field_statistics,
            is_paired=spec.contractivity,
            stop_when=self.observables.stop_when(place),
        )


@lru_cache(maxsize=8)
def sweep_from_json(text: str) -> Sweep:
    return Sweep(SweepSpec.model_validate(json.loads(text)))
