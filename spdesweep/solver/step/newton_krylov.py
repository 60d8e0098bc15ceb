"""An implicit stage by transforms: a chord iteration while that is quick, and else Newton–Krylov."""

from collections.abc import Callable

from spdesweep.jit.lanes import Code, Memory, Mutable, Value, maximum, where
from spdesweep.model.cell import TOLERANCE
from spdesweep.model.problem import restrictions
from spdesweep.model.terms import Terms
from spdesweep.solver.step.chord import chord_iteration
from spdesweep.solver.step.equations import ImplicitStage
from spdesweep.solver.step.kernel_layout import (
    ALLOWED,
    CHORD_PAUSE,
    FAILURE,
    MISFIT,
    RESIDUAL,
    SHIFT,
    SQUARES,
    TARGET,
    KernelLayout,
)
from spdesweep.solver.step.newton import MAX_SWEEPS, Residual, layout_for, linearised, sparse_format
from spdesweep.solver.step.post_step import clip_negative_round_off

# Past this, Newton is cheaper.
_SLOWEST_CHORD_RATE = 0.25
# The share of the residual that a linear solve may leave, at the most and at the least.
_LOOSEST_FORCING = 0.03
_FORCING = 1e-4
# A solve that would end within this factor of the squared tolerance goes all the way.
_LAST_SOLVE = 100.0
_INFINITY = float("inf")


def _subtract(
    layout: KernelLayout, equation: ImplicitStage, update: Callable[[Value], Value], lanes: Value
) -> Value:
    """Subtract the update in these lanes, and return its sum of squares."""
    x = layout.array(equation.unknown)
    squares = Mutable(layout.code.number(0))
    with layout.code.loop(layout.rows) as row:
        change = where(lanes, update(row), 0)
        squares.value += change * change
        x[row] -= change
    if restrictions(layout.terms.model.reactions) and not equation.is_gap:
        # An iterate is only as exact as its linear solve, and must not leave the domain for that.
        clip_negative_round_off(layout, equation.unknown, squares.value.sqrt() * (_FORCING / TOLERANCE))
    return squares.value


def _chord(layout: KernelLayout, equation: ImplicitStage, single_precision: bool) -> None:
    """Run the chord iteration with transforms as its linear solves.

    A pass gains only a few digits, so it may solve in single precision. The residual is always exact.
    """
    code = layout.code
    name = equation.unknown
    squares = layout.block[layout.member + SQUARES]
    own = code.single() if single_precision else code
    unit = where(squares > 0, squares.sqrt(), 1)
    given, update = (Memory(layout.array(array).address.within(own)) for array in ("residual", "update"))
    routine, program = map(layout.whole_setting, ("chord_transform", "chord_program"))
    moved = Mutable(code.number(0))
    most = layout.whole_setting("chord_passes")
    with chord_iteration(layout, [name], _SLOWEST_CHORD_RATE) as chord, code.loop(most) as turn:
        residual = Residual(layout, equation)
        inverse = 1 / unit
        with layout.table.each_node() as node:
            for f, value in enumerate(residual.at(node, with_jacobian=False)[0]):
                given[node * layout.fields + f] = (value * inverse).within(own)
        size = residual.residual.value
        unsolved = residual.unsolved() | (size > residual.relative_tolerance()) | (turn < 1).spread()
        chord.finish_if_solved({name: unsolved})
        first_move = where(turn.equals(1).spread(), moved.value, _INFINITY)
        chord.leave_if_slow({name: unsolved}, {name: size}, {} if equation.is_gap else {name: first_move})
        code.call(routine, program, given.address, update.address, layout.whole_setting("scratch"))
        moved.value = _subtract(layout, equation, lambda row: update[row].within(code) * unit, unsolved)


def _fixed_point(layout: KernelLayout, equation: ImplicitStage) -> None:
    """Iterate (I + θhA)·xₖ₊₁ = right side + βh·R(xₖ), whose residual needs no product with a dense A."""
    code = layout.code
    name = equation.unknown
    given = layout.array("residual")
    routine, program, scratch = map(layout.whole_setting, ("chord_transform", "chord_program", "scratch"))
    with (
        chord_iteration(layout, [name], _SLOWEST_CHORD_RATE) as chord,
        code.loop(layout.whole_setting("chord_passes")) as turn,
    ):
        reaction = layout.with_maps_applied({name: equation.reaction})
        change, squares = Mutable(code.number(0)), Mutable(code.number(0))
        with layout.table.each_node() as node:
            for (_, f), value in layout.each(reaction, node).items():
                row = node * layout.fields + f
                value = value + layout.get(f"explicit {name}", node, f)
                change.value += (value - given[row]) ** 2
                squares.value += layout.get(name, node, f) ** 2
                given[row] = value
        with code.when(turn > 0):
            layout.block[layout.member + SQUARES] = squares.value
            allowed = squares.value * layout.setting("relative_tolerance")
            unsolved = {name: ~((change.value <= allowed) & (allowed < _INFINITY))}
            chord.finish_if_solved(unsolved)
            chord.leave_if_slow(unsolved, {name: change.value}, {})
        code.call(routine, program, given.address, layout.array(name).address, scratch)


def _forcing(terms: Terms, size: Value, before: Value) -> Value:
    """Solve no more exactly than Newton's last gain deserves (Eisenstat and Walker's second choice)."""
    if restrictions(terms.model.reactions):
        return size.code.number(_FORCING)
    return where(size < before * _LOOSEST_FORCING, maximum(size / before, _FORCING), _LOOSEST_FORCING)


def write_newton_krylov(code: Code, terms: Terms, equation: ImplicitStage, single_precision: bool) -> None:
    """Write Newton–Krylov, which returns 0 if every lane's residual is within tolerance, and 1 if not."""
    layout = layout_for(code, terms, equation)
    layout.block[CHORD_PAUSE] = maximum(layout.block[CHORD_PAUSE] - 1, 0)
    with code.when(~(layout.block[CHORD_PAUSE] > 0).any()):
        if terms.model.space.has_maps:
            _fixed_point(layout, equation)
        else:
            _chord(layout, equation, single_precision)
    is_stuck = Mutable(layout.block[FAILURE])
    layout.work[SHIFT] = code.number(0)
    before = Mutable(code.number(0))
    with code.loop(MAX_SWEEPS) as sweep:
        residual = linearised(layout, equation, sparse_format(equation), layout.array("factors"))
        # The first sweep is always made: the absolute tolerance would freeze a small state.
        unsolved = residual.unsolved() | (sweep < 1).spread()
        size = layout.work[RESIDUAL]
        with code.when(~unsolved.any()):
            code.finish(0)
        lanes = unsolved & (size < _INFINITY) & (is_stuck.value < 1)
        with code.when(~lanes.any()):
            code.finish(1)
        layout.count("newton", lanes)
        final = maximum(residual.relative_tolerance() * 0.25, size * 1e-24)
        target = size * _forcing(terms, size, before.value) ** 2
        target = where(target < layout.work[ALLOWED] * _LAST_SOLVE, final, target)
        before.value = size
        layout.work[TARGET] = where(lanes, target, _INFINITY)
        code.call(layout.whole_setting(("gap_" if equation.is_gap else "") + "krylov"), *code.arguments[:4])
        has_stalled = lanes & ~(layout.work[MISFIT] <= maximum(size * 0.25, layout.work[ALLOWED]))
        is_stuck.value = where(has_stalled, 1, is_stuck.value)
        _subtract(layout, equation, layout.array("update").__getitem__, lanes & ~has_stalled)
    code.finish(1)
