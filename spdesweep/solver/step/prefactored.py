"""Steps that solve only with the matrix M of factors.py, and so divide nothing."""

from collections.abc import Iterator, Mapping, Sequence

from spdesweep.problem.semidiscrete import Terms
from spdesweep.solver.step.equations import Equation
from spdesweep.solver.step.factors import DOWN, UP, factor_pattern
from spdesweep.solver.step.frame import CHORD_PAUSE, HAS_REMAINDER, SQUARES, UNKNOWNS, Frame
from spdesweep.solver.vector.lanes import Code, Value, Variable

# Past these, Newton is cheaper.
_MOST_CHORD_PASSES, _SLOWEST_CHORD_RATE = 8, 0.05
_PAUSE_STEPS = 50

Values = Mapping[tuple[str, int], Value]


class _Substitution:
    """One triangular solve, a node at a time, with the factors of the elimination that runs `way`."""

    def __init__(self, frame: Frame, way: int, back: bool, with_reaction: bool = True) -> None:
        self.frame, self.way, self.back, self.side = frame, way, back, way if back else -way
        self.pattern = factor_pattern(frame.terms, way, with_reaction)
        reach = max(distance * self.side for row in self.pattern for distance in row)
        self.history = {name: [Variable(frame.code.number(0)) for _ in range(reach)] for name in UNKNOWNS}

    def __call__(self, node: Value, given: Values) -> Iterator[tuple[str, int, Value]]:
        for unknown, history in self.history.items():
            past = [entry.value for entry in history]
            for f in range(self.frame.fields)[:: -self.side]:
                value = given[unknown, f]
                if self.back:
                    value = value * self.frame.coefficient(node, "factor", self.way, f, 0)
                for steps in range(len(history), 0, -1):
                    if self.side * steps in self.pattern[f]:
                        factor = self.frame.coefficient(node, "factor", self.way, f, self.side * steps)
                        value = value - factor * past[steps - 1]
                past.insert(0, value)
                yield unknown, f, value
            for entry, newer in zip(history, past, strict=False):
                entry.value = newer


def _sums(code: Code) -> dict[str, Variable]:
    return {unknown: Variable(code.number(0)) for unknown in UNKNOWNS}


def _stored(frame: Frame, prefix: str, node: Value) -> Values:
    return {(name, f): frame.get(prefix + name, node, f) for name in UNKNOWNS for f in range(frame.fields)}


