"""Steps that solve only with the matrix M of factors.py, and so divide nothing."""

import math
from collections.abc import Callable, Iterator, Mapping

from spdesweep.jit.lanes import Code, Mutable, Value
from spdesweep.model.terms import Terms
from spdesweep.solver.linear.factors import DOWN, UP, factor_pattern
from spdesweep.solver.step.chord import chord_iteration
from spdesweep.solver.step.equations import (
    HOLDS_GAP,
    UNKNOWNS,
    chord_right_side,
    for_both,
    remainders,
    right_side,
)
from spdesweep.solver.step.kernel_layout import CHORD_PAUSE, HAS_REMAINDER, KernelLayout, Named
from spdesweep.solver.step.right_hand_side import (
    ValuesByField,
    note_squares,
    prepare,
    reads_neighbours,
    stored,
    sums,
)
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.solver.step.terms import at_value
from spdesweep.symbolic.expressions import ARITHMETIC, nodes

# Past these, Newton is cheaper.
_MOST_CHORD_PASSES = 8
_SLOWEST_CHORD_RATE = 0.05


class _Substitution:
    """One triangular solve, a node at a time, with the factors of the elimination that runs `way`."""

    def __init__(self, layout: KernelLayout, direction: int, back: bool, with_reaction: bool = True) -> None:
        self.layout = layout
        self.direction = direction
        self.back = back
        self.reads_from = direction if back else -direction
        self.pattern = factor_pattern(layout.terms, direction, with_reaction)
        reach = max(distance * self.reads_from for row in self.pattern for distance in row)
        self.history = {name: [Mutable(layout.code.number(0)) for _ in range(reach)] for name in UNKNOWNS}

    def __call__(self, node: Value, given: ValuesByField) -> Iterator[tuple[str, int, Value]]:
        for unknown in dict.fromkeys(unknown for unknown, _ in given):
            history = self.history[unknown]
            past = [entry.value for entry in history]
            for f in range(self.layout.fields)[:: -self.reads_from]:
                value = given[unknown, f]
                if self.back:
                    value = value * self.layout.table.coefficient(node, "factor", self.direction, f, 0)
                for steps in range(len(history), 0, -1):
                    if self.reads_from * steps in self.pattern[f]:
                        factor = self.layout.table.coefficient(
                            node, "factor", self.direction, f, self.reads_from * steps
                        )
                        value = value - factor * past[steps - 1]
                past.insert(0, value)
                yield unknown, f, value
            for entry, newer in zip(history, past, strict=False):
                entry.value = newer


