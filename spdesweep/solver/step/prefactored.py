"""Steps that solve only with the matrix M of factors.py, and so divide nothing."""

from collections.abc import Callable, Iterator, Mapping

from spdesweep.problem.expressions import ARITHMETIC, nodes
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
        for unknown in dict.fromkeys(unknown for unknown, _ in given):
            history = self.history[unknown]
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


class _ChordPass:
    """Finishes one solve with M and, from its far end, begins the next.

    It sums up x², the squared change of N, and the squared change of x.
    """

    def __init__(self, frame: Frame, remainder: Named, way: int, is_first: bool, is_bounded: bool) -> None:
        self.frame, self.remainder, self.way = frame, remainder, way
        self.is_first, self.sums_moves = is_first, is_first or is_bounded
        self.back, self.forward = _Substitution(frame, way, back=True), _Substitution(frame, -way, back=False)
        self.squares, self.changes, self.moves = (sums(frame.code) for _ in range(3))

    def finish(self, node: Value, unknown: str) -> None:
        frame = self.frame
        for _, f, solved in self.back(node, stored(frame, "explicit ", node, [unknown])):
            old = frame.get(unknown, node, f)
            if self.is_first:
                frame.put(f"previous {unknown}", node, f, old)
            move = solved - old if self.is_first else frame.setting("implicit_weight") * solved
            frame.put(unknown, node, f, x := solved if self.is_first else old + move)
            self.squares[unknown].value += x * x
            if self.sums_moves:
                self.moves[unknown].value += move * move

    def begin(self, node: Value, unknown: str) -> None:
        frame, change = self.frame, {}
        for (_, f), value in frame.each({unknown: self.remainder[unknown]}, node).items():
            change[unknown, f] = value - frame.get(f"remainder {unknown}", node, f)
            self.changes[unknown].value += change[unknown, f] ** 2
            frame.put(f"remainder {unknown}", node, f, value)
        for _, f, value in self.forward(node, change):
            frame.put(f"explicit {unknown}", node, f, value)

    def sweep(self, *parts: Callable[[Value, str], None]) -> None:
        # Both unknowns at once would need more registers than there are.
        for unknown in UNKNOWNS:
            with self.frame.code.loop(self.frame.nodes, backwards=self.way == UP) as node:
                for part in parts:
                    part(node, unknown)


def write_chord_passes(code: Code, terms: Terms, second: str) -> None:
    """The rest of a stage by M·xₖ₊₁ = right side + βh·N(xₖ), where the remainder N(x) is R(x) − R′(ū)·x.

    The residual of xₖ₊₁ is βh·(N(xₖ) − N(xₖ₊₁)), and it is held to Newton's tolerance. If it does not fall
    quickly, the routine returns 1 with the old values in place, and stays out of the next steps. So it does
    where there may be several roots, and the first pass shows that N is steep: Newton might reach another.
    Where N is dear and its slope is bounded, a small enough move shows a small residual without it.
    """
    frame, remainder = Frame(code, terms), for_both(remainders(terms), second)
    last = {unknown: Variable(code.number(float("inf"))) for unknown in UNKNOWNS}
    weight = frame.setting("implicit_weight")
    is_dear = any(node.args and node.op not in ARITHMETIC for node in nodes(remainder["u"]))
    is_bounded = is_dear and second != GAP and terms.model.is_local

    def allowed(made: _ChordPass, unknown: str) -> Value:
        return made.squares[unknown].value * frame.setting("relative_tolerance")

    def finish_if(made: _ChordPass, residuals: Mapping[str, Value]) -> dict[str, Value]:
        """Returns the lanes that are not solved."""
        unsolved = {
            unknown: ~((residual <= allowed(made, unknown)) & (allowed(made, unknown) < float("inf")))
            for unknown, residual in residuals.items()
        }
        with code.when(~(unsolved["u"] | unsolved["z"]).any()):
            note_squares(frame, made.squares)
            frame.work[HAS_REMAINDER] = code.number(1)
            code.finish(0)
        return unsolved

    def give_up() -> None:
        with code.loop(frame.rows) as row:
            for unknown in UNKNOWNS:
                frame.array(unknown)[row] = frame.array(f"previous {unknown}")[row]
        frame.block[CHORD_PAUSE], frame.work[HAS_REMAINDER] = code.number(_PAUSE_STEPS), code.number(0)
        code.finish(1)

    def iterate(way: int, is_first: bool = False) -> None:
        made = _ChordPass(frame, remainder, way, is_first, is_bounded)
        if terms.model.is_local and (is_first or not is_bounded):
            made.sweep(made.finish, made.begin)
        else:
            # A reaction with derivatives has to wait for its neighbours.
            made.sweep(made.finish)
            if is_bounded:
                finish_if(
                    made, {u: move.value * frame.setting("chord_bound") for u, move in made.moves.items()}
                )
            made.sweep(made.begin)
        residuals = {unknown: change.value * weight * weight for unknown, change in made.changes.items()}
        slow = []
        for unknown, is_unsolved in finish_if(made, residuals).items():
            residual = residuals[unknown]
            is_slow = ~(residual < last[unknown].value * _SLOWEST_CHORD_RATE**2)
            if is_first and (unknown, second) != ("z", GAP):
                is_slow |= residual * frame.setting("chord_guard") > made.moves[unknown].value
            slow.append(is_unsolved & is_slow)
            last[unknown].value = residual
        with code.when((slow[0] | slow[1]).any()):
            give_up()

    iterate(UP, is_first=True)
    with code.loop(_MOST_CHORD_PASSES // 2):
        iterate(DOWN)
        iterate(UP)
    give_up()
