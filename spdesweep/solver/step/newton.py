"""The fast path of an implicit step: Newton with the exact banded Jacobian, all lanes at once."""

from spdesweep.problem.terms import Terms
from spdesweep.solver.step.banded import Elimination, Entries
from spdesweep.solver.step.equations import Equation
from spdesweep.solver.step.frame import ALLOWED, RESIDUAL, SQUARES, SWEEPS, Frame
from spdesweep.solver.vector.lanes import Code, Memory, Value, Variable, where

TOLERANCE = 1e-10
# A residual cannot be computed more closely than this, relative to its terms.
ROUND_OFF = 2e-15
_MAX_SWEEPS = 40


def elimination_for(equation: Equation) -> Elimination:
    fields = len(equation.jacobian)
    return Elimination([[k * fields + g - f for g, k in row] for f, row in enumerate(equation.jacobian)])


def _frame(code: Code, terms: Terms, equation: Equation) -> Frame:
    """The fourth argument is 0 for U, and 1 for what z holds."""
    return Frame(code, terms, code.arguments[3], moves_state=not equation.is_gap)


class _Residual:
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

    def unsolved(self) -> Value:
        frame = self.frame
        allowed = self.solution.value * frame.setting("relative_tolerance")
        allowed += self.explicit.value * ROUND_OFF**2
        if not self.equation.is_gap:
            allowed += frame.setting("absolute_tolerance")
        frame.work[RESIDUAL], frame.work[ALLOWED] = self.residual.value, allowed
        frame.block[frame.side + SQUARES] = self.solution.value
        return ~((self.residual.value <= allowed) & (allowed < float("inf")))


def _eliminate(frame: Frame, equation: Equation, elimination: Elimination) -> Value:
    residual = _Residual(frame, equation)
    elimination.start(frame.array("factors"))
    with frame.code.loop(frame.nodes) as node:
        values, rows = residual.at(node, with_jacobian=True)
        elimination.forward(node, rows, values)
    return residual.unsolved()


def _update(frame: Frame, equation: Equation, elimination: Elimination, lanes: Value) -> None:
    elimination.start(frame.array("factors"))
    with frame.code.loop(frame.nodes, backwards=True) as node:
        for f, update in enumerate(elimination.backward(node)):
            x = frame.get(equation.unknown, node, f)
            frame.put(equation.unknown, node, f, where(lanes, x - update, x))


def write_solve(code: Code, terms: Terms, equation: Equation) -> None:
    """Returns 0 if every lane's residual is within tolerance, and 1 if not.

    A solved lane is left alone, so its numbers do not depend on its neighbours.
    """
    frame, elimination = _frame(code, terms, equation), elimination_for(equation)
    record = frame.block.from_row(frame.side + SWEEPS)
    sweeps_last_time = record.integer(0)
    count = Variable(code.number(0))

    def finish_unless(unsolved: Value) -> None:
        with code.when(~unsolved.any()):
            record[0] = count.value
            code.finish(0)

    with code.loop(_MAX_SWEEPS) as sweep:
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
            residual = _Residual(frame, equation)
            with code.loop(frame.nodes) as node:
                residual.at(node, with_jacobian=False)
            finish_unless(residual.unsolved())
    code.finish(1)


def write_sweep(code: Code, terms: Terms, equation: Equation) -> None:
    """One Newton iteration and nothing else: the unit in which the speed limit is stated."""
    frame, elimination = Frame(code, terms), elimination_for(equation)
    _eliminate(frame, equation, elimination)
    _update(frame, equation, elimination, code.number(0) < 1)


def write_linearise(code: Code, terms: Terms, equation: Equation) -> None:
    """For the slow path: write each row's band, then its residual, to the fifth argument."""
    frame, reach, out = (
        _frame(code, terms, equation),
        elimination_for(equation).reach,
        Memory(code.arguments[4]),
    )
    residual = _Residual(frame, equation)
    with code.loop(frame.nodes) as node:
        for f, (value, row) in enumerate(zip(*residual.at(node, with_jacobian=True), strict=True)):
            band = out.from_row((node * frame.fields + f) * (2 * reach + 2))
            for distance, entry in {**row, reach + 1: value}.items():
                band[reach + distance] = entry
    residual.unsolved()
