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
from spdesweep.model.noise import NoiseTerm, laws_of_processes
from spdesweep.model.problem import Model, Problem
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.model.terms import terms_of
from spdesweep.schemes.convolution import Convolution, ExpandedConvolution, ModalConvolution, further_sets
from spdesweep.schemes.method import NOISES, OLD, Stage, Term, atom
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.solver.step.banded_kernel import BandedKernel
from spdesweep.solver.step.damped_newton import DampedNewtonWork
from spdesweep.solver.step.equations import UNKNOWNS
from spdesweep.solver.step.increments import IncrementCache, increment_cache_for
from spdesweep.solver.step.kernel import CompiledStage, Kernel
from spdesweep.solver.step.kernel_layout import HEAD, WORK_ARRAYS, WORK_HEAD
from spdesweep.solver.step.newton import squared_tolerance
from spdesweep.solver.step.signatures import StageSignature, signatures_of
from spdesweep.solver.step.tables import SETTINGS, table_columns, table_kind
from spdesweep.solver.step.transform_kernel import TransformKernel
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import POSITIONS, ZERO, Expr, nodes

# How far past its own scale a state counts as blown up. With bounded slopes it may nearly overflow.
_BLOW_UP = 1e12
_LINEAR_BLOW_UP = 1e140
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
    # [U or z, row, lane]: the arrays "kept k".
    kept: np.ndarray
    # The pair at the start of a two-step scheme's step.
    before: np.ndarray
    # The normals of a coloured noise, before their transform. Empty for any other.
    white: np.ndarray
    normals: np.ndarray
    cache: IncrementCache
    request: np.ndarray
    fields: int
    # The unknowns of one state, and how many times a block holds the pair: twice under a two-step scheme.
    size: int
    levels: int
    # 2 for a pair, and 1 for a single path.
    members: int
    damped_newton: DampedNewtonWork

    @property
    def width(self) -> int:
        return int(self.work.shape[1])


@lru_cache(maxsize=64)
def _kernel(
    kind: Callable[[Problem, int, bool], Kernel], problem: Problem, width: int, is_paired: bool
) -> Kernel:
    return kind(problem, width, is_paired)


def _kind_of_kernel(cell: Cell) -> type[BandedKernel | TransformKernel]:
    return BandedKernel if cell.space.is_banded else TransformKernel


def kernel_for(cell: Cell, is_paired: bool = True) -> Kernel:
    kind = _kind_of_kernel(cell)
    return _kernel(
        kind,
        compiled(cell.scaled),
        kind.width_for(terms_of(cell.problem.template or cell.problem)),
        is_paired,
    )


def slice_steps(cell: Cell, paths: int) -> int:
    """Count the steps that take these paths about a second."""
    return 1 + int(_kind_of_kernel(cell).slice_node_steps / (paths * cell.unknowns))


def normal_rows(cell: Cell) -> int:
    """Count the rows of one set of a step's normals."""
    return sum(law.increments(cell.grid) for law in laws_of_processes(cell.problem.noise))


def block_rows(cell: Cell) -> int:
    return (
        HEAD + 2 * cell.unknowns + (2 * cell.unknowns + normal_rows(cell) if cell.method.is_two_step else 0)
    )


def _drives_like_fields(term: NoiseTerm, model: Model) -> bool:
    """Tell whether the fields that share a Wiener process have the same linear part."""
    each = zip(term.process_of, model.linear_parts, term.g, strict=True)
    return len({(process, part) for process, part, g in each if g != ZERO}) <= term.processes


@lru_cache(maxsize=8)
def _convolution(system: System, dt: float, follows_path: bool) -> Convolution:
    model, noise = system.problem.model, system.problem.noise
    if model.is_coupled:
        return ExpandedConvolution(dt * system.operator.eigenvalues)
    has_modes = model.has_uniform_diffusion and not model.has_mixed_ends
    is_by_mode = all(
        term.law.covariance in ("nodal", "white", *(["q_wiener"] if has_modes else []))
        and _drives_like_fields(term, model)
        for term in noise.terms
    )
    is_alike = system.operator.is_symmetric and not set(POSITIONS) & set(nodes(noise.g))
    if is_by_mode and is_alike and not (noise.is_conservative or follows_path):
        return ModalConvolution()
    return ExpandedConvolution(dt * system.spectrum)


