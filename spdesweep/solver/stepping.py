"""The parts of a step that need no iteration."""

from collections.abc import Sequence

from spdesweep.problem.semidiscrete import Terms
from spdesweep.solver.elementary import binary_exponent, nearest_whole, power_of_two
from spdesweep.solver.equations import Equation
from spdesweep.solver.frame import EXPONENT, SQUARES, UNKNOWNS, Frame
from spdesweep.solver.lanes import Code, Value, Variable, where

_NEGLIGIBLE = 1e-100


def _explicit_sides(frame: Frame, equations: Sequence[Equation], node: Value) -> dict[tuple[str, int], Value]:
    sides = {(eq.unknown, f): side for eq in equations for f, side in enumerate(eq.explicit)}
    return dict(zip(sides, frame.evaluate(sides.values(), node), strict=True))


def write_explicit_side(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """Prepare Newton's right sides, and keep the old values for the slow path to start from."""
    frame = Frame(code, terms)
    with code.loop(frame.nodes) as node:
        for (unknown, f), value in _explicit_sides(frame, equations, node).items():
            frame.put(f"previous {unknown}", node, f, frame.get(unknown, node, f))
            frame.put(f"explicit {unknown}", node, f, value)


def write_linear_step(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """A whole step with an explicit reaction. I + θhA = LDLᵀ is factorised once, for all paths and steps."""
    frame = Frame(code, terms)

    def histories() -> dict[tuple[str, int], list[Variable]]:
        return {
            (unknown, f): [Variable(code.number(0)) for _ in range(reach)]
            for unknown in UNKNOWNS
            for f, reach in enumerate(terms.operator_reach)
        }

    def substitute(value: Value, history: list[Variable], node: Value, f: int, direction: int) -> Value:
        past = [entry.value for entry in history]
        for distance in range(len(past), 0, -1):
            value = value - frame.coefficient(node, "factor", f, direction * distance) * past[distance - 1]
        for entry, newer in zip(history, [value, *past], strict=False):
            entry.value = newer
        return value

    history = histories()
    with code.loop(frame.nodes) as node:
        for (unknown, f), value in _explicit_sides(frame, equations, node).items():
            frame.put(f"explicit {unknown}", node, f, substitute(value, history[unknown, f], node, f, -1))
    history, squares = histories(), {unknown: Variable(code.number(0)) for unknown in UNKNOWNS}
    with code.loop(frame.nodes, backwards=True) as node:
        for unknown, f in history:
            value = frame.get(f"explicit {unknown}", node, f) * frame.coefficient(node, "factor", f, 0)
            value = substitute(value, history[unknown, f], node, f, +1)
            frame.put(unknown, node, f, value)
            squares[unknown].value += value * value
    for index, unknown in enumerate(UNKNOWNS):
        frame.block[SQUARES + index] = squares[unknown].value


def write_rescale(code: Code, terms: Terms) -> None:
    """Keep z near 1 by exact powers of two. Returns 1 if a path has blown up."""
    frame = Frame(code, terms)
    state, gap, limit = frame.block[SQUARES], frame.block[SQUARES + 1], frame.settings["blow_up"]
    with code.when((~((state < limit) & (gap * frame.scale * frame.scale < limit))).any()):
        code.finish(1)
    has_drifted = ((gap < 2.0**-40) & (gap > 0)) | (gap > 2.0**40)
    with code.when(has_drifted.any()):
        shift = where(has_drifted, nearest_whole(binary_exponent(gap) * 0.5), 0)
        factor = power_of_two(-shift)
        frame.block[EXPONENT] += shift
        frame.block[SQUARES + 1] = gap * factor * factor
        with code.loop(frame.rows) as row:
            frame.arrays["z"][row] *= factor
    # A state that decays for ever would reach the subnormal numbers, which are slow.
    has_vanished = (state < _NEGLIGIBLE**2) & (state > 0)
    with code.when(has_vanished.any()), code.loop(frame.rows) as row:
        frame.arrays["u"][row] = where(has_vanished, 0, frame.arrays["u"][row])
