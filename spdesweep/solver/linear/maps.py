"""The transforms of a cell: its coloured noise, its filters, A, functions of hA and linear solves."""

from functools import lru_cache

import numpy as np

from spdesweep.jit.programs import INPUT, OUTPUT, Lines
from spdesweep.model.modal import VALUE, ModalJacobian, fitted
from spdesweep.model.noise import Noise
from spdesweep.model.semidiscrete import System
from spdesweep.schemes.convolution import Convolution
from spdesweep.schemes.phi import PHI_FUNCTIONS
from spdesweep.solver.linear.lines import LineProgram
from spdesweep.solver.linear.planes import PlaneProgram
from spdesweep.solver.linear.transforms import GridProgram, StageMatrix, Transform, Waves
from spdesweep.space.discretisation import OPERATOR
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import ZERO, substitute, symbols

# A reaction that would magnify a mode more is left out of a preconditioner.
_MOST_GAIN = 4.0


def program_on(grid: Grid, width: int, is_single: bool = False) -> GridProgram:
    kinds: dict[int, type[LineProgram | PlaneProgram]] = {1: LineProgram, 2: PlaneProgram}
    return kinds[len(grid.axes)](width, grid, is_single)


def _fields(program: GridProgram, array: int, count: int, first: int = 0) -> list[Lines]:
    return [program.field(array, first + f, count) for f in range(count)]


@lru_cache(maxsize=8)
def noise_map(noise: Noise, grid: Grid, processes: int, width: int) -> Transform:
    """Map a normal for each mode to the increments at the nodes, one Wiener process after the other."""
    (modes, variance), program = noise.expansion(grid), program_on(grid, width)
    rows, nodes = (
        np.arange(variance.size).reshape(variance.shape),
        tuple(np.arange(a.size) for a in grid.axes),
    )
    for process in range(processes):
        source, target = Lines(INPUT, process * variance.size), program.field(OUTPUT, process * grid.size)
        program.sum_waves(Waves(modes, rows, np.sqrt(variance), nodes), source, target)
    return Transform.of(program)


@lru_cache(maxsize=8)
@np.errstate(over="ignore")
def phi_functions_map(
    system: System, dt: float, names: tuple[str, ...], width: int, convolution: Convolution | None = None
) -> Transform:
    """Sum φ(hA)·(its array) over the functions. The arrays follow one another, with interleaved fields."""
    program, count = program_on(system.grid, width), system.fields
    arrays = [_fields(program, INPUT, count, k * count * system.grid.size) for k in range(len(names))]
    for f, (part, target) in enumerate(
        zip(system.problem.model.linear_parts, _fields(program, OUTPUT, count), strict=True)
    ):
        z = dt * system.spectrum[f]
        gains = np.array([PHI_FUNCTIONS[name](z) for name in names if name in PHI_FUNCTIONS])
        if convolution and len(gains) < len(names):
            gains = np.vstack([gains, convolution.gains(z)])
        # Smaller gains would bring subnormal numbers, which are slow.
        gains[abs(gains) < 1e-100 * abs(gains).max(axis=1, keepdims=True)] = 0
        program.functions(part, [own[f] for own in arrays], gains, target)
    return Transform.of(program)


@lru_cache(maxsize=16)
def whole_field_map(system: System, name: str, width: int) -> Transform:
    """Plan one of the `FIELD_MAPS`: −A on all fields, or a filter on one."""
    program, (kind, *along) = program_on(system.grid, width), name.split()
    if kind == OPERATOR:
        ends = (_fields(program, array, system.fields) for array in (INPUT, OUTPUT))
        for arguments in zip(system.problem.model.linear_parts, *ends, strict=True):
            program.multiply(*arguments)
    else:
        chain = system.grid.axes[int(along[0])].filter(kind)
        program.along(chain, int(along[0]), program.field(INPUT), program.field(OUTPUT))
    return Transform.of(program)


def _typical_slopes(system: System) -> ModalJacobian:
    """Return R′ at the boundary value, where most contractive runs spend their time, or else at U₀.

    A coupling that vanishes with its field is left out, or the solver's error would revive an absent species.
    """
    model, terms = system.problem.model, system.terms
    is_held = model.is_local and not model.domain.conserves_mass
    rows = [dict(row) for row in (terms.frozen_jacobian if is_held else terms.reaction_jacobian)]
    for f, row in enumerate(terms.reaction_jacobian):
        for key, slope in row.items():
            absent = {u: ZERO for u in symbols([slope], "u") if u.value[1] == f}
            if key[0] != f and substitute(slope, absent) == ZERO:
                rows[f].pop(key, None)
    return fitted(system, rows, system.typical(field.initial[0] for field in model.fields)).only(
        *((0, 2) if model.has_uniform_diffusion else (0,))
    )


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def solve_map(
    system: System, operator: float, reaction: float, width: int, is_single: bool = False
) -> Transform:
    """Plan a solve with I + operator·A − reaction·R̄′, where R̄′ has constant coefficients."""
    grid, model, eye = system.grid, system.problem.model, np.eye(system.fields)
    linear, slopes = 1 + operator * system.spectrum.T, dict[tuple[int, int], np.ndarray]()
    program = program_on(grid, width, is_single)
    sources, targets = (_fields(program, array, len(eye)) for array in (INPUT, OUTPUT))
    if reaction:
        typical = _typical_slopes(system)
        matrices = linear[..., None] * eye - reaction * typical.on_modes(grid)
        inverse = np.linalg.inv(matrices) if np.linalg.det(matrices).all() else np.nan * matrices
        gain = np.diagonal(inverse, axis1=1, axis2=2) * linear
        if np.isfinite(inverse).all() and (model.is_linear or (gain.min() > 0 and gain.max() < _MOST_GAIN)):
            slopes = {key: reaction * matrix for key, matrix in typical.coefficients.items()}
        if any((matrix * (1 - eye)).any() for matrix in slopes.values()):
            if model.has_uniform_diffusion:
                program.through_modes(sources, inverse, targets)
                return Transform.of(program)
            slopes = {}
    if not slopes and not linear.all():
        raise ArithmeticError("I + θΔt·A is singular; use a smaller dt")
    for f, part in enumerate(model.linear_parts):
        keys = VALUE, *((2, along) for along in grid.domain.axes)
        value, *second = (slopes.get(key, 0 * eye)[f, f] for key in keys)
        program.solve(StageMatrix(1 - value, operator, part, second), sources[f], targets[f])
    return Transform.of(program)
