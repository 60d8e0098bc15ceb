"""Steps that solve only with the matrix M of factors.py, and so divide nothing."""

from collections.abc import Iterator

from spdesweep.problem.terms import Terms
from spdesweep.solver.step.equations import GAP, Shape, at_value, chord_side, for_both, remainders, right_side
from spdesweep.solver.step.factors import DOWN, UP, factor_pattern
from spdesweep.solver.step.frame import CHORD_PAUSE, HAS_REMAINDER, UNKNOWNS, Frame, Named
from spdesweep.solver.step.sides import Values, note_squares, prepare, reads_neighbours, stored, sums
from spdesweep.solver.vector.lanes import Code, Value, Variable

# Past these, Newton is cheaper.
_MOST_CHORD_PASSES, _SLOWEST_CHORD_RATE = 8, 0.05
_PAUSE_STEPS = 50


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


def write_linear_stage(code: Code, terms: Terms, shape: Shape, second: str) -> None:
    """A whole stage with an explicit reaction."""
    frame, sides = Frame(code, terms), for_both(right_side(terms, shape), second)
    prepare(frame, shape, second)
    prefix = "explicit " if reads_neighbours(sides) else ""
    forward, back = (_Substitution(frame, UP, back, with_reaction=False) for back in (False, True))
    with code.loop(frame.nodes) as node:
        for unknown, f, value in forward(node, frame.each(sides, node)):
            frame.put(prefix + unknown, node, f, value)
    squares = sums(code)
    with code.loop(frame.nodes, backwards=True) as node:
        for unknown, f, value in back(node, stored(frame, prefix, node)):
            frame.put(unknown, node, f, value)
            squares[unknown].value += value * value
    note_squares(frame, squares)


def write_chord_start(code: Code, terms: Terms, shape: Shape, second: str) -> None:
    """The first half of the chord iteration's first solve. Returns 1 while that iteration pauses."""
    frame = Frame(code, terms)
    with code.when(frame.block.from_row(CHORD_PAUSE).integer(0) > 0):
        frame.block[CHORD_PAUSE] -= 1
        code.finish(1)
    prepare(frame, shape, second)
    old = for_both([at_value(e, shape, shape.own - 1) for e in remainders(terms)], second, "remainder ")
    with code.when(frame.work.from_row(HAS_REMAINDER).integer(0) < 1), code.loop(frame.nodes) as node:
        for (array, f), value in frame.each(old, node).items():
            frame.put(array, node, f, value)
    forward, sides = _Substitution(frame, UP, back=False), for_both(chord_side(terms, shape), second)
    with code.loop(frame.nodes) as node:
        for unknown, f, value in forward(node, frame.each(sides, node)):
            frame.put(f"explicit {unknown}", node, f, value)


def _chord_pass(frame: Frame, remainder: Named, way: int, is_first: bool) -> tuple[dict[str, Variable], ...]:
    """Finish one solve with M and, from its far end, begin the next.

    Returns Σx², Σ(change of N)² and, of the first pass, Σ(change of x)².
    """
    code, weight = frame.code, frame.setting("implicit_weight")
    back, forward = _Substitution(frame, way, back=True), _Substitution(frame, -way, back=False)
    squares, changes, moves = sums(code), sums(code), sums(code)

    def finish(node: Value) -> None:
        for unknown, f, x in back(node, stored(frame, "explicit ", node)):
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
        for (unknown, f), value in frame.each(remainder, node).items():
            change[unknown, f] = value - frame.get(f"remainder {unknown}", node, f)
            changes[unknown].value += change[unknown, f] * change[unknown, f]
            frame.put(f"remainder {unknown}", node, f, value)
        for unknown, f, value in forward(node, change):
            frame.put(f"explicit {unknown}", node, f, value)

    # A reaction with derivatives has to wait for its neighbours.
    for parts in [(finish, begin)] if frame.terms.model.is_local else [(finish,), (begin,)]:
        with code.loop(frame.nodes, backwards=way == UP) as node:
            for part in parts:
                part(node)
    return squares, changes, moves


def write_chord_passes(code: Code, terms: Terms, second: str) -> None:
    """The rest of a stage by M·xₖ₊₁ = right side + βh·N(xₖ), where the remainder N(x) is R(x) − R′(ū)·x.

    The residual of xₖ₊₁ is βh·(N(xₖ) − N(xₖ₊₁)), and it is held to Newton's tolerance. If it does not fall
    quickly, the routine returns 1 with the old values in place, and stays out of the next steps. So it does
    where there may be several roots, and the first pass shows that N is steep: Newton might reach another.
    """
    frame, remainder = Frame(code, terms), for_both(remainders(terms), second)
    last = {unknown: Variable(code.number(float("inf"))) for unknown in UNKNOWNS}
    weight = frame.setting("implicit_weight")

    def give_up() -> None:
        with code.loop(frame.rows) as row:
            for unknown in UNKNOWNS:
                frame.array(unknown)[row] = frame.array(f"previous {unknown}")[row]
        frame.block[CHORD_PAUSE], frame.work[HAS_REMAINDER] = code.number(_PAUSE_STEPS), code.number(0)
        code.finish(1)

    def iterate(way: int, is_first: bool = False) -> None:
        squares, changes, moves = _chord_pass(frame, remainder, way, is_first)
        unsolved, slow = [], []
        for unknown in UNKNOWNS:
            residual = changes[unknown].value * weight * weight
            allowed = squares[unknown].value * frame.setting("relative_tolerance")
            unsolved.append(~((residual <= allowed) & (allowed < float("inf"))))
            slow.append(unsolved[-1] & ~(residual < last[unknown].value * _SLOWEST_CHORD_RATE**2))
            if is_first and (unknown, second) != ("z", GAP):
                slow[-1] |= unsolved[-1] & (residual * frame.setting("chord_guard") > moves[unknown].value)
            last[unknown].value = residual
        with code.when(~(unsolved[0] | unsolved[1]).any()):
            note_squares(frame, squares)
            frame.work[HAS_REMAINDER] = code.number(1)
            code.finish(0)
        with code.when((slow[0] | slow[1]).any()):
            give_up()

    iterate(UP, is_first=True)
    with code.loop(_MOST_CHORD_PASSES // 2):
        iterate(DOWN)
        iterate(UP)
    give_up()