def write_linear_step(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """A whole step with an explicit reaction."""
    frame = Frame(code, terms)
    for sides, is_backward in frame.by_theta({eq.unknown: eq.explicit for eq in equations}, beta=0):
        # A right side that reads no neighbour can take the place of its own node.
        prefix = "" if is_backward and terms.model.is_local else "explicit "
        forward, back = (_Substitution(frame, UP, back, with_reaction=False) for back in (False, True))
        with code.loop(frame.nodes) as node:
            for unknown, f, value in forward(node, frame.each(sides, node)):
                frame.put(prefix + unknown, node, f, value)
        squares = _sums(code)
        with code.loop(frame.nodes, backwards=True) as node:
            for unknown, f, value in back(node, _stored(frame, prefix, node)):
                frame.put(unknown, node, f, value)
                squares[unknown].value += value * value
        for index, unknown in enumerate(UNKNOWNS):
            frame.block[SQUARES + index] = squares[unknown].value


def _chord_start(frame: Frame, equations: Sequence[Equation]) -> None:
    """The first half of the first solve."""
    code = frame.code
    with code.when(frame.work.from_row(HAS_REMAINDER).integer(0) < 1), code.loop(frame.nodes) as node:
        for (unknown, f), value in frame.each({eq.unknown: eq.remainder for eq in equations}, node).items():
            frame.put(f"remainder {unknown}", node, f, value)
    for sides, _ in frame.by_theta({eq.unknown: eq.chord_side for eq in equations}, beta=1):
        forward = _Substitution(frame, UP, back=False)
        with code.loop(frame.nodes) as node:
            for unknown, f, value in forward(node, frame.each(sides, node)):
                frame.put(f"explicit {unknown}", node, f, value)


def _chord_pass(
    frame: Frame, equations: Sequence[Equation], way: int, is_first: bool
) -> tuple[dict[str, Variable], ...]:
    """Finish one solve with M and, from its far end, begin the next.

    Returns Σx², Σ(change of N)² and, of the first pass, Σ(change of x)².
    """
    code, weight = frame.code, frame.settings["implicit_weight"]
    back, forward = _Substitution(frame, way, back=True), _Substitution(frame, -way, back=False)
    squares, changes, moves = _sums(code), _sums(code), _sums(code)

    def finish(node: Value) -> None:
        for unknown, f, x in back(node, _stored(frame, "explicit ", node)):
            old = frame.get(unknown, node, f)
            if is_first:
                frame.put(f"previous {unknown}", node, f, old)
                moves[unknown].value += (x - old) * (x - old)
            else:
                x = old + weight * x
            frame.put(unknown, node, f, x)
            squares[unknown].value += x * x

    def begin(node: Value) -> None:
        change = {}
        for (unknown, f), value in frame.each({eq.unknown: eq.remainder for eq in equations}, node).items():
            change[unknown, f] = value - frame.get(f"remainder {unknown}", node, f)
            changes[unknown].value += change[unknown, f] * change[unknown, f]
            frame.put(f"remainder {unknown}", node, f, value)
        for unknown, f, value in forward(node, change):
            frame.put(f"explicit {unknown}", node, f, value)

    # A reaction with laplace(...) has to wait for its neighbours.
    for parts in [(finish, begin)] if frame.terms.model.is_local else [(finish,), (begin,)]:
        with code.loop(frame.nodes, backwards=way == UP) as node:
            for part in parts:
                part(node)
    return squares, changes, moves


def write_chord_step(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """A whole step by M·xₖ₊₁ = explicit side + βh·N(xₖ), where the remainder N(x) is R(x) − R′(ū)·x.

    The residual of xₖ₊₁ is βh·(N(xₖ) − N(xₖ₊₁)), and it is held to Newton's tolerance. If it does not fall
    quickly, the routine returns 1 with the old values in place, and stays out of the next steps. So it does
    where there may be several roots, and the first pass shows that N is steep: Newton might reach another.
    """
    frame = Frame(code, terms)
    with code.when(frame.block.from_row(CHORD_PAUSE).integer(0) > 0):
        frame.block[CHORD_PAUSE] -= 1
        code.finish(1)
    _chord_start(frame, equations)
    last = {unknown: Variable(code.number(float("inf"))) for unknown in UNKNOWNS}
    weight = frame.settings["implicit_weight"]

    def give_up() -> None:
        with code.loop(frame.rows) as row:
            for unknown in UNKNOWNS:
                frame.arrays[unknown][row] = frame.arrays[f"previous {unknown}"][row]
        frame.block[CHORD_PAUSE], frame.work[HAS_REMAINDER] = code.number(_PAUSE_STEPS), code.number(0)
        code.finish(1)

    def iterate(way: int, is_first: bool = False) -> None:
        squares, changes, moves = _chord_pass(frame, equations, way, is_first)
        unsolved, slow = [], []
        for unknown, equation in zip(UNKNOWNS, equations, strict=True):
            residual = changes[unknown].value * weight * weight
            allowed = squares[unknown].value * frame.settings["relative_tolerance"]
            unsolved.append(~((residual <= allowed) & (allowed < float("inf"))))
            slow.append(unsolved[-1] & ~(residual < last[unknown].value * _SLOWEST_CHORD_RATE**2))
            if is_first and not equation.is_gap:
                slow[-1] |= unsolved[-1] & (residual * frame.settings["chord_guard"] > moves[unknown].value)
            last[unknown].value = residual
        with code.when(~(unsolved[0] | unsolved[1]).any()):
            for index, unknown in enumerate(UNKNOWNS):
                frame.block[SQUARES + index] = squares[unknown].value
            frame.work[HAS_REMAINDER] = code.number(1)
            code.finish(0)
        with code.when((slow[0] | slow[1]).any()):
            give_up()

    iterate(UP, is_first=True)
    with code.loop(_MOST_CHORD_PASSES // 2):
        iterate(DOWN)
        iterate(UP)
    give_up()
