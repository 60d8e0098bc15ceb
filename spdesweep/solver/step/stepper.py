"""The data with which the driver steps one cell."""

import math
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import TOLERANCE, Cell
from spdesweep.problem.expressions import Expr
from spdesweep.problem.forms import compiled
from spdesweep.problem.semidiscrete import System, system_of
from spdesweep.problem.slopes import slopes_of
from spdesweep.problem.terms import column
from spdesweep.schemes.stages import Stage, Term
from spdesweep.solver.step import newton
from spdesweep.solver.step.equations import Shape, shapes_of
from spdesweep.solver.step.factors import factors_of
from spdesweep.solver.step.frame import HEAD, SETTINGS, WORK_ARRAYS, WORK_HEAD, table_columns
from spdesweep.solver.step.increments import Kept, kept_for
from spdesweep.solver.step.kernel import Kernel, Way, kernel_for
from spdesweep.solver.step.preconditioned import CHORD_PASSES
from spdesweep.solver.step.repertoire import Repertoire, is_rough, repertoire_of, solver_settings
from spdesweep.solver.step.rescue import Rescue
from spdesweep.solver.vector import normals
from spdesweep.solver.vector.native import aligned_zeros

# How far past its initial size a state counts as blown up. With bounded slopes it may nearly overflow.
_BLOW_UP, _LINEAR_BLOW_UP = 1e12, 1e140
# Under a step that is unstable without R and g, a state that has grown this much is on its way to blow up.
_RUNAWAY = 2.0
# With no bound on R′, the chord iteration goes on only if its first residual is under half of its first move.
_CHORD_GUARD = 4.0


class Stepper(NamedTuple):
    ways: np.ndarray  # [together or apart, stage, entry of Way]
    tables: np.ndarray  # one row a stage
    settle: int
    draw: int
    repertoire: Repertoire
    work: np.ndarray
    spare: np.ndarray
    # The normals of a coloured noise, before their transform. Empty for any other.
    white: np.ndarray
    normals: np.ndarray
    kept: Kept
    request: np.ndarray
    fields: int
    rescue: Rescue

    @property
    def width(self) -> int:
        return int(self.work.shape[1])


def amplitude_of(cell: Cell) -> float:
    """From the kernel's normals to σ·ΔW."""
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


