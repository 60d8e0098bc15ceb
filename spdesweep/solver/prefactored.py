"""Steps that use only M = I + θhA, which is factorised once for all paths and steps."""

from collections.abc import Sequence

from spdesweep.problem.semidiscrete import Terms
from spdesweep.solver.equations import IMPLICIT_WEIGHT, Equation
from spdesweep.solver.frame import CHORD_PAUSE, SQUARES, UNKNOWNS, Frame
from spdesweep.solver.lanes import Code, Value, Variable

UP, DOWN = 1, -1
# Past these, Newton is cheaper.
_MOST_CHORD_PASSES, _SLOWEST_CHORD_RATE = 8, 0.05
_PAUSE_STEPS = 50

Key = tuple[str, int]


class _Substitution:
    """One triangular solve, a node at a time, with the factors of the elimination that runs `way`."""

    def __init__(self, frame: Frame, way: int, back: bool) -> None:
        self.frame, self.way, self.side = frame, way, way if back else -way
        self.history = {
            (unknown, f): [Variable(frame.code.number(0)) for _ in range(reach)]
            for unknown in UNKNOWNS
            for f, reach in enumerate(frame.terms.operator_reach)
        }

    def factor(self, node: Value, key: Key, distance: int = 0) -> Value:
        return self.frame.coefficient(node, "factor", self.way, key[1], self.side * distance)

    def __call__(self, node: Value, key: Key, value: Value) -> Value:
        past = [entry.value for entry in self.history[key]]
        for distance in range(len(past), 0, -1):
            value = value - self.factor(node, key, distance) * past[distance - 1]
        for entry, newer in zip(self.history[key], [value, *past], strict=False):
            entry.value = newer
        return value


def _sums(code: Code) -> dict[str, Variable]:
    return {unknown: Variable(code.number(0)) for unknown in UNKNOWNS}


def write_linear_step(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """A whole step with an explicit reaction."""
    frame = Frame(code, terms)
    forward = _Substitution(frame, UP, back=False)
    with code.loop(frame.nodes) as node:
        for (unknown, f), value in frame.each({eq.unknown: eq.explicit for eq in equations}, node).items():
            frame.put(f"explicit {unknown}", node, f, forward(node, (unknown, f), value))
    back, squares = _Substitution(frame, UP, back=True), _sums(code)
    with code.loop(frame.nodes, backwards=True) as node:
        for key in back.history:
            unknown, f = key
            value = back(node, key, frame.get(f"explicit {unknown}", node, f) * back.factor(node, key))
            frame.put(unknown, node, f, value)
            squares[unknown].value += value * value
    for index, unknown in enumerate(UNKNOWNS):
        frame.block[SQUARES + index] = squares[unknown].value


def _chord_pass(
    frame: Frame, equations: Sequence[Equation], way: int, is_first: bool
) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """Finish one solve with M and, from its far end, begin the next. Returns Σx² and Σ(change of R)²."""
    code, weight = frame.code, frame.settings["implicit_weight"]
    back, forward = _Substitution(frame, way, back=True), _Substitution(frame, -way, back=False)
    squares, changes = _sums(code), _sums(code)
    with code.loop(frame.nodes, backwards=way == UP) as node:
        for key in back.history:
            unknown, f = key
            old = frame.get(unknown, node, f)
            x = back(node, key, frame.get(f"explicit {unknown}", node, f) * back.factor(node, key))
            if is_first:
                frame.put(f"previous {unknown}", node, f, old)
            else:
                x = old + weight * x
            frame.put(unknown, node, f, x)
            squares[unknown].value += x * x
        for (unknown, f), value in frame.each({eq.unknown: eq.reaction for eq in equations}, node).items():
            change = value - frame.get(f"reaction {unknown}", node, f)
            changes[unknown].value += change * change
            frame.put(f"reaction {unknown}", node, f, value)
            frame.put(f"explicit {unknown}", node, f, forward(node, (unknown, f), change))
    return squares, changes


def write_chord_step(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """A whole step by M·xₖ₊₁ = explicit side + βh·R(xₖ), for a reaction that is local and mild.

    The residual of xₖ₊₁ is βh·(R(xₖ) − R(xₖ₊₁)), and it is held to Newton's tolerance. If it does not fall
    quickly, the routine returns 1 with the old values in place, and stays out of the next steps.
    """
    frame = Frame(code, terms)
    with code.when(frame.block.from_row(CHORD_PAUSE).integer(0) > 0):
        frame.block[CHORD_PAUSE] -= 1
        code.finish(1)
    forward = _Substitution(frame, UP, back=False)
    wanted = {f"reaction {eq.unknown}": eq.reaction for eq in equations}
    for eq in equations:
        pairs = zip(eq.explicit, eq.reaction, strict=True)
        wanted[eq.unknown] = [side + IMPLICIT_WEIGHT * reaction for side, reaction in pairs]
    with code.loop(frame.nodes) as node:
        for (name, f), value in frame.each(wanted, node).items():
            if name in UNKNOWNS:
                name, value = f"explicit {name}", forward(node, (name, f), value)
            frame.put(name, node, f, value)
    last = {unknown: Variable(code.number(float("inf"))) for unknown in UNKNOWNS}
    weight = frame.settings["implicit_weight"]

    def give_up() -> None:
        with code.loop(frame.rows) as row:
            for unknown in UNKNOWNS:
                frame.arrays[unknown][row] = frame.arrays[f"previous {unknown}"][row]
        frame.block[CHORD_PAUSE] = code.number(_PAUSE_STEPS)
        code.finish(1)

    def iterate(way: int, is_first: bool = False) -> None:
        squares, changes = _chord_pass(frame, equations, way, is_first)
        unsolved, slow = [], []
        for unknown in UNKNOWNS:
            residual = changes[unknown].value * weight * weight
            allowed = squares[unknown].value * frame.settings["relative_tolerance"]
            unsolved.append(~((residual <= allowed) & (allowed < float("inf"))))
            slow.append(unsolved[-1] & ~(residual < last[unknown].value * _SLOWEST_CHORD_RATE**2))
            last[unknown].value = residual
        with code.when(~(unsolved[0] | unsolved[1]).any()):
            for index, unknown in enumerate(UNKNOWNS):
                frame.block[SQUARES + index] = squares[unknown].value
            code.finish(0)
        with code.when((slow[0] | slow[1]).any()):
            give_up()

    iterate(UP, is_first=True)
    with code.loop(_MOST_CHORD_PASSES // 2):
        iterate(DOWN)
        iterate(UP)
    give_up()
