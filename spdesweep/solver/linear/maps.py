"""The transforms of a cell: its coloured noise, its filters, A, functions of hA and linear solves."""

from contextlib import suppress
from functools import lru_cache

import numpy as np

from spdesweep.jit.programs import INPUT, OUTPUT, Lines
from spdesweep.model.modal import VALUE, ModalJacobian, fitted
from spdesweep.model.noise import Law
from spdesweep.model.semidiscrete import System
from spdesweep.schemes.convolution import Convolution
from spdesweep.schemes.phi import is_phi, phi_matrices, phi_values
from spdesweep.solver.linear.lines import LineProgram
from spdesweep.solver.linear.planes import PlaneProgram
from spdesweep.solver.linear.transforms import GridProgram, StageMatrix, Transform, Waves
from spdesweep.space.discretisation import NONLOCAL_MAPS, OPERATOR
from spdesweep.space.fourier import picking
from spdesweep.space.grid import Grid
from spdesweep.space.kernels import DenseRoot
from spdesweep.space.nonlocal_terms import SUMS, NonlocalMap
from spdesweep.space.numbering import numbering_of
from spdesweep.space.operators import spectrum_of
from spdesweep.symbolic.expressions import ZERO, substitute, symbols

# A reaction that would magnify a mode more is left out of a preconditioner.
_MOST_GAIN = 4.0


def program_on(grid: Grid, width: int, is_single: bool = False) -> GridProgram:
    kinds: dict[int, type[LineProgram | PlaneProgram]] = {1: LineProgram, 2: PlaneProgram}
    return kinds[len(grid.axes)](width, grid, is_single)


def _fields(program: GridProgram, array: int, count: int, first: int = 0) -> list[Lines]:
    return [program.field(array, first + f, count) for f in range(count)]


@lru_cache(maxsize=8)
def noise_map(laws: tuple[Law, ...], grid: Grid, width: int) -> Transform:
    """Map independent normals to the increments, one Wiener process after the other."""
    program = program_on(grid, width)
    source = Lines(INPUT)
    first = 0
    for law in laws:
        if not law.is_coloured:
            program.copy(law.increments(grid), source, Lines(OUTPUT, first))
        elif isinstance(expansion := law.expansion(grid), DenseRoot):
            program.product(expansion.matrix[numbering_of(grid).order], source, Lines(OUTPUT, first))
        else:
            modes, variance = expansion
            rows = np.arange(variance.size).reshape(variance.shape)
            nodes = tuple(np.arange(a.size) for a in grid.axes)
            program.sum_waves(
                Waves(modes, rows, np.sqrt(variance), nodes), source, program.field(OUTPUT, first)
            )
        source = Lines(INPUT, source.first + law.normals(grid))
        first = first + law.increments(grid)
    return Transform.of(program)


def is_solved_directly(system: System) -> bool:
    """Tell whether `solve_map` holds all of A. If not, it is a preconditioner."""
    return (
        not system.problem.model.is_coupled
        or system.operator.real_modes is not None
        or system.operator.fits_densely
    )


def _interleaved(system: System, matrix: np.ndarray) -> np.ndarray:
    order = np.arange(len(matrix)).reshape(system.fields, -1).T.ravel()
    return matrix[np.ix_(order, order)]


def _without_subnormals(gains: np.ndarray) -> np.ndarray:
    return np.where(abs(gains) < 1e-100 * abs(gains).max(), 0, gains)


def _of_coupled(
    system: System, dt: float, names: tuple[str, ...], program: GridProgram, convolution: Convolution | None
) -> None:
    modes = system.operator.real_modes
    count = system.fields
    z = dt * (_interleaved(system, system.operator.matrix) if modes is None else modes)
    gains = [phi_matrices(name, z) for name in names if is_phi(name)]
    gains += list(convolution.matrices(z)) if convolution and len(gains) < len(names) else []
    together = np.concatenate(list(map(_without_subnormals, gains)), axis=-1)
    if modes is None:
        return program.product(together, Lines(INPUT), Lines(OUTPUT))
    sources = [
        own for k in range(len(names)) for own in _fields(program, INPUT, count, k * count * system.grid.size)
    ]
    return program.through_modes(sources, together, _fields(program, OUTPUT, count))