def _rows(system: System, values: dict[Expr, np.ndarray]) -> np.ndarray:
    """The table after its settings."""
    rows = np.column_stack([values[name] for name in table_columns(system.terms)])
    if not system.grid.is_rectangle:
        return rows.ravel()
    _, firsts, kinds = np.unique(
        rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    starts = np.flatnonzero(np.diff(kinds, prepend=-1, append=-1))
    places = len(SETTINGS) + len(rows) + 1 + len(starts) + kinds * rows.shape[1]
    return np.concatenate([places, [len(starts) - 1], starts, rows[firsts].ravel()])


def _stage_settings(cell: Cell, stage: Stage) -> dict[str, float]:
    units = {"value": 1.0, "noise": amplitude_of(cell), "milstein": 0.5}
    pairs = enumerate(zip(stage.terms, stage.weights, strict=True))
    norm_implicit = 1 + stage.operator * abs(cell.spectrum).max()
    return {
        **{f"weight {index}": weight * units.get(term.kind, cell.dt) for index, (term, weight) in pairs},
        **{f"time {own}": other.time for own, other in enumerate(cell.method.stages, 1)},
        "own_time": stage.time,
        "implicit_weight": stage.reaction * cell.dt,
        "relative_tolerance": TOLERANCE**2 + (newton.ROUND_OFF * norm_implicit) ** 2,
    }


def _chord_settings(cell: Cell, stage: Stage) -> dict[str, float]:
    """The chord iteration must not choose among several roots."""
    slopes = slopes_of(system_of(cell.stepped, cell.grid))
    parting = -math.inf if cell.stepped.model.is_linear else slopes.fastest_parting
    has_one_root = not stage.reaction * cell.dt * parting >= 1
    # The last remainder also serves the next step's explicit reaction.
    weight = max(
        [
            stage.reaction,
            *(abs(w) for t, w in zip(stage.terms, stage.weights, strict=True) if t.kind == "reaction"),
        ]
    )
    return {
        "chord_bound": math.inf
        if cell.stepped.is_restricted
        else (weight * cell.dt * slopes.of_remainder) ** 2,
        "chord_guard": 0 if has_one_root else _CHORD_GUARD,
        "chord_passes": CHORD_PASSES * (has_one_root or parting == math.inf),
    }


def _staged(
    cell: Cell,
    kernel: Kernel,
    system: System,
    repertoire: Repertoire,
    shape: Shape,
    settings: dict[str, float],
) -> tuple[list[Way], np.ndarray]:
    """One stage's routines, for pairs together and apart, and its table."""
    stage = cell.method.stages[shape.own - 1]
    settings = settings | _stage_settings(cell, stage)
    factors, solve_error = ({}, 0.0) if kernel.is_rectangle else factors_of(cell, system, stage)
    # An indefinite band needs the pivoting that only Newton's slow path has.
    if stage.reaction or solve_error == math.inf:
        settings |= _chord_settings(cell, stage)
        settings |= solver_settings(cell, kernel, repertoire, shape.own - 1) if kernel.is_rectangle else {}
        # On an interval the chord iteration is a way of its own, and takes its linear solves as exact.
        is_exact = not kernel.is_rectangle and solve_error <= math.sqrt(settings["relative_tolerance"])
        options = is_exact and settings["chord_passes"] > 0, is_rough(cell, stage)
        ways = [kernel.iterated(shape, second, *options) for second in kernel.seconds]
    else:
        ways = [kernel.direct(shape, second) for second in kernel.seconds]
    rows = _rows(system, _coefficients(cell, system, stage, shape.own) | factors)
    return ways, np.concatenate([[settings.get(name, 0.0) for name in SETTINGS], rows])


def _settings(cell: Cell, per_process: int, typical_size: float) -> dict[str, float]:
    noise, problem = cell.problem.noise, cell.stepped
    is_tame = problem.model.is_linear or slopes_of(system_of(problem, cell.grid)).are_bounded
    limit = _LINEAR_BLOW_UP if is_tame else min(_LINEAR_BLOW_UP, _BLOW_UP * max(1, typical_size))
    system, fields = (
        system_of(problem, cell.grid),
        enumerate(problem.model.fields if cell.uses_transforms else ()),
    )
    return {
        **{
            f"density {f}": cell.round_off * (system.typical(field.initial) >= 0).all() for f, field in fields
        },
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
    """`typical_size`, that of the initial values, scales the state's tolerance and its blow-up limit."""
    kernel, grid, noise, shapes = kernel_for(cell), cell.grid, cell.problem.noise, shapes_of(cell.method)
    system, width = system_of(cell.stepped, grid, compiled(cell.stepped)), kernel.width
    processes, per_process = noise.processes, int(np.max(system.increment_rows)) + 1
    rows, white, law = processes * per_process * bool(cell.sigma), 0, None
    if noise.is_coloured and cell.sigma:
        rows, law = processes * noise.colour(grid).variance.size, (noise.law, grid)
        white = rows + 3
    repertoire, settings = repertoire_of(cell, system, width), _settings(cell, per_process, typical_size)
    staged = (_staged(cell, kernel, system, repertoire, shape, settings) for shape in shapes)
    ways, tables = zip(*staged, strict=True)
    key, longest = normals.key_for(cell.seed, cell.dt, cell.dx), max(map(len, tables))
    work_rows = WORK_HEAD + len(WORK_ARRAYS) * cell.unknowns + kernel.solver_rows(grid.size)
    drawn, blocks = aligned_zeros(processes * per_process + 3, width), -(-len(paths) // width)
    is_unstable = abs(cell.method.damping(float(cell.spectrum.max()))) > 1
    runaway = cell.unknowns * (_RUNAWAY * typical_size) ** 2 if is_unstable else math.inf
    return Stepper(
        ways=np.array(list(zip(*ways, strict=True)), np.int64),
        tables=np.array([np.append(table, np.zeros(longest - len(table))) for table in tables]),
        settle=kernel.settle,
        draw=kernel.normals.address,
        repertoire=repertoire,
        work=aligned_zeros(work_rows, width),
        spare=aligned_zeros(HEAD + 2 * cell.unknowns, width),
        white=aligned_zeros(white, width),
        normals=drawn,
        kept=kept_for((key, paths, rows, law), blocks, cell.steps if rows else 0, *drawn.shape),
        request=np.array([*key, rows, paths[-1], normals.INCREMENTS], float),
        fields=len(noise.g),
        rescue=Rescue.of(
            cell.unknowns, width, kernel.band, len(noise.g), cell.stepped.is_restricted, runaway
        ),
    )
