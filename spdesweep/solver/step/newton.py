"""An implicit stage's equation and its Jacobian, and on an interval Newton's method, all lanes at once."""

from typing import NamedTuple

from spdesweep.problem.terms import Terms
from spdesweep.solver.step.banded import Elimination, Entries
from spdesweep.solver.step.equations import Equation
from spdesweep.solver.step.frame import ALLOWED, RESIDUAL, SQUARES, SWEEPS, Frame
from spdesweep.solver.vector.lanes import Code, Memory, Value, Variable, where

# A residual cannot be computed more closely than this, relative to its terms.
ROUND_OFF = 2e-15
MAX_SWEEPS = 40


def elimination_for(equation: Equation) -> Elimination:
    return Elimination(_distances(equation))


def _distances(equation: Equation) -> list[list[int]]:
    fields = len(equation.jacobian)
    return [[k * fields + g - f for g, k in row] for f, row in enumerate(equation.jacobian)]


class Band(NamedTuple):
    """How a Jacobian is written out: for each field, the slot of each distance. The residual comes last."""

    slots: list[dict[int, int]]
    width: int


def band_of(terms: Terms, equation: Equation) -> Band:
    if terms.model.is_rectangle:
        slots = [{distance: slot for slot, distance in enumerate(row)} for row in _distances(equation)]
        return Band(slots, max(map(len, slots)) + 1)
    reach = elimination_for(equation).reach
    return Band(
        [{distance: reach + distance for distance in row} for row in _distances(equation)], 2 * reach + 2
    )


def frame_for(code: Code, terms: Terms, equation: Equation) -> Frame:
    """The fourth argument is 0 for U, and 1 for what z holds."""
    return Frame(code, terms, code.arguments[3], moves_state=not equation.is_gap)


class Residual:
    """Evaluates the equation node by node, and sums up whether each lane satisfies it."""

    def __init__(self, frame: Frame, equation: Equation) -> None:
        self.frame, self.equation = frame, equation
        self.residual, self.solution, self.explicit = (Variable(frame.code.number(0)) for _ in range(3))

    def at(self, node: Value, with_jacobian: bool) -> tuple[list[Value], list[Entries]]:
        frame, equation, fields = self.frame, self.equation, self.frame.fields
        rows = equation.jacobian if with_jacobian else []
        values = iter(frame.evaluate([*equation.implicit, *(e for row in rows for e in row.values())], node))
        residuals = []
        for f in range(fields):
            x, right = (
                frame.get(equation.unknown, node, f),
                frame.get(f"explicit {equation.unknown}", node, f),
            )
            residuals.append(next(values) - right)
            for total, term in ((self.residual, residuals[f]), (self.solution, x), (self.explicit, right)):
                total.value += term * term
        return residuals, [{k * fields + g - f: next(values) for g, k in row} for f, row in enumerate(rows)]

    def relative_tolerance(self) -> Value:
        allowed = self.solution.value * self.frame.setting("relative_tolerance")
        return allowed + self.explicit.value * ROUND_OFF**2

    def unsolved(self) -> Value:
        frame, allowed = self.frame, self.relative_tolerance()
        if not self.equation.is_gap:
            allowed += frame.setting("absolute_tolerance")
        frame.work[RESIDUAL], frame.work[ALLOWED] = self.residual.value, allowed
        frame.block[frame.side + SQUARES] = self.solution.value
        return ~((self.residual.value <= allowed) & (allowed < float("inf")))


def _eliminate(frame: Frame, equation: Equation, elimination: Elimination) -> Value:
    residual = Residual(frame, equation)
    elimination.start(frame.array("factors"))
    with frame.code.loop(frame.nodes) as node:
        values, rows = residual.at(node, with_jacobian=True)
        elimination.forward(node, rows, values)
    return residual.unsolved()


def _update(frame: Frame, equation: Equation, elimination: Elimination, lanes: Value) -> None:
    elimination.start(frame.array("factors"))
    with frame.code.loop(frame.nodes, backwards=True) as node:
        for f, update in enumerate(elimination.backward(node)):
            # A choice between the new value and the old would become a masked store, which is slow on AMD.
            x = frame.get(equation.unknown, node, f)
            frame.put(equation.unknown, node, f, x - where(lanes, update, 0))


def write_solve(code: Code, terms: Terms, equation: Equation) -> None:
    """Returns 0 if every lane's residual is within tolerance, and 1 if not.

    A solved lane is left alone, so its numbers do not depend on its neighbours.
    """
    frame, elimination = frame_for(code, terms, equation), elimination_for(equation)
    record = frame.block.from_row(frame.side + SWEEPS)
    sweeps_last_time = record.integer(0)
    count = Variable(code.number(0))

    def finish_unless(unsolved: Value) -> None:
        with code.when(~unsolved.any()):
            record[0] = count.value
            code.finish(0)

    with code.loop(MAX_SWEEPS) as sweep:
        # The first sweep is always made: the absolute tolerance would freeze a small state.
        unsolved = _eliminate(frame, equation, elimination) | (sweep < 1).spread()
        finish_unless(unsolved)
        # An iterate outside the domain of R never comes back.
        with code.when(~(unsolved & (frame.work[RESIDUAL] <= float("inf"))).any()):
            code.finish(1)
        _update(frame, equation, elimination, unsolved)
        count.value += 1
        # The next sweep would find the residual too. A check alone is cheaper, if it is likely to pass.
        with code.when(sweeps_last_time <= sweep + 1):
            residual = Residual(frame, equation)
            with code.loop(frame.nodes) as node:
                residual.at(node, with_jacobian=False)
            finish_unless(residual.unsolved())
    code.finish(1)


def write_sweep(code: Code, terms: Terms, equation: Equation) -> None:
    """One Newton iteration and nothing else: the unit in which the speed limit is stated."""
    frame, elimination = Frame(code, terms), elimination_for(equation)
    _eliminate(frame, equation, elimination)
    _update(frame, equation, elimination, code.number(0) < 1)


def linearised(frame: Frame, equation: Equation, out: Memory) -> Residual:
    band, residual = band_of(frame.terms, equation), Residual(frame, equation)
    with frame.each_node() as node:
        for f, (value, row) in enumerate(zip(*residual.at(node, with_jacobian=True), strict=True)):
            written = out.from_row((node * frame.fields + f) * band.width)
            for distance, entry in row.items():
                written[band.slots[f][distance]] = entry
            written[band.width - 1] = value
    return residual


def write_linearise(code: Code, terms: Terms, equation: Equation) -> None:
    """For the slow path: write the `Band` to the fifth argument."""
    linearised(frame_for(code, terms, equation), equation, Memory(code.arguments[4])).unsolved()
