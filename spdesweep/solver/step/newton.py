"""An implicit stage's equation and its Jacobian, and on an interval Newton's method, all lanes at once."""

from collections.abc import Callable
from typing import NamedTuple

from spdesweep.jit.lanes import Code, Memory, Mutable, Value, where
from spdesweep.model.cell import TOLERANCE, Cell
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import Stage
from spdesweep.solver.linear.banded import Elimination, Entries
from spdesweep.solver.step.equations import ImplicitStage
from spdesweep.solver.step.kernel_layout import ALLOWED, RESIDUAL, SQUARES, SWEEPS, KernelLayout

# A residual cannot be computed more closely than this, relative to its terms.
ROUND_OFF = 2e-15
MAX_SWEEPS = 40


def squared_tolerance(cell: Cell, stage: Stage) -> float:
    """Return the squared residual that a solve may leave, as a share of its squared solution."""
    return float(TOLERANCE**2 + (ROUND_OFF * (1 + abs(stage.operator) * cell.stiffness)) ** 2)


def elimination_for(equation: ImplicitStage) -> Elimination:
    return Elimination(_distances(equation))


def _distances(equation: ImplicitStage) -> list[list[int]]:
    fields = len(equation.jacobian)
    return [[k * fields + g - f for g, k in row] for f, row in enumerate(equation.jacobian)]


class JacobianFormat(NamedTuple):
    """How a Jacobian is written out: for each field, the slot of each distance. The residual comes last."""

    slots: list[dict[int, int]]
    width: int


def banded_format(equation: ImplicitStage) -> JacobianFormat:
    """Give a slot to every distance within the band, which elimination with pivoting may fill."""
    reach = elimination_for(equation).reach
    return JacobianFormat(
        [{distance: reach + distance for distance in row} for row in _distances(equation)], 2 * reach + 2
    )


def sparse_format(equation: ImplicitStage) -> JacobianFormat:
    """Give a slot only to the entries that are not always zero."""
    slots = [{distance: slot for slot, distance in enumerate(row)} for row in _distances(equation)]
    return JacobianFormat(slots, max(map(len, slots)) + 1)


def layout_for(code: Code, terms: Terms, equation: ImplicitStage) -> KernelLayout:
    """Lay out a routine whose fourth argument is 0 for U, and 1 for what z holds."""
    return KernelLayout(code, terms, code.arguments[3], moves_state=not equation.is_gap)


class Residual:
    """Evaluates the equation node by node, and sums up whether each lane satisfies it."""

    def __init__(self, layout: KernelLayout, equation: ImplicitStage) -> None:
        self.layout = layout
        self.equation = equation
        self.left_side = layout.with_maps_applied({"": equation.implicit})[""]
        self.residual, self.solution, self.explicit = (Mutable(layout.code.number(0)) for _ in range(3))

    def at(self, node: Value, with_jacobian: bool) -> tuple[list[Value], list[Entries]]:
        layout = self.layout
        equation = self.equation
        fields = self.layout.fields
        rows = equation.jacobian if with_jacobian else []
        values = iter(layout.evaluate([*self.left_side, *(e for row in rows for e in row.values())], node))
        residuals = []
        for f in range(fields):
            x = layout.get(equation.unknown, node, f)
            right = layout.get(f"explicit {equation.unknown}", node, f)
            residuals.append(next(values) - right)
            for total, term in ((self.residual, residuals[f]), (self.solution, x), (self.explicit, right)):
                total.value += term * term
        return residuals, [{k * fields + g - f: next(values) for g, k in row} for f, row in enumerate(rows)]

    def relative_tolerance(self) -> Value:
        allowed = self.solution.value * self.layout.setting("relative_tolerance")
        return allowed + self.explicit.value * ROUND_OFF**2

    def unsolved(self) -> Value:
        layout = self.layout
        allowed = self.relative_tolerance()
        if not self.equation.is_gap:
            allowed += layout.setting("absolute_tolerance")
        layout.work[RESIDUAL] = self.residual.value
        layout.work[ALLOWED] = allowed
        layout.block[layout.member + SQUARES] = self.solution.value
        return ~((self.residual.value <= allowed) & (allowed < float("inf")))


def _eliminate(layout: KernelLayout, equation: ImplicitStage, elimination: Elimination) -> Value:
    residual = Residual(layout, equation)
    elimination.start(layout.array("factors"))
    with layout.code.loop(layout.nodes) as node:
        values, rows = residual.at(node, with_jacobian=True)
        elimination.forward(node, rows, values)
    return residual.unsolved()


def _update(layout: KernelLayout, equation: ImplicitStage, elimination: Elimination, lanes: Value) -> None:
    elimination.start(layout.array("factors"))
    with layout.code.loop(layout.nodes, backwards=True) as node:
        for f, update in enumerate(elimination.backward(node)):
            # A choice between the new value and the old would become a masked store, which is slow on AMD.
            x = layout.get(equation.unknown, node, f)
            layout.put(equation.unknown, node, f, x - where(lanes, update, 0))


def write_newton(code: Code, terms: Terms, equation: ImplicitStage) -> None:
    """Write Newton's method, which returns 0 if every lane's residual is within tolerance, and 1 if not.

    A solved lane is left alone, so its numbers do not depend on its neighbours.
    """
    layout = layout_for(code, terms, equation)
    elimination = elimination_for(equation)
    record = layout.block.from_row(layout.member + SWEEPS)
    sweeps_last_time = record.integer(0)
    count = Mutable(code.number(0))

    def finish_unless(unsolved: Value) -> None:
        with code.when(~unsolved.any()):
            record[0] = count.value
            code.finish(0)

    with code.loop(MAX_SWEEPS) as sweep:
        # The first sweep is always made: the absolute tolerance would freeze a small state.
        unsolved = _eliminate(layout, equation, elimination) | (sweep < 1).spread()
        finish_unless(unsolved)
        # An iterate outside the domain of R never comes back.
        with code.when(~(unsolved & (layout.work[RESIDUAL] <= float("inf"))).any()):
            code.finish(1)
        _update(layout, equation, elimination, unsolved)
        count.value += 1
        layout.count("newton", unsolved)
        # The next sweep would find the residual too. A check alone is cheaper, if it is likely to pass.
        with code.when(sweeps_last_time <= sweep + 1):
            residual = Residual(layout, equation)
            with code.loop(layout.nodes) as node:
                residual.at(node, with_jacobian=False)
            finish_unless(residual.unsolved())
    code.finish(1)


def linearised(layout: KernelLayout, equation: ImplicitStage, band: JacobianFormat, out: Memory) -> Residual:
    residual = Residual(layout, equation)
    with layout.table.each_node() as node:
        for f, (value, row) in enumerate(zip(*residual.at(node, with_jacobian=True), strict=True)):
            written = out.from_row((node * layout.fields + f) * band.width)
            for distance, entry in row.items():
                written[band.slots[f][distance]] = entry
            written[band.width - 1] = value
    return residual


def write_linearise(
    code: Code, terms: Terms, equation: ImplicitStage, format_of: Callable[[ImplicitStage], JacobianFormat]
) -> None:
    """Write the Jacobian in its `JacobianFormat` to the fifth argument, for the damped Newton iteration."""
    linearised(
        layout_for(code, terms, equation), equation, format_of(equation), Memory(code.arguments[4])
    ).unsolved()
