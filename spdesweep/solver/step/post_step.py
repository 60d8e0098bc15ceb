"""What comes after every step."""

from collections.abc import Sequence
from functools import reduce

from spdesweep.jit.elementary import binary_exponent, nearest_whole, power_of_two
from spdesweep.jit.lanes import Code, Mutable, Value, maximum, minimum, where
from spdesweep.model.cell import Failure
from spdesweep.model.problem import Problem
from spdesweep.model.terms import Terms
from spdesweep.solver.step.equations import UNKNOWNS
from spdesweep.solver.step.kernel_layout import (
    APART,
    EXPONENT,
    FAILURE,
    GAP_SQUARES,
    HAS_REMAINDER,
    SQUARES,
    KernelLayout,
)

_NEGLIGIBLE = 1e-100
# ‖U − Y‖² as a share of ‖U‖², and by itself. Below the first, U − Y would lose digits or underflow.
_GAP_BELOW = (1e-6, 1e-100)
IS_APART = (1e-4, 1e-95)
_PARTNER_ABOVE = (1e-2, 1e-90)


def _mark_failures(layout: KernelLayout, failed: Value, is_restricted: bool) -> None:
    """Mark failed lanes. A growing path meets the limit before it overflows, so NaN means a left domain."""
    code = layout.code
    state = layout.block[SQUARES]
    second_holds = layout.block[SQUARES + 1]
    kind = code.number(Failure.BLEW_UP)
    if is_restricted:
        is_nan = ~((state <= float("inf")) & (second_holds <= float("inf")))
        kind = where(is_nan, Failure.LEFT_DOMAIN, kind)
    layout.block[FAILURE] = where(failed & (layout.block[FAILURE] < 1), kind, layout.block[FAILURE])


def _switch_representation(layout: KernelLayout, gap: Value, levels: Sequence[str]) -> None:
    """Let z hold Y where the gap is large, and the gap where it is small. Lanes switch in company."""
    code = layout.code
    state = layout.block[SQUARES]
    was_apart = layout.block[APART] > 0

    def exceeds(share: float, least: float) -> Value:
        return (gap > state * share) & (gap > least)

    needs_gap = was_apart & ~exceeds(*_GAP_BELOW)
    needs_partner = ~was_apart & exceeds(*_PARTNER_ABOVE)
    with code.when((needs_gap | needs_partner).any()):
        apart = exceeds(*IS_APART)
        for level in levels:
            with code.loop(layout.rows) as row:
                u, z = layout.array(level + "u")[row], layout.array(level + "z")[row]
                layout.array(level + "z")[row] = where(apart ^ was_apart, u - layout.scale * z, z)
        layout.block[APART], layout.work[HAS_REMAINDER] = where(apart, 1, 0), code.number(0)
        layout.block[GAP_SQUARES] = where(apart, gap, layout.block[GAP_SQUARES])
        layout.block[EXPONENT] = where(apart, 0, layout.block[EXPONENT])


def clip_negative_round_off(
    layout: KernelLayout, unknown: str, size: Value, offset: Value | None = None
) -> None:
    """Lift the values that lie below zero by under `round_off` of `size`.

    A transform spreads round-off of both signs. Ahead of a front, the negative would grow and blow up.
    In the lanes with a positive `offset`, z is a gap, and the value is u·offset − z.
    """
    for f in range(layout.fields):
        share = layout.setting(f"density {f}")
        with layout.code.when((share > 0).any()), layout.code.loop(layout.nodes) as node:
            x = layout.get(unknown, node, f)
            lack = minimum(x, 0)
            if offset is not None:
                lack = where(offset > 0, maximum(x - maximum(layout.get("u", node, f), 0) * offset, 0), lack)
            layout.put(unknown, node, f, x - where(abs(lack) < share * size, lack, 0))


def _squared_distance(layout: KernelLayout) -> Value:
    """Sum the squared gap in two halves, as each addition has to wait for the last."""
    code = layout.code
    half = layout.rows >> 1
    low, high = Mutable(code.number(0)), Mutable(code.number(0))

    def add(total: Mutable, row: Value) -> None:
        difference = layout.array("u")[row] - layout.array("z")[row]
        total.value += difference * difference

    with code.loop(half) as row:
        add(low, row)
        add(high, row + half)
    with code.when((layout.rows & 1) > 0):
        add(high, layout.rows - 1)
    return low.value + high.value


def write_post_step(code: Code, terms: Terms, problem: Problem, is_two_step: bool, is_positive: bool) -> None:
    """Measure the gap, and keep z near 1 by exact powers of two. Returns 1 if a pair has failed."""
    layout = KernelLayout(code, terms)
    levels = ("", "old ")[: 1 + is_two_step]
    if is_positive or not problem.is_linear:
        densities = (layout.setting(f"density {f}") for f in range(layout.fields))
        with code.when((reduce(maximum, densities) > 0).any()):
            clip_negative_round_off(layout, "u", layout.block[SQUARES].sqrt())
            if not problem.is_linear:
                offset = (1 - layout.block[APART]) / layout.scale
                clip_negative_round_off(layout, "z", layout.block[SQUARES + 1].sqrt(), offset)
    state = layout.block[SQUARES]
    limit = layout.setting("blow_up")
    was_apart = layout.block[APART] > 0
    layout.block[GAP_SQUARES] = layout.block[SQUARES + 1]
    with code.when(was_apart.any()):
        layout.block[GAP_SQUARES] = where(was_apart, _squared_distance(layout), layout.block[GAP_SQUARES])
    true_gap = layout.block[GAP_SQUARES] * layout.scale * layout.scale
    failed = ~((state < limit) & (true_gap < limit))
    with code.when(failed.any()):
        _mark_failures(layout, failed, problem.is_restricted)
    if not problem.is_linear:
        _switch_representation(layout, true_gap, levels)
    gap = layout.block[GAP_SQUARES]
    has_drifted = (((gap < 2.0**-40) & (gap > 0)) | (gap > 2.0**40)) & (layout.block[APART] < 1)
    with code.when(has_drifted.any()):
        shift = where(has_drifted, nearest_whole(binary_exponent(gap) * 0.5), 0)
        factor = power_of_two(-shift)
        layout.block[EXPONENT] += shift
        layout.work[HAS_REMAINDER] = code.number(0)
        layout.block[GAP_SQUARES] = gap * factor * factor
        with code.loop(layout.rows) as row:
            for level in levels:
                layout.array(level + "z")[row] *= factor
    # A state that decays for ever would reach the subnormal numbers, which are slow.
    for index, name in enumerate(UNKNOWNS):
        squares = layout.block[SQUARES + index]
        has_vanished = (squares < _NEGLIGIBLE**2) & (squares > 0)
        if index:
            has_vanished &= was_apart & (layout.block[APART] > 0)
        with code.when(has_vanished.any()):
            layout.work[HAS_REMAINDER] = code.number(0)
            with code.loop(layout.rows) as row:
                layout.array(name)[row] = where(has_vanished, 0, layout.array(name)[row])
    with code.when((layout.block[FAILURE] > 0).any()):
        code.finish(1)
