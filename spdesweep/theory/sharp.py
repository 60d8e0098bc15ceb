"""Factors ρ with E‖Zₙ‖² ≤ const·ρⁿ, derived in docs/theory.md. Infinite where no bound applies."""

from typing import NamedTuple

import numpy as np

from spdesweep.schemes.phi import PHI_FUNCTIONS
from spdesweep.theory.paper import Real

_YOUNG_WEIGHTS = np.geomspace(1e-4, 10, 11)


class Constants(NamedTuple):
    lambda_min: Real
    norm_a: Real
    mu: Real
    m_sup: Real  # sup‖R′‖, which may be infinite
    lipschitz: Real
    symmetric: bool  # whether R′ is


class Drift(NamedTuple):
    """The secant slopes of the whole drift, in some norm, and L in that norm."""

    top: Real  # m, above the eigenvalues of their symmetric part
    bottom: Real  # below those
    skew: Real  # above the norm of their skew part
    size: Real  # K, above their norm
    lipschitz: Real


def drift_of(c: Constants) -> Drift:
    """Bound the whole drift's slopes in the Euclidean norm."""
    size = c.norm_a + c.m_sup
    return Drift(c.mu - c.lambda_min, -size, 0.0 if c.symmetric else c.m_sup, size, c.lipschitz)


@np.errstate(all="ignore")
def maruyama_factor(theta: Real, dt: Real, drift: Drift) -> Real:
    """Return the least of the maxima of φ(p, r) that apply.

    >>> float(maruyama_factor(1, 0.5, drift_of(Constants(3, 100, 1, np.inf, 2, True))))
    0.5
    """
    theta = np.asarray(theta, float)
    explicit = (1 - theta) * dt
    implicit = theta * dt
    m, bottom, skew, k, lipschitz = drift

    def phi(p: Real, excess: Real = 0.0) -> Real:
        """Evaluate φ at r = p² + excess."""
        top = (1 + explicit * p) ** 2 + explicit**2 * excess + dt * lipschitz
        return top / ((1 - implicit * p) ** 2 + implicit**2 * excess)

    least = np.fmin(((1 - theta) / theta) ** 2, np.maximum(phi(-k), phi(m, np.maximum(k**2 - m**2, 0))))
    least = np.fmin(least, np.where(skew == 0, phi(bottom), np.inf))
    for weight in _YOUNG_WEIGHTS if np.any(skew) else ():
        ends = [phi(p, weight * p**2 + (1 + 1 / weight) * skew**2) for p in (m, bottom)]
        least = np.fmin(least, np.maximum(*ends))
    factor = np.maximum(phi(m), least)
    return np.where((implicit * m < 1) & ~np.isnan(factor), factor, np.inf)


@np.errstate(all="ignore")
def joint_factor(theta: Real, dt: Real, nu: Real) -> Real:
    """Return θ-Maruyama's factor where drift and noise together contract at the rate ν.

    >>> float(joint_factor(1, 0.5, 2))
    0.5
    """
    b = 2 * np.asarray(theta, float) - 1
    return np.where((b > 0) & (nu > 0), 1 - dt * nu * b / (b + dt * nu * theta**2), np.inf)


@np.errstate(all="ignore")
def imex_factor(theta: Real, dt: Real, c: Constants) -> Real:
    """Return (c + hδ·sup‖R′‖)² + hLδ², where δ = ‖(I + θhA)⁻¹‖ and c is the norm of the step without R and g.

    >>> float(imex_factor(1, 0.5, Constants(2, 100, 1, 1, 0, True)))
    0.5625
    """
    delta = 1 / (1 + theta * dt * c.lambda_min)
    ends = [abs(1 - (1 - theta) * dt * end) / (1 + theta * dt * end) for end in (c.lambda_min, c.norm_a)]
    factor = (np.maximum(*ends) + dt * delta * c.m_sup) ** 2 + dt * c.lipschitz * delta**2
    return np.where(np.isnan(factor) | (delta <= 0), np.inf, factor)


@np.errstate(all="ignore")
def exponential_factor(dt: Real, c: Constants) -> Real:
    """Return (e + hφ·sup‖R′‖)² + hLe², where e and φ are the norms of the step's two functions of hA.

    >>> float(exponential_factor(0.5, Constants(0, 100, 1, 1, 2, True)))
    3.25
    """
    decay, phi = (PHI_FUNCTIONS[name](dt * c.lambda_min) for name in ("decay", "phi"))
    factor = (decay + dt * phi * c.m_sup) ** 2 + dt * c.lipschitz * decay**2
    return np.where(np.isnan(factor), np.inf, factor)