def convolution_of(cell: Cell, follows_path: bool = False) -> Convolution | None:
    """Choose how a cell draws its convolution, if it has one. Only an expansion can follow a given path."""
    if not (cell.method.has_convolution and cell.sigma):
        return None
    return _convolution(system_of(cell.problem, cell.grid), cell.dt, follows_path)


def _coefficients(cell: Cell, system: System, stage: Stage, own: int) -> dict[Expr, np.ndarray]:
    values = dict(system.leaves)
    value, operator = (
        stage.weight_of(Term(atom(kind, own - 1), k)) for k, kind in enumerate(("value", "operator"))
    )
    for f, row in enumerate(system.operator.bands):
        for entry, band in row.items():
            is_own = entry == (f, 0)
            values[column("explicit", f, *entry)] = value * is_own - operator * cell.dt * band
            values[column("implicit", f, *entry)] = is_own + stage.operator * cell.dt * band
            values[column("operator", f, *entry)] = -band
    node = np.arange(cell.grid.size)
    for name in table_columns(system.terms):
        kind, *index = name.value[1]
        if kind in ("increment", "neighbour"):
            reached = (
                system.increment_rows.__getitem__ if kind == "increment" else system.numbering.neighbours
            )
            values[name] = reached(*index) - node
    return values


def _stage_settings(cell: Cell, stage: Stage, signature: StageSignature) -> dict[str, float]:
    amplitude = cell.sigma * math.sqrt(cell.dt)
    weighted = enumerate(stage.weighted(cell.dt))
    return {
        **{
            f"weight {k}": weight * (amplitude if term.kind in NOISES else 1)
            for k, (term, weight) in weighted
        },
        **{f"time {own}": other.time for own, other in enumerate(cell.method.stages, 1)},
        f"time {OLD}": -1,
        f"time {signature.own}": stage.time,
        "inputs": signature.first_input * cell.unknowns,
        "own_time": stage.time,
        "implicit_weight": stage.reaction * cell.dt,
        "operator_weight": stage.operator * cell.dt,
        "followed": stage.followed,
        "relative_tolerance": squared_tolerance(cell, stage),
    }


def _table(
    cell: Cell,
    system: System,
    stage: Stage,
    signature: StageSignature,
    compiled_stage: CompiledStage,
    settings: dict[str, float],
) -> np.ndarray:
    settings = settings | _stage_settings(cell, stage, signature) | compiled_stage.settings
    values = _coefficients(cell, system, stage, signature.own) | compiled_stage.columns
    unused = np.zeros(cell.grid.size)
    names = table_columns(system.terms)
    rows = np.column_stack([values.get(name, unused) if stage.followed else values[name] for name in names])
    return np.concatenate(
        [[settings.get(name, 0.0) for name in SETTINGS], table_kind(system.terms).packed(rows)]
    )


def _places_of_normals(cell: Cell) -> dict[str, float]:
    settings = dict[str, float]()
    first = 0
    for number, term in enumerate(cell.problem.noise.terms):
        own = {
            "spread": cell.grid.volume**-0.5 if term.law.covariance == "white" else 1,
            "first normal": first,
            "node stride": term.law.covariance != "scalar",
            "process stride": term.law.increments(cell.grid),
        }
        settings |= {f"{name} {number}": value for name, value in own.items()}
        first += term.processes * term.law.increments(cell.grid)
    return settings


def _settings(cell: Cell, typical_size: float) -> dict[str, float]:
    problem = cell.scaled
    has_bounded_slopes = (
        problem.model.is_linear or jacobian_bounds_of(system_of(problem, cell.grid)).are_bounded
    )
    size = max(1, typical_size, cell.scales.nonlinear_size)
    limit = _LINEAR_BLOW_UP if has_bounded_slopes else min(_LINEAR_BLOW_UP, _BLOW_UP * size)
    system = system_of(problem, cell.grid)
    fields = enumerate(problem.model.fields if cell.uses_transforms and not problem.model.is_coupled else ())
    return {
        **{
            f"density {f}": cell.round_off * (system.typical(field.initial) >= 0).all() for f, field in fields
        },
        **{f"unit {f}": unit for f, unit in enumerate(cell.scales.units)},
        "nodes": cell.grid.size,
        "dt": cell.dt,
        "volume": cell.grid.volume,
        "sigma": cell.sigma,
        "increment": math.sqrt(cell.dt),
        "amplitude": cell.sigma * math.sqrt(cell.dt),
        **_places_of_normals(cell),
        "normal_set_stride": normal_rows(cell),
        "absolute_tolerance": cell.unknowns * (TOLERANCE * min(1, typical_size)) ** 2,
        "blow_up": cell.unknowns * limit**2,
    }


