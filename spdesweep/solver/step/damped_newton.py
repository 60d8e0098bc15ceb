"""The slow path of an implicit step: one lane at a time, with damping, and with pivoting on an interval."""

import math
from typing import Any, NamedTuple

import numpy as np

from spdesweep.jit.arrays import Array
from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.model.cell import ITERATIONS, TOLERANCE, Failure
from spdesweep.solver.step.kernel_layout import (
    ALLOWED,
    COUNTS,
    FAILURE,
    HEAD,
    MISFIT,
    RESIDUAL,
    SHIFT,
    TARGET,
    WORK_ARRAYS,
    WORK_HEAD,
)
from spdesweep.solver.step.tables import SETTINGS

_NEWTON_TRIALS = 300
_FLOW_TRIALS = 2000
_MOST_PULLS = 60
# On a rectangle: the share of the residual that a linear solve leaves, and the iterations of one attempt.
_FORCING = 1e-6
_KRYLOV_ITERATIONS = 4000
_PREVIOUS = WORK_ARRAYS.index("previous u")
_UPDATE = WORK_ARRAYS.index("update")
_JACOBIAN = len(WORK_ARRAYS)
_KRYLOV = SETTINGS.index("krylov")


class DampedNewtonWork(NamedTuple):
    """The damped Newton iteration's settings and work arrays, which take no memory until they are used."""

    fields: Any
    is_restricted: Any
    runaway: Any
    # The Jacobian at the latest trial point, as [unknown, entry of the `JacobianFormat`, lane].
    lanes: Any
    # One lane of that, at the last accepted iterate x.
    system: Any
    factors: Any
    x: Any
    update: Any
    # A search in vain is dear. Where one failed path ends the run, the other lanes are spared theirs.
    ends_at_failure: Any = True

    @classmethod
    def of(
        cls, unknowns: int, width: int, band: int, fields: int, is_restricted: bool, runaway: float
    ) -> Any:
        shapes = (band, width), (band,), (2 * band,), (), ()
        return cls(fields, is_restricted, float(runaway), *(np.zeros((unknowns, *shape)) for shape in shapes))


class ImplicitEquation(NamedTuple):
    """One implicit equation of one block."""

    routine: Value
    table: Array
    block: Array
    work: Array
    member: Value
    is_gap: Value

    def linearise(self, code: Code, work_space: DampedNewtonWork) -> None:
        places = self.table.address, self.block.address, self.work.address
        code.call(self.routine, *places, self.member, work_space.lanes.address)

    def is_solved(self, lane: Value) -> Value:
        allowed = self.work[ALLOWED, lane]
        return (self.work[RESIDUAL, lane] <= allowed) & (allowed < math.inf)


def _solve_pivoted(code: Code, work_space: DampedNewtonWork, shift: Value) -> None:
    """Solve (J + shift·I)x = residual; row i of the system holds J[i, i−reach … i+reach] and the residual."""
    system = work_space.system
    a = work_space.factors
    x = work_space.update
    size = x.shape[0]
    reach = (system.shape[1] >> 1) - 1
    with code.loop(size) as i:
        with code.loop(reach * 3 + 1) as k:
            a[i, k] = where(k <= reach * 2, system[i, minimum(k, reach * 2)], 0)
        a[i, reach] += shift
        x[i] = system[i, reach * 2 + 1]
    with code.loop(size) as i:
        last = minimum(size, i + reach + 1)
        largest = Mutable(i)
        with code.loop(i + 1, last) as r:
            best = largest.value
            largest.value = where(abs(a[r, i - r + reach]) > abs(a[best, i - best + reach]), r, best)
        best = largest.value
        x[i], x[best] = x[best], x[i]
        with code.loop(reach, reach * 3 + 1) as k:
            a[i, k], a[best, k + i - best] = a[best, k + i - best], a[i, k]
        with code.loop(i + 1, last) as r:
            factor = a[r, i - r + reach] / a[i, reach]
            x[r] -= factor * x[i]
            with code.loop(reach, reach * 3 + 1) as k:
                a[r, k + i - r] -= factor * a[i, k]
    with code.loop(size, backwards=True) as i:
        with code.loop(1, minimum(reach * 2 + 1, size - i)) as k:
            x[i] -= a[i, reach + k] * x[i + k]
        x[i] /= a[i, reach]


