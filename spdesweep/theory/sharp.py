"""Factors ρ with E‖Zₙ‖² ≤ const·ρⁿ, derived in docs/method.md. Infinite where no bound applies."""

from typing import NamedTuple

import numpy as np

from spdesweep.theory.paper import Real


class Constants(NamedTuple):
    lambda_min: Real
    norm_a: Real
    mu: Real
    m_sup: Real  # sup‖R′‖, which may be infinite
    lipschitz: Real
    symmetric: bool  # whether R′ is


@np.errstate(all="ignore")
def maruyama_factor(theta: Real, dt: Real, c: Constants) -> Real:
    """The least of the three maxima of φ(p, r) that apply.

    >>> float(maruyama_factor(1, 0.5, Constants(3, 100, 1, np.inf, 2, True)))
    0.5
    """
    theta = np.asarray(theta, float)
    explicit, implicit = (1 - theta) * dt, theta * dt
    m, k = c.mu - c.lambda_min, c.norm_a + c.m_sup

    def phi(p: Real, excess: Real = 0.0) -> Real:
        """At r = p² + excess."""
        top = (1 + explicit * p) ** 2 + explicit**2 * excess + dt * c.lipschitz
        return top / ((1 - implicit * p) ** 2 + implicit**2 * excess)

    with_k = phi(-k) if c.symmetric else np.maximum(phi(-k), phi(m, k**2 - m**2))
    factor = np.maximum(phi(m), np.fmin(((1 - theta) / theta) ** 2, with_k))
    return np.where((implicit * m < 1) & ~np.isnan(factor), factor, np.inf)


@np.errstate(all="ignore")
def imex_factor(theta: Real, dt: Real, c: Constants) -> Real:
    """(c + hδ·sup‖R′‖)² + hLδ², where δ = ‖(I + θhA)⁻¹‖ and c is the norm of the step without R and g.

    >>> float(imex_factor(1, 0.5, Constants(2, 100, 1, 1, 0, True)))
    0.5625
    """
    delta = 1 / (1 + theta * dt * c.lambda_min)
    ends = [abs(1 - (1 - theta) * dt * end) / (1 + theta * dt * end) for end in (c.lambda_min, c.norm_a)]
    factor = (np.maximum(*ends) + dt * delta * c.m_sup) ** 2 + dt * c.lipschitz * delta**2
    return np.where(np.isnan(factor), np.inf, factor)
