"""When a follow-up may start from the states and gaps that a pilot run has brought to the long run.

A very small step needs thousands of steps to show what a resolving one shows in a hundred. The pilot is one
such run for a whole system of SDEs. It gives no verdict: the cell must then pass tests with its own step.
"""

import math
from dataclasses import replace
from functools import lru_cache

from spdesweep.model.cell import FEW_PATHS, Cell
from spdesweep.model.forcing import changes_with_time
from spdesweep.model.problem import Problem
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.consistency import inconsistency
from spdesweep.schemes.method import Method
from spdesweep.schemes.plain_step import growth_factor

# Stiff modes lose a third of their square in each step, and the error is a tenth of backward Euler's.
_PILOT_THETA = 0.55
# The pilot's step, in units of the problem's fastest time.
_PILOT_STEP = 0.05
_LEAST_GAIN = 2
# From this hλ on a mode is fast: the cell's own step has to be seen to damp it.
FAST_MODES_FROM = 0.04


def pilot_step(cell: Cell) -> float:
    return float(f"{_PILOT_STEP / cell.scales.fastest_rate:.2g}")


def pilot_of(cell: Cell) -> Cell:
    """Return the pilot's cell, which is the same for all schemes, θ and Δt."""
    own = {"scheme": SCHEMES["theta_maruyama"], "theta": _PILOT_THETA, "dt": pilot_step(cell)}
    plain = {"steps": 1, "samples": 2, "paths": FEW_PATHS, "observables": (), "field_statistics": False}
    return replace(cell, **own, **plain)  # type: ignore[arg-type]


def doubt_of_slow_rates(cell: Cell) -> float:
    """Bound how far the pilot's and the cell's steps can together move the rate of a mode that is not fast.

    A θ-step h moves that of an oscillation of frequency ω by |2θ − 1|·hω².
    """
    return ((2 * _PILOT_THETA - 1) * pilot_step(cell) + cell.dt) * cell.scales.fastest_rate**2


@lru_cache(maxsize=1024)
def _follows_slow_modes(method: Method) -> bool:
    is_damping = growth_factor(method, FAST_MODES_FROM) < math.exp(-FAST_MODES_FROM / 2)
    return is_damping and not (method.is_two_step or inconsistency(method))


@lru_cache(maxsize=256)
def _has_one_fastest_time(problem: Problem) -> bool:
    """Tell whether diffusion alone acts faster than the fastest rate, so that no wave oscillates unseen."""
    model = problem.model
    has_plain_modes = model.has_uniform_diffusion and not (model.is_coupled or model.has_mixed_ends)
    is_rough = problem.is_restricted or problem.has_jumps or problem.noise.is_transport
    return model.is_local and has_plain_modes and not (is_rough or changes_with_time(problem))


def may_start_warm(cell: Cell) -> bool:
    """Tell whether the cell and the pilot both follow the system of SDEs closely, but for its fast modes."""
    return (
        _LEAST_GAIN * cell.dt <= pilot_step(cell)
        and _has_one_fastest_time(cell.problem)
        and _follows_slow_modes(cell.method)
        and not cell.stepped.has_nonlinear_step
    )
