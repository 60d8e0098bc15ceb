"""Theorems 1 to 5 of Biščević and D'Ambrosio (arXiv:2507.16658), as printed. docs/method.md has their faults.

Arguments are numbers or arrays that broadcast: a = ‖A‖, and M₁, M₂, μ and L of the paper.
"""

from typing import Any, NamedTuple

Real = Any


class Bound(NamedTuple):
    factor: Real
    proof_holds: Real


def maruyama_alpha(theta: Real, dt: Real, a: Real, m: Real, lipschitz: Real) -> Bound:
    """Return ((1 + (1−θ)h(a+M))² + Lh) / (1 − θh(a+M))²: Theorem 2 with M₁, and Theorem 1 with M₂ and L = 0.

    >>> maruyama_alpha(theta=1, dt=1, a=2, m=1, lipschitz=1)
    Bound(factor=0.5, proof_holds=False)
    """
    implicit = theta * dt * (a + m)
    return Bound(((1 + (1 - theta) * dt * (a + m)) ** 2 + lipschitz * dt) / (1 - implicit) ** 2, implicit < 1)


def imex_alpha(theta: Real, dt: Real, a: Real, m: Real, lipschitz: Real) -> Bound:
    """Return ((1 + (1−θ)ha + hM₁)² + Lh) / (1 − θha)²: Theorem 4, and Theorem 3 with L = 0.

    >>> imex_alpha(theta=0.5, dt=0.5, a=2, m=1, lipschitz=0)
    Bound(factor=16.0, proof_holds=True)
    """
    implicit = theta * dt * a
    return Bound(
        ((1 + (1 - theta) * dt * a + dt * m) ** 2 + lipschitz * dt) / (1 - implicit) ** 2, implicit < 1
    )


def gamma(theta: Real, dt: Real, a: Real, m2: Real, mu: Real, lipschitz: Real) -> Bound:
    """Return (1 + (1−θ)²h²(a² + M₂ + 2aμ) + Lh + (1−θ)hμ*) / (1 − 2θhμ*), with μ* = a + μ: Theorem 5.

    >>> gamma(theta=1, dt=0.5, a=2, m2=1, mu=1, lipschitz=2)
    Bound(factor=-1.0, proof_holds=False)
    """
    explicit = (1 - theta) * dt
    implicit = 2 * theta * dt * (a + mu)
    top = 1 + explicit**2 * (a**2 + m2 + 2 * a * mu) + lipschitz * dt + explicit * (a + mu)
    return Bound(top / (1 - implicit), implicit < 1)


def alpha_star(a: Real, mu: Real, lipschitz: Real) -> Real:
    """Return 2μ* + L, which is negative where the paper calls the system of SDEs dissipative."""
    return 2 * (a + mu) + lipschitz
