"""The slow path of an implicit step: one lane at a time, with damping, and with pivoting on an interval."""

from typing import Any, NamedTuple

import numba
import numpy as np

from spdesweep.problem.cell import TOLERANCE, Failure
from spdesweep.solver.step.frame import (
    ALLOWED,
    FAILURE,
    HEAD,
    MISFIT,
    RESIDUAL,
    SETTINGS,
    SHIFT,
    TARGET,
    WORK_ARRAYS,
    WORK_HEAD,
)
from spdesweep.solver.vector.native import allocating_helper, call, callback, helper

_NEWTON_TRIALS, _FLOW_TRIALS, _MOST_PULLS = 300, 2000, 60
# On a rectangle: the share of the residual that a linear solve leaves, and the iterations of one attempt.
_FORCING, _KRYLOV_ITERATIONS = 1e-6, 4000
_UPDATE, _JACOBIAN, _KRYLOV = WORK_ARRAYS.index("update"), len(WORK_ARRAYS), SETTINGS.index("krylov")
NONE, BLEW_UP, LEFT_DOMAIN, NO_ROOT = map(int, Failure)
# The entries of a request that the driver fills in.
SIDE, IS_GAP = 0, 1


class Solve(NamedTuple):
    """One implicit equation of one block."""

    linearise: int
    table: np.int64
    block: np.ndarray
    work: np.ndarray
    side: int
    is_gap: bool
    fields: int
    is_restricted: bool
    runaway: float
    # The address of the Krylov solve, or 0 on an interval.
    krylov: int


@helper
def _solve_pivoted(system: np.ndarray, shift: float, a: np.ndarray, x: np.ndarray) -> None:
    """Solve (J + shift·I)x = residual; row i of `system` holds J[i, i−reach … i+reach] and the residual."""
    size, reach = len(x), system.shape[1] // 2 - 1
    for i in range(size):
        for k in range(3 * reach + 1):
            a[i, k] = system[i, k] if k <= 2 * reach else 0.0
        a[i, reach] += shift
        x[i] = system[i, -1]
    for i in range(size):
        last, best = min(size, i + reach + 1), i
        for r in range(i + 1, last):
            if abs(a[r, i - r + reach]) > abs(a[best, i - best + reach]):
                best = r
        x[i], x[best] = x[best], x[i]
        for k in range(reach, 3 * reach + 1):
            a[i, k], a[best, k + i - best] = a[best, k + i - best], a[i, k]
        for r in range(i + 1, last):
            factor = a[r, i - r + reach] / a[i, reach]
            x[r] -= factor * x[i]
            for k in range(reach, 3 * reach + 1):
                a[r, k + i - r] -= factor * a[i, k]
    for i in range(size - 1, -1, -1):
        for k in range(1, min(2 * reach + 1, size - i)):
            x[i] -= a[i, reach + k] * x[i + k]
        x[i] /= a[i, reach]


@helper
def _solve_by_krylov(
    solve: Solve, system: np.ndarray, shift: float, lane: int, x: np.ndarray
) -> tuple[int, bool]:
    """Returns the iterations, and whether they were enough."""
    work, (size, band), squares = solve.work, system.shape, 0.0
    for i in range(size):
        squares += system[i, band - 1] ** 2
        for k in range(band):
            work[WORK_HEAD + _JACOBIAN * size + i * band + k, lane] = system[i, k]
    for other in range(work.shape[1]):
        work[SHIFT, other], work[TARGET, other] = shift, _FORCING**2 * squares if other == lane else np.inf
    iterations = call(solve.krylov, solve.table, solve.block.ctypes.data, work.ctypes.data, 0, 0)
    for i in range(size):
        x[i] = work[WORK_HEAD + _UPDATE * size + i, lane]
    return iterations, work[MISFIT, lane] <= _FORCING * squares


@helper
def _pull_back(lanes: np.ndarray, lane: int, update: np.ndarray, fields: int) -> bool:
    """Halve the update at the nodes where it has left the domain. Returns whether there are any."""
    has_left = False
    for first in range(0, len(update), fields):
        total = 0.0
        for i in range(first, first + fields):
            total += lanes[i, lanes.shape[1] - 1, lane]
        if np.isnan(total):
            has_left = True
            for i in range(first, first + fields):
                update[i] /= 2
    return has_left