def write_linear_stage(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Write a whole stage with an explicit reaction."""
    layout = KernelLayout(code, terms)
    right_sides = for_both(right_side(terms, signature), second_holds)
    prepare(layout, signature, second_holds)
    prefix = "explicit " if reads_neighbours(right_sides) else ""
    forward, back = (_Substitution(layout, UP, back, with_reaction=False) for back in (False, True))
    with code.loop(layout.nodes) as node:
        for unknown, f, value in forward(node, layout.each(right_sides, node)):
            layout.put(prefix + unknown, node, f, value)
    squares = sums(code)
    with code.loop(layout.nodes, backwards=True) as node:
        for unknown, f, value in back(node, stored(layout, prefix, node, list(right_sides))):
            layout.put(unknown, node, f, value)
            squares[unknown].value += value * value
    note_squares(layout, squares)


def write_chord_start(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Write the first half of the chord iteration's first solve. It returns 1 while that iteration pauses."""
    layout = KernelLayout(code, terms)
    with code.when(layout.block.from_row(CHORD_PAUSE).integer(0) > 0):
        layout.block[CHORD_PAUSE] -= 1
        code.finish(1)
    prepare(layout, signature, second_holds)
    old = for_both(
        [at_value(e, signature, signature.own - 1) for e in remainders(terms)], second_holds, "remainder "
    )
    with code.when(layout.work.from_row(HAS_REMAINDER).integer(0) < 1), code.loop(layout.nodes) as node:
        for (array, f), value in layout.each(old, node).items():
            layout.put(array, node, f, value)
    forward = _Substitution(layout, UP, back=False)
    right_sides = for_both(chord_right_side(terms, signature), second_holds)
    with code.loop(layout.nodes) as node:
        for unknown, f, value in forward(node, layout.each(right_sides, node)):
            layout.put(f"explicit {unknown}", node, f, value)


class _ChordPass:
    """Finishes one solve with M and, from its far end, begins the next.

    It sums up x², the squared change of N, and the squared change of x.
    """

    def __init__(
        self, layout: KernelLayout, remainder: Named, direction: int, is_first: bool, is_bounded: bool
    ) -> None:
        self.layout = layout
        self.remainder = remainder
        self.direction = direction
        self.is_first = is_first
        self.sums_moves = is_first or is_bounded
        self.back = _Substitution(layout, direction, back=True)
        self.forward = _Substitution(layout, -direction, back=False)
        self.squares, self.changes, self.moves = (sums(layout.code) for _ in range(3))

    def finish(self, node: Value, unknown: str) -> None:
        layout = self.layout
        for _, f, solved in self.back(node, stored(layout, "explicit ", node, [unknown])):
            old = layout.get(unknown, node, f)
            if self.is_first:
                layout.put(f"previous {unknown}", node, f, old)
            move = solved - old if self.is_first else layout.setting("implicit_weight") * solved
            layout.put(unknown, node, f, x := solved if self.is_first else old + move)
            self.squares[unknown].value += x * x
            if self.sums_moves:
                self.moves[unknown].value += move * move

    def begin(self, node: Value, unknown: str) -> None:
        layout = self.layout
        change = {}
        for (_, f), value in layout.each({unknown: self.remainder[unknown]}, node).items():
            change[unknown, f] = value - layout.get(f"remainder {unknown}", node, f)
            self.changes[unknown].value += change[unknown, f] ** 2
            layout.put(f"remainder {unknown}", node, f, value)
        for _, f, value in self.forward(node, change):
            layout.put(f"explicit {unknown}", node, f, value)

    def sweep(self, *parts: Callable[[Value, str], None]) -> None:
        # Both unknowns at once would need more registers than there are.
        for unknown in self.remainder:
            with self.layout.code.loop(self.layout.nodes, backwards=self.direction == UP) as node:
                for part in parts:
                    part(node, unknown)


def write_chord_passes(code: Code, terms: Terms, second_holds: str) -> None:
    """Finish a stage by M·xₖ₊₁ = right side + βh·N(xₖ), where the remainder N(x) is R(x) − R′(ū)·x.

    The residual of xₖ₊₁ is βh·(N(xₖ) − N(xₖ₊₁)), and it is held to Newton's tolerance. Where N is costly and
    its slope is bounded, a small enough move shows a small residual without it. The routine returns 1 if the
    stage is left to Newton's method.
    """
    layout = KernelLayout(code, terms)
    remainder = for_both(remainders(terms), second_holds)
    weight = layout.setting("implicit_weight")
    is_costly = any(node.args and node.op not in ARITHMETIC for node in nodes(remainder["u"]))
    is_bounded = is_costly and second_holds != HOLDS_GAP and terms.model.is_local
    unknowns = list(remainder)
    states = ["u"] if second_holds == HOLDS_GAP else unknowns

    def finish_if_solved(made: _ChordPass, residuals: Mapping[str, Value]) -> dict[str, Value]:
        def accept() -> None:
            note_squares(layout, made.squares)
            layout.work[HAS_REMAINDER] = code.number(1)

        allowed = {name: made.squares[name].value * layout.setting("relative_tolerance") for name in unknowns}
        unsolved = {name: ~((residuals[name] <= most) & (most < math.inf)) for name, most in allowed.items()}
        chord.finish_if_solved(unsolved, accept)
        return unsolved

    def iterate(direction: int, is_first: bool = False) -> None:
        made = _ChordPass(layout, remainder, direction, is_first, is_bounded)
        if terms.model.is_local and (is_first or not is_bounded):
            made.sweep(made.finish, made.begin)
        else:
            # A reaction with derivatives has to wait for its neighbours.
            made.sweep(made.finish)
            if is_bounded:
                bound = layout.setting("chord_bound")
                finish_if_solved(made, {unknown: move.value * bound for unknown, move in made.moves.items()})
            made.sweep(made.begin)
        residuals = {unknown: made.changes[unknown].value * weight * weight for unknown in unknowns}
        first_moves = {unknown: made.moves[unknown].value for unknown in states if is_first}
        chord.leave_if_slow(finish_if_solved(made, residuals), residuals, first_moves)

    with chord_iteration(layout, unknowns, _SLOWEST_CHORD_RATE) as chord:
        iterate(UP, is_first=True)
        with code.loop(_MOST_CHORD_PASSES // 2):
            iterate(DOWN)
            iterate(UP)
    layout.work[HAS_REMAINDER] = code.number(0)
    code.finish(1)