def _solve_by_krylov(
    code: Code, equation: ImplicitEquation, work_space: DampedNewtonWork, shift: Value, lane: Value
) -> tuple[Value, Value]:
    """Solve one lane's Newton system by GMRES. Return the iterations, and whether they were enough."""
    work = equation.work
    size, band = work_space.system.shape
    squares = Mutable(code.scalar(0))
    with code.loop(size) as i:
        squares.value += work_space.system[i, band - 1] ** 2
        equation.block[equation.member * size + HEAD + i, lane] = work_space.x[i]
        with code.loop(band) as k:
            work[size * _JACOBIAN + WORK_HEAD + i * band + k, lane] = work_space.system[i, k]
    work.rows[SHIFT], work.rows[TARGET] = shift.spread(), code.number(math.inf)
    work[TARGET, lane] = squares.value * _FORCING**2
    routine = equation.table[equation.is_gap.as_integer() + _KRYLOV].as_integer()
    iterations = code.call(
        routine, equation.table.address, equation.block.address, work.address, equation.member
    )
    with code.loop(size) as i:
        work_space.update[i] = work[size * _UPDATE + WORK_HEAD + i, lane]
    return iterations, work[MISFIT, lane] <= squares.value * _FORCING


def _pull_back(code: Code, work_space: DampedNewtonWork, lane: Value) -> Value:
    """Halve the update at the nodes where it has left the domain. Returns whether there are any."""
    size, band = work_space.system.shape
    has_left = Mutable(code.truth(False))
    with code.loop(size // work_space.fields) as node:
        first = node * work_space.fields
        total = Mutable(code.scalar(0))
        with code.loop(first, first + work_space.fields) as i:
            total.value += work_space.lanes[i, band - 1, lane]
        with code.when(total.value.is_nan()), code.loop(first, first + work_space.fields) as i:
            work_space.update[i] *= 0.5
            has_left.value = code.truth(True)
    return has_left.value


def _sums(code: Code, work_space: DampedNewtonWork, lane: Value, shift: Value) -> list[Value]:
    """Return the trial point's misfit, how far its update led downhill, and ‖update‖² and ‖x‖²."""
    size, band = work_space.system.shape
    sums = [Mutable(code.scalar(0)) for _ in range(4)]
    with code.loop(size) as i:
        update = work_space.update[i]
        misfit = work_space.lanes[i, band - 1, lane] - shift * update
        terms = misfit**2, work_space.system[i, band - 1] * update, update**2, work_space.x[i] ** 2
        for total, term in zip(sums, terms, strict=True):
            total.value += term
    return [total.value for total in sums]


def _iterate(
    code: Code,
    equation: ImplicitEquation,
    work_space: DampedNewtonWork,
    lane: Value,
    is_pseudo_transient: Value,
) -> Value:
    """Iterate by Newton with a line search, or by pseudo-transient continuation. Return a `Failure`.

    The second takes implicit Euler steps along x′ = −residual(x), and so climbs out of the local minima of
    the residual's norm in which a line search ends.
    """
    size, band = work_space.system.shape
    is_restricted = work_space.is_restricted > 0
    first_row = equation.member * size + HEAD
    krylov = equation.table[_KRYLOV] > 0
    norm, length, shift = map(
        Mutable, (code.scalar(math.inf), code.scalar(1), is_pseudo_transient.as_float())
    )
    pulls, effort, failure = (Mutable(code.integer(0)) for _ in range(3))
    is_at_edge = Mutable(code.truth(False))
    is_exact = Mutable(code.truth(True))
    with code.loop(size) as i:
        work_space.update[i] = 0
    trials = where(is_pseudo_transient | is_restricted, code.integer(_FLOW_TRIALS), _NEWTON_TRIALS)
    with code.section() as end:
        with code.section() as give_up, code.loop(trials) as trial, code.section() as try_again:
            with code.loop(size) as i:
                equation.block[first_row + i, lane] = work_space.x[i] - length.value * work_space.update[i]
            equation.linearise(code, work_space)
            equation.work[COUNTS + ITERATIONS.index("damped"), lane] += 1
            end(equation.is_solved(lane))
            misfit, downhill, update_squares, squares = _sums(code, work_space, lane, shift.value)
            is_first = trial < 1
            is_finite = misfit < math.inf
            with code.when(is_first & ~is_finite):
                has_left = is_restricted & misfit.is_nan()
                failure.value = where(has_left, code.integer(Failure.LEFT_DOMAIN), Failure.BLEW_UP)
                end()
            with (
                code.when(is_restricted & (pulls.value < _MOST_PULLS)),
                code.when(_pull_back(code, work_space, lane)),
            ):
                pulls.value = pulls.value + 1
                is_at_edge.value = code.truth(True)
                try_again()
            was_pulled = pulls.value > 0
            # Where the reaction's own terms cancel, round-off hides the residual but not Newton's update.
            is_still = (update_squares <= squares * TOLERANCE**2) & ~was_pulled & is_exact.value
            end(~is_first & shift.value.equals(0) & is_finite & is_still)
            has_improved = where(
                is_pseudo_transient,
                (misfit < norm.value / 4) & (downhill > 0),
                misfit < norm.value * (1 - length.value * 1e-4),
            )
            # A step that was pulled back is no longer Newton's, and need not lead downhill.
            is_accepted = is_first | has_improved | (was_pulled & is_finite)
            with code.when(is_accepted):
                norm.value = equation.work[RESIDUAL, lane]
                length.value = code.scalar(1)
                is_at_edge.value = was_pulled
                with code.loop(size) as i:
                    work_space.x[i] = equation.block[first_row + i, lane]
                    with code.loop(band) as k:
                        work_space.system[i, k] = work_space.lanes[i, k, lane]
            with code.when(~is_accepted & ~is_pseudo_transient):
                length.value /= 2
                give_up(length.value < 1e-12)
                try_again()
            shift.value = where(is_accepted, shift.value / 2, maximum(shift.value * 3, 1e-3))
            pulls.value = code.integer(0)
            with code.when(~krylov):
                _solve_pivoted(code, work_space, shift.value)
                try_again()
            iterations, is_exact.value = _solve_by_krylov(code, equation, work_space, shift.value, lane)
            effort.value += iterations
            give_up(effort.value > _KRYLOV_ITERATIONS)
        failure.value = where(is_at_edge.value, code.integer(Failure.LEFT_DOMAIN), Failure.NO_ROOT)
    return failure.value


def _solve_lane(code: Code, equation: ImplicitEquation, work_space: DampedNewtonWork, lane: Value) -> Value:
    """Solve one lane's equation, starting from the old values. Return a `Failure`."""
    size = work_space.x.shape[0]
    work = equation.work
    failure = Mutable(code.integer(Failure.NONE))
    old = Mutable(code.scalar(0))
    state = where(equation.is_gap, 0, equation.member) + _PREVIOUS
    with code.loop(size) as i:
        old.value += work[state * size + WORK_HEAD + i, lane] ** 2
    # The old gap may put Y outside the reaction's domain, where a gap of zero cannot.
    with code.section() as leave, code.loop(equation.is_gap.as_integer() * 2 + 2) as attempt:
        with code.loop(size) as i:
            work_space.x[i] = where(
                attempt < 2, work[(equation.member + _PREVIOUS) * size + WORK_HEAD + i, lane], 0
            )
        ended = _iterate(code, equation, work_space, lane, (attempt & 1) > 0)
        found = where((attempt < 1) | ended.equals(Failure.NONE), ended, failure.value)
        # An unstable step has driven the state to where the root is lost: that is divergence.
        failure.value = where(
            found.equals(Failure.NO_ROOT) & (old.value > work_space.runaway), Failure.BLEW_UP, found
        )
        leave(failure.value.equals(Failure.NONE) | failure.value.equals(Failure.BLEW_UP))
    return failure.value


def solve_by_damped_newton(code: Code, equation: ImplicitEquation, work_space: DampedNewtonWork) -> None:
    """Solve again in each lane that the fast path left unsolved, and mark the failures."""
    equation.linearise(code, work_space)
    last_failure = Mutable(code.integer(Failure.NONE))
    with (
        code.loop(code.width) as lane,
        code.when((equation.block[FAILURE, lane] < 1) & ~equation.is_solved(lane)),
    ):
        with code.when((last_failure.value < 1) | (work_space.ends_at_failure < 1)):
            last_failure.value = _solve_lane(code, equation, work_space, lane)
            equation.linearise(code, work_space)
        equation.block[FAILURE, lane] = last_failure.value.as_float()
