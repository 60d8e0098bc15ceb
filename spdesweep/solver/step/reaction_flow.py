"""The stage that solves X′ = R(X) at each node, by the embedded Runge–Kutta pair of Dormand and Prince.

Each lane chooses its own substeps, so a path does not depend on those beside it.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.model.cell import TOLERANCE, Failure
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import value_read_by
from spdesweep.solver.step.equations import HOLDS_GAP, for_both, unknowns_for
from spdesweep.solver.step.kernel_layout import FAILURE, KernelLayout
from spdesweep.solver.step.right_hand_side import note_squares, prepare, sums
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.symbolic.expressions import Expr, T, state, substitute, symbol

# J. Comput. Appl. Math. 6 (1980). The last row gives the new value.
_ROWS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
# A stiff reaction takes about h|R′|/3 substeps.
_MOST_SUBSTEPS = 100_000
_TIME = "trial time"

# By unknown and field.
Point = Mapping[tuple[str, int], Value]


def _combined(weights: Sequence[float], slopes: Sequence[Point], key: tuple[str, int]) -> Value:
    return reduce(add, (slope[key] * weight for weight, slope in zip(weights, slopes, strict=True) if weight))


class _Flow:
    """The flow of some unknowns at one node."""

    def __init__(self, layout: KernelLayout, right_sides: Mapping[str, list[Expr]], node: Value) -> None:
        self.layout = layout
        self.right_sides = right_sides
        self.node = node
        self.length = layout.setting("followed") * layout.setting("dt")
        self.end = (layout.setting("step") + layout.setting("own_time")) * layout.setting("dt")

    def _slopes(self, point: Point, left: Value) -> Point:
        self.layout.named |= {f"trial {f} {unknown}": value for (unknown, f), value in point.items()}
        self.layout.named[_TIME] = self.end - left
        return self.layout.each(self.right_sides, self.node)

    def _substep(self, old: Point, first: Point, left: Value, size: Value) -> tuple[Point, Point, Value]:
        """Return the new point, its slopes, and its squared error over what that may be."""
        slopes = [first]
        for row in _ROWS:
            new = {key: value + size * _combined(row, slopes, key) for key, value in old.items()}
            slopes.append(self._slopes(new, left - size * sum(row)))
        ratios = []
        for unknown in self.right_sides:
            keys = [key for key in old if key[0] == unknown]
            error = reduce(add, ((size * _combined(_ERROR, slopes, key)) ** 2 for key in keys))
            scale = reduce(add, (old[key] ** 2 + new[key] ** 2 for key in keys))
            ratios.append(error / (scale * TOLERANCE**2 + 1e-290))
        return new, slopes[-1], reduce(add, ratios)

    def of(self, start: Point) -> Point:
        layout = self.layout
        code = layout.code
        point = {key: Mutable(value) for key, value in start.items()}
        slopes = {key: Mutable(value) for key, value in self._slopes(start, self.length).items()}
        left = Mutable(self.length)
        size = Mutable(self.length)
        with code.section() as leave, code.loop(_MOST_SUBSTEPS):
            old, first = ({key: own.value for key, own in part.items()} for part in (point, slopes))
            # A value that has blown up, or has no slope, is left to fail the path.
            reach = reduce(add, (old[key] ** 2 + (first[key] * 0) for key in old))
            is_lost = (left.value > 0) & ~(reach < layout.setting("blow_up"))
            for key, own in point.items():
                own.value = old[key] = where(is_lost, old[key] * 1e300 + first[key] * 0, old[key])
            left.value = where(is_lost, 0, left.value)
            is_open = left.value > 0
            leave(~is_open.any())
            step = minimum(size.value, left.value)
            new, last, ratio = self._substep(old, first, left.value, step)
            is_taken = is_open & (ratio <= 1)
            for key in old:
                point[key].value = where(is_taken, new[key], old[key])
                slopes[key].value = where(is_taken, last[key], first[key])
            left.value = where(is_taken, left.value - step, left.value)
            leave(~(left.value > 0).any())
            growth = minimum(maximum(0.85 / (ratio + 1e-30).sqrt().sqrt().sqrt(), 0.1), 5)
            size.value = step * where(ratio.is_nan(), 0.1, growth)
        has_failed = (left.value > 0) & (layout.block[FAILURE] < 1)
        layout.block[FAILURE] = where(has_failed, float(Failure.NO_ROOT), layout.block[FAILURE])
        return {key: where(left.value > 0, start[key], own.value) for key, own in point.items()}


def write_reaction_flow(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Follow U alone, so that its partner has no say in its substeps. A gap is followed beside U again."""
    layout = KernelLayout(code, terms)
    squares = sums(code)
    prepare(layout, signature, second_holds)
    fields = range(layout.fields)
    trial = {state(f): symbol(f"trial {f} u") for f in fields} | {T: symbol(_TIME)}
    right_sides = for_both([substitute(own, trial) for own in terms.reaction], second_holds)
    of = value_read_by(signature.terms[0].expression)
    unknowns = unknowns_for(second_holds)
    with layout.table.each_node() as node:
        start = {(own, f): layout.get(signature.array(of, own), node, f) for own in unknowns for f in fields}
        for unknown in unknowns:
            together = unknowns if unknown == "z" and second_holds == HOLDS_GAP else [unknown]
            flow = _Flow(layout, {own: right_sides[own] for own in together}, node)
            end = flow.of({key: value for key, value in start.items() if key[0] in together})
            for f in fields:
                layout.put(unknown, node, f, end[unknown, f])
                squares[unknown].value += end[unknown, f] ** 2
    note_squares(layout, squares)
