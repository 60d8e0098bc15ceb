"""The data with which the driver steps one cell."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.jit import normals
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.model.forms import compiled
from spdesweep.model.jacobian_bounds import jacobian_bounds_of
from spdesweep.model.problem import Problem
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.model.terms import terms_of
from spdesweep.schemes.stages import Stage, Term
from spdesweep.solver.step.banded_kernel import BandedKernel
from spdesweep.solver.step.damped_newton import DampedNewtonWork
from spdesweep.solver.step.equations import signatures_of
from spdesweep.solver.step.increments import IncrementCache, increment_cache_for
from spdesweep.solver.step.kernel import CompiledStage, Kernel
from spdesweep.solver.step.kernel_layout import HEAD, WORK_ARRAYS, WORK_HEAD
from spdesweep.solver.step.newton import squared_tolerance
from spdesweep.solver.step.tables import SETTINGS, table_columns, table_kind
from spdesweep.solver.step.transform_kernel import TransformKernel
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import Expr

# How far past its own scale a state counts as blown up. With bounded slopes it may nearly overflow.
_BLOW_UP, _LINEAR_BLOW_UP = 1e12, 1e140
# Under a step that is unstable without R and g, a state that has grown this much is on its way to blow up.
_RUNAWAY = 2.0


class Stepper(NamedTuple):
    routines: np.ndarray  # [together or apart, stage, entry of StageRoutines]
    tables: np.ndarray  # one row a stage
    post_step: int
    draw: int
    plans: TransformPlans
    work: np.ndarray
    spare: np.ndarray
    # The normals of a coloured noise, before their transform. Empty for any other.
    white: np.ndarray
    normals: np.ndarray
    cache: IncrementCache
    request: np.ndarray
    fields: int
    damped_newton: DampedNewtonWork

    @property
    def width(self) -> int:
        return int(self.work.shape[1])


@lru_cache(maxsize=64)
def _kernel(kind: Callable[[Problem, int], Kernel], problem: Problem, width: int) -> Kernel:
    return kind(problem, width)


def kernel_for(cell: Cell) -> Kernel:
    kind = BandedKernel if cell.space.is_banded else TransformKernel
    return _kernel(
        kind, compiled(cell.scaled), kind.width_for(terms_of(cell.problem.template or cell.problem))
    )


def amplitude_of(cell: Cell) -> float:
    """Return the factor that turns the kernel's normals into σ·ΔW."""
    return cell.sigma * math.sqrt(
        cell.dt / (cell.grid.volume if cell.problem.noise.covariance == "white" else 1)
    )


def _coefficients(cell: Cell, system: System, stage: Stage, own: int) -> dict[Expr, np.ndarray]:
    weights, values = dict(zip(stage.terms, stage.weights, strict=True)), dict(system.leaves)
    value, operator = (weights.get(Term(kind, own - 1), 0.0) for kind in ("value", "operator"))
    for f, linear in enumerate(system.operators):
        for shift, band in linear.bands.items():
            values[column("explicit", f, shift)] = value * (shift == 0) - operator * cell.dt * band
            values[column("implicit", f, shift)] = (shift == 0) + stage.operator * cell.dt * band
            values[column("operator", f, shift)] = -band
    node = np.arange(cell.grid.size)
    for name in table_columns(system.terms):
        kind, *index = name.value[1]
        if kind in ("increment", "neighbour"):
            reached = (
                system.increment_rows.__getitem__ if kind == "increment" else system.numbering.neighbours
            )
            values[name] = reached(*index) - node
    return values


def _stage_settings(cell: Cell, stage: Stage) -> dict[str, float]:
    units = {"value": 1.0, "noise": amplitude_of(cell), "milstein": 0.5}
    pairs = enumerate(zip(stage.terms, stage.weights, strict=True))
    return {
        **{f"weight {index}": weight * units.get(term.kind, cell.dt) for index, (term, weight) in pairs},
        **{f"time {own}": other.time for own, other in enumerate(cell.method.stages, 1)},
        "own_time": stage.time,
        "implicit_weight": stage.reaction * cell.dt,
        "operator_weight": stage.operator * cell.dt,
        "relative_tolerance": squared_tolerance(cell, stage),
    }


