"""The chord iteration, which is Newton's method with a frozen Jacobian: when it ends, and when it gives way.

Its caller makes the passes, with banded factors or with transforms, and reports each residual here.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

from spdesweep.jit.lanes import Mutable, Value
from spdesweep.model.cell import Cell
from spdesweep.model.jacobian_bounds import jacobian_bounds_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes.method import Stage
from spdesweep.solver.step.kernel_layout import CHORD_PAUSE, KernelLayout

# With transforms, Newton is cheaper past this many passes.
_MOST_TRANSFORM_PASSES = 14
# After a failure, this many solves go straight to Newton's method.
_PAUSE = 50

# With no bound on R′, the chord iteration goes on only if its first residual is under half of its first move.
_CHORD_GUARD = 4.0


class ChordIteration:
    """Ends the routine with 0 once every lane is solved, and leaves the iteration when a lane is too slow.

    Residuals and moves are sums of squares, by the name of their unknown.
    """

    def __init__(
        self,
        layout: KernelLayout,
        unknowns: Sequence[str],
        slowest_rate: float,
        leave: Callable[[Value], None],
    ) -> None:
        self.layout = layout
        self.slowest_rate = slowest_rate
        self.leave = leave
        self.last = {unknown: Mutable(layout.code.number(math.inf)) for unknown in unknowns}

    def finish_if_solved(self, unsolved: Mapping[str, Value], accept: Callable[[], object] = object) -> None:
        with self.layout.code.when(~reduce(Value.__or__, unsolved.values()).any()):
            accept()
            self.layout.code.finish(0)

    def leave_if_slow(
        self, unsolved: Mapping[str, Value], residuals: Mapping[str, Value], first_moves: Mapping[str, Value]
    ) -> None:
        """Leave if a residual falls too slowly, or is large beside the first move.

        The second shows a steep reaction. Where there may be several roots, Newton might then reach another.
        """
        slow = []
        for unknown, residual in residuals.items():
            is_slow = ~(residual < self.last[unknown].value * self.slowest_rate**2)
            if unknown in first_moves:
                is_slow |= residual * self.layout.setting("chord_guard") > first_moves[unknown]
            slow.append(unsolved[unknown] & is_slow)
            self.last[unknown].value = residual
        self.leave(reduce(Value.__or__, slow).any())
        self.layout.count("chord", reduce(Value.__or__, unsolved.values()))


@contextmanager
def chord_iteration(
    layout: KernelLayout, unknowns: Sequence[str], slowest_rate: float
) -> Iterator[ChordIteration]:
    """Run the block as a chord iteration.

    The code after it runs only on failure, with the old values back.
    """
    code = layout.code
    with code.section() as leave:
        yield ChordIteration(layout, unknowns, slowest_rate, leave)
    with code.loop(layout.rows) as row:
        for unknown in unknowns:
            layout.array(unknown)[row] = layout.array(f"previous {unknown}")[row]
    layout.block[CHORD_PAUSE] = code.number(_PAUSE)


def chord_settings(cell: Cell, stage: Stage) -> dict[str, float]:
    """Return the settings of a stage's chord iteration, which must not choose among several roots."""
    slopes = jacobian_bounds_of(system_of(cell.scaled, cell.grid))
    one_sided = slopes.drift_one_sided
    if stage.operator != stage.reaction:
        is_damping = not cell.problem.model.is_coupled and cell.spectrum.min() >= 0
        has_help = stage.operator >= 0 and stage.reaction > 0 and is_damping
        one_sided = slopes.one_sided if has_help else math.inf
    one_sided = -math.inf if cell.stepped.model.is_linear else one_sided
    has_one_root = not abs(stage.reaction) * cell.dt * one_sided >= 1
    # The last remainder also serves the next step's explicit reaction.
    explicit = (abs(weight) / cell.dt for term, weight in stage.weighted(cell.dt) if term.kind == "reaction")
    weight = max([abs(stage.reaction), *explicit])
    return {
        "chord_bound": math.inf
        if cell.stepped.is_restricted
        else (weight * cell.dt * slopes.of_remainder) ** 2,
        "chord_guard": 0 if has_one_root else _CHORD_GUARD,
        "chord_passes": _MOST_TRANSFORM_PASSES * (has_one_root or one_sided == math.inf),
    }