@lru_cache(maxsize=8)
@np.errstate(over="ignore")
def phi_functions_map(
    system: System, dt: float, names: tuple[str, ...], width: int, convolution: Convolution | None = None
) -> Transform:
    """Sum φ(hA)·(its array) over the functions. The arrays follow one another, with interleaved fields."""
    program = program_on(system.grid, width)
    count = system.fields
    if system.problem.model.is_coupled:
        _of_coupled(system, dt, names, program, convolution)
        return Transform.of(program)
    arrays = [_fields(program, INPUT, count, k * count * system.grid.size) for k in range(len(names))]
    for f, (part, target) in enumerate(
        zip(system.problem.model.linear_parts, _fields(program, OUTPUT, count), strict=True)
    ):
        z = dt * spectrum_of((part,), system.grid)[0]
        gains = np.array([phi_values(name, z) for name in names if is_phi(name)])
        if convolution and len(gains) < len(names):
            gains = np.vstack([gains, convolution.gains(z)])
        # Smaller gains would bring subnormal numbers, which are slow.
        gains[abs(gains) < 1e-100 * abs(gains).max(axis=1, keepdims=True)] = 0
        with program.for_field(part):
            program.functions(part, [own[f] for own in arrays], gains, target)
    return Transform.of(program)


def _of_nonlocal(term: NonlocalMap, system: System, program: GridProgram) -> None:
    size = system.grid.size
    if term.kind in SUMS:
        chain = [
            picking(np.arange(size), size),
            np.full((1, size), term.node_weight),
            picking(np.zeros(size, int), 1),
        ]
        program.add(chain, Lines(INPUT), Lines(OUTPUT))
    elif term.gains is None:
        program.product(
            _without_subnormals(term.matrix[np.ix_(system.order, system.order)]), Lines(INPUT), Lines(OUTPUT)
        )
    else:
        program.through_modes([program.field(INPUT)], term.gains[:, None, None], [program.field(OUTPUT)])


@lru_cache(maxsize=16)
def whole_field_map(system: System, name: str, width: int) -> Transform:
    """Plan one of the `FIELD_MAPS`: the diffusion of all fields, or a filter or nonlocal term on one."""
    program = program_on(system.grid, width)
    (kind, *along) = name.split()
    if kind == OPERATOR:
        ends = (_fields(program, array, system.fields) for array in (INPUT, OUTPUT))
        for part, source, target in zip(system.problem.model.linear_parts, *ends, strict=True):
            with program.for_field(part):
                program.multiply(part, source, target)
    elif name in NONLOCAL_MAPS:
        _of_nonlocal(list(system.nonlocal_maps.values())[int(along[0])], system, program)
    else:
        chain = system.grid.axes[int(along[0])].filter(kind)
        program.along(chain, int(along[0]), program.field(INPUT), program.field(OUTPUT))
    return Transform.of(program)


def _typical_slopes(system: System) -> ModalJacobian:
    """Return R′ at the boundary value, where most contractive runs spend their time, or else at U₀.

    A coupling that vanishes with its field is left out, or the solver's error would revive an absent species.
    """
    model = system.problem.model
    terms = system.terms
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


def _coupled_solve(system: System, operator: float, reaction: float, program: GridProgram) -> Transform:
    modes, model = system.operator.real_modes, system.problem.model
    own = system.operator.matrix if modes is None else modes
    linear = np.eye(own.shape[-1]) + operator * own
    try:
        inverse = np.linalg.inv(linear)
    except np.linalg.LinAlgError:
        raise ArithmeticError("I + θΔt·A is singular; use a smaller dt") from None
    if reaction and (modes is not None or model.is_linear):
        zero = np.zeros((system.fields, system.grid.size))
        slopes = (
            system.matrix_of(system.terms.reaction, zero)
            if modes is None
            else _typical_slopes(system).on_modes(system.grid)
        )
        with suppress(np.linalg.LinAlgError):
            whole = np.linalg.inv(linear - reaction * slopes)
            if np.isfinite(whole).all() and (model.is_linear or abs(whole @ linear).max() < _MOST_GAIN):
                inverse = whole
    if modes is None:
        program.product(_without_subnormals(_interleaved(system, inverse)), Lines(INPUT), Lines(OUTPUT))
    else:
        sources, targets = (_fields(program, array, system.fields) for array in (INPUT, OUTPUT))
        program.through_modes(sources, inverse, targets)
    return Transform.of(program)


@lru_cache(maxsize=8)
@np.errstate(all="ignore")
def solve_map(
    system: System, operator: float, reaction: float, width: int, is_single: bool = False
) -> Transform:
    """Plan a solve with I + operator·A − reaction·R̄′, where R̄′ has constant coefficients."""
    grid = system.grid
    model = system.problem.model
    eye = np.eye(system.fields)
    linear = 1 + operator * spectrum_of(model.linear_parts, grid).T
    slopes = dict[tuple[int, int], np.ndarray]()
    program = program_on(grid, width, is_single)
    sources, targets = (_fields(program, array, len(eye)) for array in (INPUT, OUTPUT))
    if model.is_coupled and is_solved_directly(system):
        return _coupled_solve(system, operator, reaction, program)
    if reaction and not model.has_mixed_ends:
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
        with program.for_field(part):
            program.solve(StageMatrix(1 - value, operator, part, second), sources[f], targets[f])
    return Transform.of(program)
