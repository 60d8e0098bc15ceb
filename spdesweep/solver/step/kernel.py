"""The compiled routines of one problem, and the data that they need for one cell."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.expressions import Expr
from spdesweep.problem.model import Problem
from spdesweep.problem.semidiscrete import System, column, system_of, terms_of
from spdesweep.problem.slopes import slopes_of
from spdesweep.solver.step import newton, prefactored, q_wiener, stepping
from spdesweep.solver.step.equations import equations
from spdesweep.solver.step.factors import factors_of
from spdesweep.solver.step.frame import HEAD, SETTINGS, WORK_ARRAYS, WORK_HEAD, table_columns
from spdesweep.solver.step.increments import Kept, kept_for
from spdesweep.solver.vector import normals
from spdesweep.solver.vector.native import Routine, aligned_zeros, build, register_width

# How far past its initial size a state counts as blown up. With bounded slopes it may nearly overflow.
_BLOW_UP, _LINEAR_BLOW_UP = 1e12, 1e140
# Under a step that is unstable without R and g, a state that has grown this much is on its way to blow up.
_RUNAWAY = 2.0
# With no bound on R′, the chord iteration goes on only if its first residual is under half of its first move.
_CHORD_GUARD = 4.0


class Way(NamedTuple):
    """Addresses of the machine code that steps a block, whose z holds the gap or Y. 0 where there is none."""

    linear_step: int = 0
    chord_step: int = 0
    explicit_side: int = 0
    solve_state: int = 0
    solve_second: int = 0
    linearise_state: int = 0
    linearise_second: int = 0


class Stepper(NamedTuple):
    """All that the driver needs to step a block of pairs."""

    together: Way
    apart: Way
    settle: int
    draw: int
    transform: int
    table: np.ndarray
    work: np.ndarray
    spare: np.ndarray
    normals: np.ndarray
    kept: Kept
    request: np.ndarray
    transform_plan: np.ndarray
    transform_scratch: np.ndarray
    reach: int
    fields: int
    is_restricted: bool
    runaway: float


class Kernel:
    def __init__(self, problem: Problem, width: int) -> None:
        self.terms, self.width = terms_of(problem), width
        self._built: dict[object, Routine] = {}
        self.equations = state, gap, partner = equations(self.terms)
        self.elimination = newton.elimination_for(state)
        self.normals = build(width, normals.write_normals)
        is_coloured = problem.noise.covariance == "q_wiener"
        self.transform = build(width, q_wiener.write_transform).address if is_coloured else 0
        self.settle = self.address(stepping.write_settle, problem)
        # A linear problem's gap does not depend on the states, so its pairs are never stepped apart.
        self._pairs = [(state, gap), (state, gap if problem.is_linear else partner)]

    def address(self, write: Callable[..., None], *parameters: object) -> int:
        """Tracing a routine takes longer than a short run, so it is done once."""
        if (write, parameters) not in self._built:
            self._built[write, parameters] = build(self.width, write, self.terms, *parameters)
        return self._built[write, parameters].address

    @cached_property
    def explicit_reaction(self) -> list[Way]:
        return [Way(linear_step=self.address(prefactored.write_linear_step, pair)) for pair in self._pairs]

    @cached_property
    def implicit_reaction(self) -> list[Way]:
        writers, (state, gap, _) = (newton.write_solve, newton.write_linearise), self.equations
        solvers = {eq.is_gap: [self.address(write, eq) for write in writers] for eq in (state, gap)}
        return [
            Way(
                chord_step=self.address(prefactored.write_chord_step, pair),
                explicit_side=self.address(stepping.write_explicit_side, pair),
                solve_state=solvers[False][0],
                solve_second=solvers[pair[1].is_gap][0],
                linearise_state=solvers[False][1],
                linearise_second=solvers[pair[1].is_gap][1],
            )
            for pair in self._pairs
        ]


_kernel = lru_cache(maxsize=64)(Kernel)


def kernel_for(cell: Cell) -> Kernel:
    """Several registers a value hide the latency of the elimination's divisions; wide bands need none."""
    band = terms_of(cell.stepped).band
    return _kernel(cell.stepped, register_width() * (2 if band <= 4 else 1))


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
    system = system_of(cell.stepped, grid)
    processes = 1 if noise.shared else len(model.fields)
    per_process = 1 if noise.covariance == "scalar" else grid.size
    norm_implicit = 1 + cell.theta * cell.spectrum.max()
    is_tame = model.is_linear or slopes_of(system).are_bounded
    limit = _LINEAR_BLOW_UP if is_tame else min(_LINEAR_BLOW_UP, _BLOW_UP * max(1, typical_size))
    parting = slopes_of(system).fastest_parting if cell.beta and not model.is_linear else -math.inf
    has_one_root = not cell.beta * cell.dt * parting >= 1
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
        "chord_guard": 0 if has_one_root else _CHORD_GUARD,
    }
    ways = kernel.implicit_reaction if cell.beta else kernel.explicit_reaction
    factors, solve_error = factors_of(cell, system)
    # The chord iteration takes its linear solves as exact, and must not choose among several roots.
    if solve_error > math.sqrt(settings["relative_tolerance"]) or (not has_one_root and parting < math.inf):
        ways = [way._replace(chord_step=0) for way in ways]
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
        together=ways[0],
        apart=ways[1],
        settle=kernel.settle,
        draw=kernel.normals.address,
        transform=kernel.transform,
        table=np.concatenate([[settings[name] for name in SETTINGS], coefficients]),
        work=aligned_zeros(work_rows, kernel.width),
        spare=aligned_zeros(HEAD + 2 * cell.unknowns, kernel.width),
        normals=drawn,
        kept=kept_for((key, paths, rows, plan.tobytes()), blocks, cell.steps if rows else 0, *drawn.shape),
        request=np.array([*key, rows, paths[-1], normals.INCREMENTS], float),
        transform_plan=plan,
        transform_scratch=aligned_zeros(scratch_rows, kernel.width),
        reach=kernel.elimination.reach,
        fields=len(model.fields),
        is_restricted=cell.stepped.is_restricted,
        runaway=cell.unknowns * (_RUNAWAY * typical_size) ** 2 if cell.stiffest_factor < -1 else math.inf,
    )