@allocating_helper
def _iterate(solve: Solve, lanes: np.ndarray, lane: int, x: np.ndarray, follow_flow: bool) -> int:
    """Newton with a line search, or implicit Euler steps along x′ = −residual(x). Returns a `Failure`.

    The flow climbs out of the local minima of the residual's norm in which a line search ends.
    """
    block, work, (size, band) = solve.block, solve.work, lanes.shape[:2]
    first_row = HEAD + solve.side * size
    system, scratch, update = np.zeros((size, band)), np.zeros((size, band * 2)), np.zeros((size, 1))[:, 0]
    norm, length, shift, pulls, is_at_edge = np.inf, 1.0, 1.0 if follow_flow else 0.0, 0, False
    effort, is_exact = 0, True
    for trial in range(_FLOW_TRIALS if follow_flow or solve.is_restricted else _NEWTON_TRIALS):
        for i in range(size):
            block[first_row + i, lane] = x[i] - length * update[i]
        call(solve.linearise, solve.table, block.ctypes.data, work.ctypes.data, solve.side, lanes.ctypes.data)
        if work[RESIDUAL, lane] <= work[ALLOWED, lane] < np.inf:
            return NONE
        misfit = downhill = update_squares = squares = 0.0
        for i in range(size):
            misfit += (lanes[i, band - 1, lane] - shift * update[i]) ** 2
            downhill += system[i, band - 1] * update[i]
            update_squares += update[i] ** 2
            squares += x[i] ** 2
        if trial == 0 and not misfit < np.inf:
            return LEFT_DOMAIN if solve.is_restricted and np.isnan(misfit) else BLEW_UP
        if solve.is_restricted and pulls < _MOST_PULLS and _pull_back(lanes, lane, update, solve.fields):
            pulls, is_at_edge = pulls + 1, True
            continue
        # Where the reaction's own terms cancel, round-off hides the residual but not Newton's update.
        is_still = update_squares <= TOLERANCE**2 * squares and pulls == 0 and is_exact
        if trial > 0 and shift == 0 and misfit < np.inf and is_still:
            return NONE
        improved = misfit < norm / 4 and downhill > 0 if follow_flow else misfit < norm * (1 - 1e-4 * length)
        # A step that was pulled back is no longer Newton's, and need not lead downhill.
        if trial == 0 or improved or (pulls > 0 and misfit < np.inf):
            norm, length, shift, is_at_edge, pulls = work[RESIDUAL, lane], 1.0, shift / 2, pulls > 0, 0
            for i in range(size):
                x[i] = block[first_row + i, lane]
                for k in range(band):
                    system[i, k] = lanes[i, k, lane]
        elif follow_flow:
            shift, pulls = max(3 * shift, 1e-3), 0
        else:
            length /= 2
            if length < 1e-12:
                break
            continue
        if not solve.krylov:
            _solve_pivoted(system, shift, scratch, update)
            continue
        iterations, is_exact = _solve_by_krylov(solve, system, shift, lane, update)
        effort += iterations
        if effort > _KRYLOV_ITERATIONS:
            break
    return LEFT_DOMAIN if is_at_edge else NO_ROOT


def _rescue(linearise: int, table_start: Any, block_start: Any, work_start: Any, request: Any) -> int:
    """Solve again, from the old values, in each lane that the fast path left unsolved, and mark failures.

    Returns 1. numba turns an exception in a callback into 0.
    """
    side, is_gap, size, width, band, fields, is_restricted, runaway = numba.carray(request, 8)
    size, width, band = int(size), int(width), int(band)
    block = numba.carray(block_start, (HEAD + 2 * size, width))
    work = numba.carray(work_start, (WORK_HEAD + (_JACOBIAN + band) * size, width))
    shape = int(fields), is_restricted > 0, runaway, int(numba.carray(table_start, _KRYLOV + 1)[_KRYLOV])
    table = np.int64(numba.carray(table_start, 1).ctypes.data)
    solve = Solve(linearise, table, block, work, int(side), is_gap > 0, *shape)
    lanes, x = np.zeros((size, band, width)), np.zeros((size, 1))[:, 0]
    for lane in range(width):
        call(solve.linearise, solve.table, block.ctypes.data, work.ctypes.data, solve.side, lanes.ctypes.data)
        if block[FAILURE, lane] or work[RESIDUAL, lane] <= work[ALLOWED, lane] < np.inf:
            continue
        failure, old = NONE, 0.0
        for i in range(size):
            old += work[WORK_HEAD + (2 + (solve.side and not solve.is_gap)) * size + i, lane] ** 2
        # The old gap may put Y outside the reaction's domain, where a gap of zero cannot.
        for attempt in range(4 if solve.is_gap else 2):
            for i in range(size):
                x[i] = work[WORK_HEAD + (2 + solve.side) * size + i, lane] if attempt < 2 else 0.0
            ended = _iterate(solve, lanes, lane, x, attempt % 2 == 1)
            failure = ended if attempt == 0 or ended == NONE else failure
            # An unstable step has driven the state to where the root is lost: that is divergence.
            if failure == NO_ROOT and old > solve.runaway:
                failure = BLEW_UP
            if failure in (NONE, BLEW_UP):
                break
        block[FAILURE, lane] = failure
    call(solve.linearise, solve.table, block.ctypes.data, work.ctypes.data, solve.side, lanes.ctypes.data)
    return 1


def rescue_address() -> int:
    floats = numba.types.CPointer(numba.float64)
    return int(callback(_rescue, numba.int64, floats, floats, floats, floats).address)


def rescue_request(
    unknowns: int, width: int, band: int, fields: int, is_restricted: bool, runaway: float
) -> np.ndarray:
    return np.array([0, 0, unknowns, width, band, fields, is_restricted, runaway], float)