def _runaway_squares(cell: Cell, typical_size: float) -> float:
    """Return the ‖U‖² past which a lost root counts as divergence."""
    stiffest = cell.stiffness if cell.problem.model.is_coupled else float(cell.spectrum.max())
    is_unstable = growth_factor(cell.method, stiffest) > 1
    return cell.unknowns * (_RUNAWAY * typical_size) ** 2 if is_unstable else math.inf


def stepper_for(
    cell: Cell, paths: range, typical_size: float, is_paired: bool = True, follows_path: bool = False
) -> Stepper:
    """Prepare a cell's steps.

    `typical_size`, that of the initial values, scales tolerance and blow-up limit. Unless `is_paired`, the
    blocks must have no gap, and none is stepped.
    """
    kernel = kernel_for(cell, is_paired)
    grid = cell.grid
    noise = cell.problem.noise
    system = system_of(cell.scaled, grid, compiled(cell.scaled))
    width = kernel.width
    method = cell.method
    convolution = convolution_of(cell, follows_path)
    sets = 1 + further_sets(convolution)
    signatures = signatures_of(method, further_sets(convolution))
    rows = sets * normal_rows(cell) * bool(cell.sigma)
    white = 0
    law = None
    if cell.has_coloured_noise:
        rows = sets * sum(own.normals(grid) for own in laws_of_processes(noise))
        law = (laws_of_processes(noise), grid)
        white = rows + 3
    kept = aligned_zeros(2, max(own.array_count for own in signatures) * cell.unknowns, width)
    plans = kernel.transform_plans(cell, system, convolution)
    settings = _settings(cell, typical_size)
    settings |= {f"kept {unknown}": own.ctypes.data for unknown, own in zip(UNKNOWNS, kept, strict=True)}
    stages = [
        kernel.reaction_flow(own) if own.follows_reaction else kernel.stage(cell, system, plans, index, own)
        for index, own in enumerate(signatures)
    ]
    parts = zip(method.stages_with_starter, signatures, stages, strict=True)
    tables = [_table(cell, system, *own, settings) for own in parts]
    key = normals.key_for(cell.seed, cell.dt, cell.dx)
    longest = max(map(len, tables))
    work_rows = WORK_HEAD + len(WORK_ARRAYS) * cell.unknowns + kernel.solver_rows(grid.size)
    drawn = aligned_zeros(sets * normal_rows(cell) + 3, width)
    blocks = -(-len(paths) // width)
    runaway = _runaway_squares(cell, typical_size)
    return Stepper(
        routines=np.array(list(zip(*(stage.routines for stage in stages), strict=True)), np.int64),
        tables=np.array([np.append(table, np.zeros(longest - len(table))) for table in tables]),
        post_step=kernel.post_step(method),
        draw=kernel.normals.address,
        plans=plans,
        work=aligned_zeros(work_rows, width),
        spare=aligned_zeros(block_rows(cell), width),
        kept=kept,
        before=aligned_zeros(2 * cell.unknowns * method.is_two_step, width),
        white=aligned_zeros(white, width),
        normals=drawn,
        cache=increment_cache_for((key, paths, rows, law), blocks, cell.steps if rows else 0, *drawn.shape),
        request=np.array([*key, rows, paths[-1], normals.INCREMENTS], float),
        fields=system.fields,
        size=cell.unknowns,
        levels=1 + method.is_two_step,
        members=1 + is_paired,
        damped_newton=DampedNewtonWork.of(
            cell.unknowns, width, kernel.band, system.fields, cell.stepped.is_restricted, runaway
        ),
    )
