"""What comes before Newton's iteration, and what comes after every step."""

from collections.abc import Sequence

from spdesweep.problem.semidiscrete import Terms
from spdesweep.solver.elementary import binary_exponent, nearest_whole, power_of_two
from spdesweep.solver.equations import Equation
from spdesweep.solver.frame import EXPONENT, HAS_REMAINDER, SQUARES, Frame
from spdesweep.solver.lanes import Code, where

_NEGLIGIBLE = 1e-100


def write_explicit_side(code: Code, terms: Terms, equations: Sequence[Equation]) -> None:
    """Prepare Newton's right sides, and keep the old values for the slow path to start from."""
    frame = Frame(code, terms)
    for sides, _ in frame.by_theta({eq.unknown: eq.explicit for eq in equations}, beta=1):
        with code.loop(frame.nodes) as node:
            for (unknown, f), value in frame.each(sides, node).items():
                frame.put(f"previous {unknown}", node, f, frame.get(unknown, node, f))
                frame.put(f"explicit {unknown}", node, f, value)


def write_rescale(code: Code, terms: Terms) -> None:
    """Keep z near 1 by exact powers of two. Returns 1 if a path has blown up."""
    frame = Frame(code, terms)
    state, gap, limit = frame.block[SQUARES], frame.block[SQUARES + 1], frame.settings["blow_up"]
    with code.when((~((state < limit) & (gap * frame.scale * frame.scale < limit))).any()):
        code.finish(1)
    has_drifted = ((gap < 2.0**-40) & (gap > 0)) | (gap > 2.0**40)
    with code.when(has_drifted.any()):
        shift = where(has_drifted, nearest_whole(binary_exponent(gap) * 0.5), 0)
        factor = power_of_two(-shift)
        frame.block[EXPONENT] += shift
        frame.work[HAS_REMAINDER] = code.number(0)
        frame.block[SQUARES + 1] = gap * factor * factor
        with code.loop(frame.rows) as row:
            frame.arrays["z"][row] *= factor
    # A state that decays for ever would reach the subnormal numbers, which are slow.
    has_vanished = (state < _NEGLIGIBLE**2) & (state > 0)
    with code.when(has_vanished.any()):
        frame.work[HAS_REMAINDER] = code.number(0)
        with code.loop(frame.rows) as row:
            frame.arrays["u"][row] = where(has_vanished, 0, frame.arrays["u"][row])
