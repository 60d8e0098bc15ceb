"""An implicit stage on a rectangle: a chord iteration while that is quick, and else Newton–Krylov."""

from collections.abc import Callable

from spdesweep.problem.cell import TOLERANCE
from spdesweep.problem.model import restrictions
from spdesweep.problem.terms import Terms
from spdesweep.solver.step.equations import Equation
from spdesweep.solver.step.frame import (
    ALLOWED,
    CHORD_PAUSE,
    FAILURE,
    MISFIT,
    RESIDUAL,
    SHIFT,
    SQUARES,
    TARGET,
    Frame,
)
from spdesweep.solver.step.newton import MAX_SWEEPS, Residual, frame_for, linearised
from spdesweep.solver.step.settling import keep_densities
from spdesweep.solver.vector.lanes import Code, Memory, Value, Variable, maximum, where

# Past these, Newton is cheaper.
CHORD_PASSES, _SLOWEST_CHORD_RATE = 14, 0.25
_PAUSE_SOLVES = 50
# The share of the residual that a linear solve may leave.
_FORCING = 1e-4
_INFINITY = float("inf")


def _subtract(frame: Frame, equation: Equation, update: Callable[[Value], Value], lanes: Value) -> Value:
    """Returns the update's sum of squares."""
    x, squares = frame.array(equation.unknown), Variable(frame.code.number(0))
    with frame.code.loop(frame.rows) as row:
        change = where(lanes, update(row), 0)
        squares.value += change * change
        x[row] -= change
    if restrictions(frame.terms.model.reactions) and not equation.is_gap:
        # An iterate is only as exact as its linear solve, and must not leave the domain for that.
        keep_densities(frame, equation.unknown, squares.value.sqrt() * (_FORCING / TOLERANCE))
    return squares.value


def _chord(frame: Frame, equation: Equation, is_rough: bool) -> None:
    """Ends the routine if it succeeds. It keeps to the rules of the chord iteration on an interval.

    A pass gains only a few digits, so a rough one solves in single precision. The residual is always exact.
    """
    code, most, squares = frame.code, frame.whole_setting("chord_passes"), frame.block[frame.side + SQUARES]
    own, unit = code.single() if is_rough else code, where(squares > 0, squares.sqrt(), 1)
    given, update = (Memory(frame.array(name).address.within(own)) for name in ("residual", "update"))
    routine, program = (frame.whole_setting("rough_" * is_rough + name) for name in ("transform", "program"))
    last, moved, is_going = (
        Variable(code.number(_INFINITY)),
        Variable(code.number(0)),
        Variable(code.integer(1)),
    )
    with code.loop(most) as turn, code.when(is_going.value > 0):
        residual, inverse = Residual(frame, equation), 1 / unit
        with frame.each_node() as node:
            for f, value in enumerate(residual.at(node, with_jacobian=False)[0]):
                given[node * frame.fields + f] = (value * inverse).within(own)
        size, is_first = residual.residual.value, (turn < 1).spread()
        unsolved = residual.unsolved() | (size > residual.relative_tolerance())
        with code.when(~(unsolved | is_first).any()):
            code.finish(0)
        is_slow = ~(size < last.value * _SLOWEST_CHORD_RATE**2)
        if not equation.is_gap:
            is_slow |= ~is_first & (turn < 2).spread() & (size * frame.setting("chord_guard") > moved.value)
        is_going.value = where((unsolved & is_slow).any(), code.integer(0), 1)
        with code.when(is_going.value > 0):
            code.call(routine, program, given.address, update.address, frame.whole_setting("scratch"))
            moved.value = _subtract(
                frame, equation, lambda row: update[row].within(code) * unit, unsolved | is_first
            )
            last.value = size
    with code.loop(frame.rows) as row:
        frame.array(equation.unknown)[row] = frame.array(f"previous {equation.unknown}")[row]
    frame.block[CHORD_PAUSE] = code.number(_PAUSE_SOLVES)


def write_solve(code: Code, terms: Terms, equation: Equation, is_rough: bool) -> None:
    """Returns 0 if every lane's residual is within tolerance, and 1 if not."""
    frame = frame_for(code, terms, equation)
    frame.block[CHORD_PAUSE] = maximum(frame.block[CHORD_PAUSE] - 1, 0)
    with code.when(~(frame.block[CHORD_PAUSE] > 0).any()):
        _chord(frame, equation, is_rough)
    is_stuck, frame.work[SHIFT] = Variable(frame.block[FAILURE]), code.number(0)
    with code.loop(MAX_SWEEPS) as sweep:
        residual = linearised(frame, equation, frame.array("factors"))
        # The first sweep is always made: the absolute tolerance would freeze a small state.
        unsolved, size = residual.unsolved() | (sweep < 1).spread(), frame.work[RESIDUAL]
        with code.when(~unsolved.any()):
            code.finish(0)
        lanes = unsolved & (size < _INFINITY) & (is_stuck.value < 1)
        with code.when(~lanes.any()):
            code.finish(1)
        # A solve that is likely to be the last goes all the way.
        final = maximum(residual.relative_tolerance() * 0.1, size * 1e-24)
        target = where(size * _FORCING**2 < frame.work[ALLOWED], final, size * _FORCING**2)
        frame.work[TARGET] = where(lanes, target, _INFINITY)
        code.call(frame.whole_setting("krylov"), *code.arguments[:3])
        has_stalled = lanes & ~(frame.work[MISFIT] <= maximum(size * 0.25, frame.work[ALLOWED]))
        is_stuck.value = where(has_stalled, 1, is_stuck.value)
        _subtract(frame, equation, frame.array("update").__getitem__, lanes & ~has_stalled)
    code.finish(1)
