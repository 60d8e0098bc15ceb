"""What comes after every step."""

from functools import reduce

from spdesweep.problem.cell import Failure
from spdesweep.problem.model import Problem
from spdesweep.problem.terms import Terms
from spdesweep.solver.step.frame import APART, EXPONENT, FAILURE, GAP, HAS_REMAINDER, SQUARES, UNKNOWNS, Frame
from spdesweep.solver.vector.elementary import binary_exponent, nearest_whole, power_of_two
from spdesweep.solver.vector.lanes import Code, Value, Variable, maximum, minimum, where

_NEGLIGIBLE = 1e-100
# ‖U − Y‖² as a share of ‖U‖², and by itself. Below the first, U − Y would lose digits or underflow.
_MUST_CLOSE, IS_APART, _MUST_PART = (1e-6, 1e-100), (1e-4, 1e-95), (1e-2, 1e-90)


def _mark_failures(frame: Frame, failed: Value, is_restricted: bool) -> None:
    """A path that grows meets the limit before it overflows, so a NaN means that it has left a domain."""
    code, state, second = frame.code, frame.block[SQUARES], frame.block[SQUARES + 1]
    kind = code.number(Failure.BLEW_UP)
    if is_restricted:
        is_nan = ~((state <= float("inf")) & (second <= float("inf")))
        kind = where(is_nan, Failure.LEFT_DOMAIN, kind)
    frame.block[FAILURE] = where(failed & (frame.block[FAILURE] < 1), kind, frame.block[FAILURE])


def _part_or_close(frame: Frame, gap: Value) -> None:
    """Let z hold Y where the gap is large, and the gap where it is small. Lanes switch in company."""
    code, state, was_apart = frame.code, frame.block[SQUARES], frame.block[APART] > 0

    def exceeds(share: float, least: float) -> Value:
        return (gap > state * share) & (gap > least)

    must_close, must_part = was_apart & ~exceeds(*_MUST_CLOSE), ~was_apart & exceeds(*_MUST_PART)
    with code.when((must_close | must_part).any()):
        apart = exceeds(*IS_APART)
        with code.loop(frame.rows) as row:
            u, z = frame.array("u")[row], frame.array("z")[row]
            frame.array("z")[row] = where(apart ^ was_apart, u - frame.scale * z, z)
        frame.block[APART], frame.work[HAS_REMAINDER] = where(apart, 1, 0), code.number(0)
        frame.block[GAP] = where(apart, gap, frame.block[GAP])
        frame.block[EXPONENT] = where(apart, 0, frame.block[EXPONENT])


def keep_densities(frame: Frame, unknown: str, size: Value, offset: Value | None = None) -> None:
    """Lift the values that lie below zero by under `round_off` of `size`.

    A transform spreads round-off of both signs. Ahead of a front, the negative would grow and blow up.
    In the lanes with a positive `offset`, z is a gap, and the value is u·offset − z.
    """
    for f in range(frame.fields):
        share = frame.setting(f"density {f}")
        with frame.code.when((share > 0).any()), frame.code.loop(frame.nodes) as node:
            x = frame.get(unknown, node, f)
            lack = minimum(x, 0)
            if offset is not None:
                lack = where(offset > 0, maximum(x - maximum(frame.get("u", node, f), 0) * offset, 0), lack)
            frame.put(unknown, node, f, x - where(abs(lack) < share * size, lack, 0))


def _squared_distance(frame: Frame) -> Value:
    """In two sums, as each addition has to wait for the last."""
    code, half = frame.code, frame.rows >> 1
    low, high = Variable(code.number(0)), Variable(code.number(0))

    def add(total: Variable, row: Value) -> None:
        difference = frame.array("u")[row] - frame.array("z")[row]
        total.value += difference * difference

    with code.loop(half) as row:
        add(low, row)
        add(high, row + half)
    with code.when((frame.rows & 1) > 0):
        add(high, frame.rows - 1)
    return low.value + high.value


def write_settle(code: Code, terms: Terms, problem: Problem) -> None:
    """Measure the gap, and keep z near 1 by exact powers of two. Returns 1 if a pair has failed."""
    frame = Frame(code, terms)
    if not problem.is_linear:
        with code.when(
            (reduce(maximum, (frame.setting(f"density {f}") for f in range(frame.fields))) > 0).any()
        ):
            keep_densities(frame, "u", frame.block[SQUARES].sqrt())
            keep_densities(
                frame, "z", frame.block[SQUARES + 1].sqrt(), (1 - frame.block[APART]) / frame.scale
            )
    state, limit, was_apart = frame.block[SQUARES], frame.setting("blow_up"), frame.block[APART] > 0
    frame.block[GAP] = frame.block[SQUARES + 1]
    with code.when(was_apart.any()):
        frame.block[GAP] = where(was_apart, _squared_distance(frame), frame.block[GAP])
    true_gap = frame.block[GAP] * frame.scale * frame.scale
    failed = ~((state < limit) & (true_gap < limit))
    with code.when(failed.any()):
        _mark_failures(frame, failed, problem.is_restricted)
    if not problem.is_linear:
        _part_or_close(frame, true_gap)
    gap = frame.block[GAP]
    has_drifted = (((gap < 2.0**-40) & (gap > 0)) | (gap > 2.0**40)) & (frame.block[APART] < 1)
    with code.when(has_drifted.any()):
        shift = where(has_drifted, nearest_whole(binary_exponent(gap) * 0.5), 0)
        factor = power_of_two(-shift)
        frame.block[EXPONENT] += shift
        frame.work[HAS_REMAINDER] = code.number(0)
        frame.block[GAP] = gap * factor * factor
        with code.loop(frame.rows) as row:
            frame.array("z")[row] *= factor
    # A state that decays for ever would reach the subnormal numbers, which are slow.
    for index, name in enumerate(UNKNOWNS):
        squares = frame.block[SQUARES + index]
        has_vanished = (squares < _NEGLIGIBLE**2) & (squares > 0)
        if index:
            has_vanished &= was_apart & (frame.block[APART] > 0)
        with code.when(has_vanished.any()):
            frame.work[HAS_REMAINDER] = code.number(0)
            with code.loop(frame.rows) as row:
                frame.array(name)[row] = where(has_vanished, 0, frame.array(name)[row])
    with code.when((frame.block[FAILURE] > 0).any()):
        code.finish(1)