def _table(
    cell: Cell, system: System, own: int, compiled_stage: CompiledStage, settings: dict[str, float]
) -> np.ndarray:
    stage = cell.method.stages[own - 1]
    settings = settings | _stage_settings(cell, stage) | compiled_stage.settings
    values = _coefficients(cell, system, stage, own) | compiled_stage.columns
    rows = np.column_stack([values[name] for name in table_columns(system.terms)])
    return np.concatenate(
        [[settings.get(name, 0.0) for name in SETTINGS], table_kind(system.terms).packed(rows)]
    )


def _settings(cell: Cell, per_process: int, typical_size: float) -> dict[str, float]:
    noise, problem = cell.problem.noise, cell.scaled
    has_bounded_slopes = (
        problem.model.is_linear or jacobian_bounds_of(system_of(problem, cell.grid)).are_bounded
    )
    size = max(1, typical_size, cell.scales.nonlinear_size)
    limit = _LINEAR_BLOW_UP if has_bounded_slopes else min(_LINEAR_BLOW_UP, _BLOW_UP * size)
    system, fields = (
        system_of(problem, cell.grid),
        enumerate(problem.model.fields if cell.uses_transforms else ()),
    )
    return {
        **{
            f"density {f}": cell.round_off * (system.typical(field.initial) >= 0).all() for f, field in fields
        },
        **{f"unit {f}": unit for f, unit in enumerate(cell.scales.units)},
        "nodes": cell.grid.size,
        "dt": cell.dt,
        "volume": cell.grid.volume,
        "amplitude": amplitude_of(cell),
        "noise_squared": cell.sigma**2 * cell.dt,
        "normal_node_stride": noise.covariance != "scalar",
        "normal_field_stride": 0 if noise.shared else per_process,
        "absolute_tolerance": cell.unknowns * (TOLERANCE * min(1, typical_size)) ** 2,
        "blow_up": cell.unknowns * limit**2,
    }


def stepper_for(cell: Cell, paths: range, typical_size: float) -> Stepper:
    """Prepare a cell's steps.

    `typical_size`, that of the initial values, scales tolerance and blow-up limit.
    """
    kernel, grid, noise = kernel_for(cell), cell.grid, cell.problem.noise
    system, width = system_of(cell.scaled, grid, compiled(cell.scaled)), kernel.width
    processes, per_process = noise.processes, int(np.max(system.increment_rows)) + 1
    rows, white, law = processes * per_process * bool(cell.sigma), 0, None
    if cell.has_coloured_noise:
        rows, law = processes * noise.expansion(grid).variance.size, (noise.law, grid)
        white = rows + 3
    plans, settings = kernel.transform_plans(cell, system), _settings(cell, per_process, typical_size)
    stages = [kernel.stage(cell, system, plans, signature) for signature in signatures_of(cell.method)]
    tables = [_table(cell, system, own, stage, settings) for own, stage in enumerate(stages, 1)]
    key, longest = normals.key_for(cell.seed, cell.dt, cell.dx), max(map(len, tables))
    work_rows = WORK_HEAD + len(WORK_ARRAYS) * cell.unknowns + kernel.solver_rows(grid.size)
    drawn, blocks = aligned_zeros(processes * per_process + 3, width), -(-len(paths) // width)
    is_unstable = abs(cell.method.damping(float(cell.spectrum.max()))) > 1
    runaway = cell.unknowns * (_RUNAWAY * typical_size) ** 2 if is_unstable else math.inf
    return Stepper(
        routines=np.array(list(zip(*(stage.routines for stage in stages), strict=True)), np.int64),
        tables=np.array([np.append(table, np.zeros(longest - len(table))) for table in tables]),
        post_step=kernel.post_step,
        draw=kernel.normals.address,
        plans=plans,
        work=aligned_zeros(work_rows, width),
        spare=aligned_zeros(HEAD + 2 * cell.unknowns, width),
        white=aligned_zeros(white, width),
        normals=drawn,
        cache=increment_cache_for((key, paths, rows, law), blocks, cell.steps if rows else 0, *drawn.shape),
        request=np.array([*key, rows, paths[-1], normals.INCREMENTS], float),
        fields=len(noise.g),
        damped_newton=DampedNewtonWork.of(
            cell.unknowns, width, kernel.band, len(noise.g), cell.stepped.is_restricted, runaway
        ),
    )
