"""The slow path of an implicit step: one lane at a time, with pivoting and damping."""

import numpy as np

from spdesweep.problem.cell import Status
from spdesweep.solver.frame import ALLOWED, HEAD, RESIDUAL, WORK_HEAD
from spdesweep.solver.native import call, helper
from spdesweep.solver.newton import TOLERANCE

_NEWTON_TRIALS, _FLOW_TRIALS = 300, 2000
DONE, DIVERGED, SOLVER_FAILED = int(Status.DONE), int(Status.DIVERGED), int(Status.SOLVER_FAILED)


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
def _iterate(
    linearise: int,
    table: int,
    block: np.ndarray,
    work: np.ndarray,
    lanes: np.ndarray,
    first_row: int,
    lane: int,
    x: np.ndarray,
    follow_flow: bool,
) -> int:
    """Newton with a line search, or implicit Euler steps along x′ = −residual(x).

    The flow climbs out of the local minima of the residual's norm in which a line search ends.
    """
    size, band = lanes.shape[:2]
    system, scratch, update = np.zeros((size, band)), np.zeros((size, band * 2)), np.zeros((size, 1))[:, 0]
    norm, length, shift = np.inf, 1.0, 1.0 if follow_flow else 0.0
    for trial in range(_FLOW_TRIALS if follow_flow else _NEWTON_TRIALS):
        for i in range(size):
            block[first_row + i, lane] = x[i] - length * update[i]
        call(linearise, table, block.ctypes.data, work.ctypes.data, 0, lanes.ctypes.data)
        if work[RESIDUAL, lane] <= work[ALLOWED, lane] < np.inf:
            return DONE
        misfit = downhill = update_squares = squares = 0.0
        for i in range(size):
            misfit += (lanes[i, band - 1, lane] - shift * update[i]) ** 2
            downhill += system[i, band - 1] * update[i]
            update_squares += update[i] ** 2
            squares += x[i] ** 2
        if trial == 0 and not misfit < np.inf:
            return DIVERGED
        # Where the reaction's own terms cancel, round-off hides the residual but not Newton's update.
        if trial > 0 and shift == 0 and misfit < np.inf and update_squares <= TOLERANCE**2 * squares:
            return DONE
        improved = misfit < norm / 4 and downhill > 0 if follow_flow else misfit < norm * (1 - 1e-4 * length)
        if trial == 0 or improved:
            norm, length, shift = work[RESIDUAL, lane], 1.0, shift / 2
            for i in range(size):
                x[i] = block[first_row + i, lane]
                for k in range(band):
                    system[i, k] = lanes[i, k, lane]
        elif follow_flow:
            shift = max(3 * shift, 1e-3)
        else:
            length /= 2
            if length < 1e-12:
                break
            continue
        _solve_pivoted(system, shift, scratch, update)
    return SOLVER_FAILED


@helper
def rescue(linearise: int, table: int, block: np.ndarray, work: np.ndarray, reach: int, unknown: int) -> int:
    """Solve again, from the old values, in each lane that the fast path left unsolved."""
    size, width = (block.shape[0] - HEAD) // 2, block.shape[1]
    lanes, x = np.zeros((size, 2 * reach + 2, width)), np.zeros((size, 1))[:, 0]
    for lane in range(width):
        call(linearise, table, block.ctypes.data, work.ctypes.data, 0, lanes.ctypes.data)
        if work[RESIDUAL, lane] <= work[ALLOWED, lane] < np.inf:
            continue
        status = DIVERGED
        # The old gap may put Y outside the reaction's domain, where a gap of zero cannot.
        for attempt in range(2 + 2 * unknown):
            for i in range(size):
                x[i] = work[WORK_HEAD + (2 + unknown) * size + i, lane] if attempt < 2 else 0.0
            first_row = HEAD + unknown * size
            status = _iterate(linearise, table, block, work, lanes, first_row, lane, x, attempt % 2 == 1)
            if status == DONE:
                break
        if status != DONE:
            return status
    return DONE
