"""The compiled routines of one problem, and the data that they need for one cell."""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.expressions import Expr
from spdesweep.problem.model import Problem
from spdesweep.problem.semidiscrete import System, column, system_of, terms_of
from spdesweep.solver import constants, newton, normals, prefactored, q_wiener, stepping
from spdesweep.solver.equations import equations
from spdesweep.solver.factors import factors_of
from spdesweep.solver.frame import SETTINGS, WORK_ARRAYS, WORK_HEAD, table_columns
from spdesweep.solver.increments import Kept, kept_for
from spdesweep.solver.native import aligned_zeros, build, register_width

# How far past its initial size a state counts as blown up. A linear model is followed nearly to overflow.
_BLOW_UP, _LINEAR_BLOW_UP = 1e12, 1e140


class Routines(NamedTuple):
    """Addresses of machine code; 0 where the cell has no use for a routine."""

    normals: int = 0
    transform: int = 0
    linear_step: int = 0
    chord_step: int = 0
    explicit_side: int = 0
    solve_state: int = 0
    solve_gap: int = 0
    linearise_state: int = 0
    linearise_gap: int = 0
    rescale: int = 0
    observe_state: int = 0
    observe_partner: int = 0


class Stepper(NamedTuple):
    """All that the driver needs to step a block of pairs."""

    routines: Routines
    table: np.ndarray
    work: np.ndarray
    normals: np.ndarray
    kept: Kept
    request: np.ndarray
    transform_plan: np.ndarray
    transform_scratch: np.ndarray
    reach: int


class Kernel:
    def __init__(self, problem: Problem, width: int) -> None:
        self.terms, self.width = terms_of(problem), width
        self.equations = equations(self.terms)
        self.elimination = newton.elimination_for(self.equations[0])
        self.normals = build(width, normals.write_normals)
        is_coloured = problem.noise.covariance == "q_wiener"
        self._common = Routines(
            normals=self.normals.address,
            transform=build(width, q_wiener.write_transform).address if is_coloured else 0,
            rescale=build(width, stepping.write_rescale, self.terms).address,
            observe_state=build(width, constants.write_observe, self.terms, False).address,
            observe_partner=build(width, constants.write_observe, self.terms, True).address,
        )

    @cached_property
    def explicit_reaction(self) -> Routines:
        step = build(self.width, prefactored.write_linear_step, self.terms, self.equations)
        return self._common._replace(linear_step=step.address)

    @cached_property
    def implicit_reaction(self) -> Routines:
        width, terms, (state, gap) = self.width, self.terms, self.equations
        return self._common._replace(
            chord_step=build(width, prefactored.write_chord_step, terms, self.equations).address,
            explicit_side=build(width, stepping.write_explicit_side, terms, self.equations).address,
            solve_state=build(width, newton.write_solve, terms, state).address,
            solve_gap=build(width, newton.write_solve, terms, gap).address,
            linearise_state=build(width, newton.write_linearise, terms, state).address,
            linearise_gap=build(width, newton.write_linearise, terms, gap).address,
        )


_kernel = lru_cache(maxsize=64)(Kernel)


def kernel_for(cell: Cell) -> Kernel:
    """Several registers a value hide the latency of the elimination's divisions; wide bands need none."""
    band = terms_of(cell.problem).band
    return _kernel(cell.problem, register_width() * (2 if band <= 4 else 1))


def _coefficients(cell: Cell, system: System, factors: dict[Expr, np.ndarray]) -> np.ndarray:
    values, h = system.columns | factors, cell.dt
    for f, bands in enumerate(system.operator_bands):
        values[column("forcing", f)] = h * system.forcing[f]
        for shift, band in bands.items():
            values[column("explicit", f, shift)] = (shift == 0) - (1 - cell.theta) * h * band
            values[column("implicit", f, shift)] = (shift == 0) + cell.theta * h * band
    return np.column_stack([values[name] for name in table_columns(system.terms)])


def stepper_for(cell: Cell, paths: range, typical_size: float) -> Stepper:
    """`typical_size`, that of the initial values, scales the state's tolerance and its blow-up limit."""
    kernel, grid, model, noise = kernel_for(cell), cell.grid, cell.problem.model, cell.problem.noise
    system = system_of(cell.problem, grid)
    processes = 1 if noise.shared else len(model.fields)
    per_process = 1 if noise.covariance == "scalar" else grid.size
    norm_implicit = 1 + cell.theta * cell.dt * model.spectrum(grid).max()
    limit = _LINEAR_BLOW_UP if model.is_linear else min(_LINEAR_BLOW_UP, _BLOW_UP * max(1, typical_size))
    settings = {
        "nodes": grid.size,
        "is_backward": cell.theta == 1 and cell.beta in (0, 1),
        "explicit_weight": (1 - cell.beta) * cell.dt,
        "implicit_weight": cell.beta * cell.dt,
        "amplitude": cell.sigma * np.sqrt(cell.dt / (grid.dx if noise.covariance == "white" else 1)),
        "normal_node_stride": noise.covariance != "scalar",
        "normal_field_stride": 0 if noise.shared else per_process,
        "relative_tolerance": newton.TOLERANCE**2 + (newton.ROUND_OFF * norm_implicit) ** 2,
        "absolute_tolerance": cell.unknowns * (newton.TOLERANCE * min(1, typical_size)) ** 2,
        "blow_up": cell.unknowns * limit**2,
    }
    routines = kernel.implicit_reaction if cell.beta else kernel.explicit_reaction
    factors, solve_error = factors_of(cell, system)
    # The chord iteration takes its linear solves as exact.
    if solve_error > math.sqrt(settings["relative_tolerance"]):
        routines = routines._replace(chord_step=0)
    coefficients = _coefficients(cell, system, factors).ravel()
    plan, scratch_rows = np.zeros(0), 0
    if noise.covariance == "q_wiener":
        plan, scratch_rows = q_wiener.transform_plan(system, processes)
    work_rows = WORK_HEAD + len(WORK_ARRAYS) * cell.unknowns + kernel.elimination.storage_rows(grid.size)
    rows = processes * per_process if cell.sigma else 0
    key = normals.key_for(cell.seed, cell.dt, cell.dx)
    drawn = aligned_zeros(processes * per_process + 3, kernel.width)
    blocks = -(-len(paths) // kernel.width)
    return Stepper(
        routines=routines,
        table=np.concatenate([[settings[name] for name in SETTINGS], coefficients]),
        work=aligned_zeros(work_rows, kernel.width),
        normals=drawn,
        kept=kept_for((key, paths, rows, plan.tobytes()), blocks, cell.steps if rows else 0, *drawn.shape),
        request=np.array([*key, rows, paths[-1], normals.INCREMENTS], float),
        transform_plan=plan,
        transform_scratch=aligned_zeros(scratch_rows, kernel.width),
        reach=kernel.elimination.reach,
    )
