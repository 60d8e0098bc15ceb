"""On an interval, the factors of M = I + θhA − βh·R′(ū), for all paths and steps of a cell.

ū is the boundary value, where most contractive runs spend their time. The fields are interleaved, and M is
eliminated both from the first row up and from the last row down.
"""

import math
from functools import cache, lru_cache

import numpy as np

from spdesweep.jit.lanes import Code, Memory, Mutable, maximum, where
from spdesweep.jit.native import Routine, build
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import Stage
from spdesweep.solver.linear.banded import filled_pattern
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import Expr

UP = 1
DOWN = -1


@lru_cache(maxsize=256)
def factor_pattern(terms: Terms, direction: int, with_reaction: bool = True) -> list[list[int]]:
    """List, for each field, the distances from the diagonal at which the factors can be nonzero."""
    fields = len(terms.reaction)
    pattern = []
    for f, read in enumerate(terms.operator_entries):
        row = [shift * fields + g - f for g, shift in read]
        row += [shift * fields + g - f for g, shift in terms.frozen_jacobian[f] if with_reaction]
        pattern.append([direction * distance for distance in row])
    return [
        [direction * distance for distance in row]
        for row in filled_pattern(pattern[::direction])[::direction]
    ]


def factor_columns(terms: Terms) -> list[Expr]:
    rows = [
        (direction, *row) for direction in (UP, DOWN) for row in enumerate(factor_pattern(terms, direction))
    ]
    return [
        column("factor", direction, f, distance) for direction, f, distances in rows for distance in distances
    ]


def _note_growth(code: Code) -> None:
    """Write ‖|L|·D·|U|‖∞ into the fourth argument, after which is room for a number a row."""
    rows, reach = code.arguments[1:3]
    out = Memory(code.arguments[3])
    with code.loop(rows) as row:
        pivot = Memory(code.arguments[0]).from_row(row * (reach * 2 + 1) + reach)
        upper, lower = Mutable(code.number(1)), Mutable(code.number(0))
        with code.loop(1, reach + 1) as distance:
            upper.value += abs(pivot[distance])
            lower.value += abs(pivot[0 - distance]) * out[maximum(row - distance, 0) + 1]
        out[row + 1] = upper.value / pivot[0]
        total = out[row + 1] + lower.value
        is_sound = (pivot[0] > 0) & (pivot[0] < math.inf) & (total < math.inf)
        out[0] = maximum(out[0], where(is_sound, total, math.inf))


def _write_factorise(code: Code) -> None:
    """Factorise as LDU in place, without pivoting: L below the diagonal, 1/D on it, and U above.

    The matrix needs `reach` spare rows.
    """
    rows, reach = code.arguments[1:3]
    with code.loop(rows) as row:
        pivot = Memory(code.arguments[0]).from_row(row * (reach * 2 + 1) + reach)
        pivot[0] = inverse = 1 / pivot[0]
        with code.loop(reach) as below:
            target = pivot.from_row((below + 1) * reach * 2)
            target[0] = multiplier = target[0] * inverse
            with code.loop(reach) as right:
                target[right + 1] -= multiplier * pivot[right + 1]
        with code.loop(reach) as right:
            pivot[right + 1] *= inverse
    _note_growth(code)


@cache
def _factorise() -> Routine:
    return build(1, _write_factorise)


@lru_cache(maxsize=4)
def _bands(system: System) -> np.ndarray:
    """Return I, A and R′(ū), each as [row, reach + distance]."""
    terms, fields = system.terms, system.fields
    reach = max(abs(distance) for row in factor_pattern(terms, UP) for distance in row)
    identity, operator, reaction = bands = np.zeros((3, system.grid.size, fields, 2 * reach + 1))
    identity[..., reach] = 1
    for f, row in enumerate(terms.frozen_jacobian):
        for (g, shift), band in system.operator.bands[f].items():
            operator[:, f, reach + shift * fields + g - f] = band
        for (g, shift), band in zip(row, system.evaluate(row.values()), strict=True):
            reaction[:, f, reach + shift * fields + g - f] = band
    return bands.reshape(3, -1, 2 * reach + 1)


def _eliminated(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the factors and ‖|L|·D·|U|‖∞, a bound on round-off that is infinite unless D is positive."""
    rows = len(matrix)
    reach = matrix.shape[1] // 2
    padded = np.zeros((rows + reach, 2 * reach + 1))
    growth = np.zeros(rows + 1)
    padded[:rows] = matrix
    _factorise()(padded, rows, reach, growth)
    return padded[:rows], float(growth[0])


@np.errstate(all="ignore")
def factors_of(cell: Cell, system: System, stage: Stage) -> tuple[dict[Expr, np.ndarray], float]:
    """Return the table's factor columns, and the residual that round-off can leave in a solve of size 1."""
    identity, operator, reaction = _bands(system)
    linear = identity + stage.operator * cell.dt * operator
    matrix = linear - stage.reaction * cell.dt * reaction if stage.reaction else linear
    columns = {}
    growths = []
    fields = system.fields
    reach = matrix.shape[1] // 2
    for direction in (UP, DOWN):
        factors, growth = _eliminated(matrix[::direction, ::direction])
        growths.append(growth)
        factors = factors[::direction, ::direction]
        for f, distances in enumerate(factor_pattern(system.terms, direction)):
            for distance in distances:
                columns[column("factor", direction, f, distance)] = factors[f::fields, reach + distance]
    is_definite = not system.problem.model.is_coupled and 1 + (stage.operator * cell.spectrum).min() > 1e-6
    if max(growths) == np.inf and is_definite and _eliminated(linear)[1] == np.inf:
        raise ArithmeticError("I + θΔt·A is singular in double precision; use a smaller dt or a larger dx")
    return columns, max(growths) * np.finfo(float).eps
