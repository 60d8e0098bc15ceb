"""What the theory says of a system of SDEs itself, with no scheme."""

import math

from spdesweep.model.jacobian_bounds import jacobian_bounds_of
from spdesweep.model.problem import Problem
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import System
from spdesweep.space.grid import Grid
from spdesweep.theory.global_constants import global_constants
from spdesweep.theory.linear import semidiscrete_rate, with_sums_damped
from spdesweep.theory.linearisation import linearise


def _is_dissipative(system: System, sigma: float) -> bool:
    """Tell whether 2m + L < 0 for all states. Only the Euclidean norm has an L for multiplicative noise."""
    bounds = jacobian_bounds_of(system)
    noise = system.problem.noise
    if not system.operator.is_symmetric:
        return False
    margin = 1e-12 * abs(system.spectrum).max()
    if not sigma or noise.is_additive:
        return bool(bounds.drift_one_sided < -margin)
    lipschitz = sigma**2 * global_constants(system).g_slope ** 2 * noise.largest_variance(system.grid)
    return bool(2 * (bounds.one_sided - system.spectrum.min()) + lipschitz < -margin)


def verdict_of_equation(problem: Problem, grid: Grid, sigma: float) -> tuple[str, float]:
    """Return "contractive", "non_contractive" or nothing if the theory cannot tell, and any exact rate.

    A rate of zero may belong to a conserved sum in which the two states agree, so those are left out.
    """
    system = scaled_system(problem, grid, sigma)
    if system.problem.is_linear:
        rate = semidiscrete_rate(parts := linearise(system, sigma != 0).parts, sigma)
        if rate < 0:
            return "contractive", rate
        if rate > 0 or (
            rate == 0 and semidiscrete_rate(with_sums_damped(parts, 1 + system.operator.norm), sigma) == 0
        ):
            return "non_contractive", rate
    is_proved = not system.problem.is_restricted and _is_dissipative(system, sigma)
    return "contractive" if is_proved else "", math.nan
