"""The schemes, as coefficients of one formula:

U⁺ + θh·AU⁺ − βh·R(U⁺) = U − (1−θ)h·AU + (1−β)h·R(U) + σ·g(U)⊙ΔW
"""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Scheme:
    title: str
    beta: Callable[[float], float]


SCHEMES = {
    "theta_maruyama": Scheme("θ-Maruyama", beta=lambda theta: theta),
    "theta_imex": Scheme("θ-IMEX", beta=lambda theta: 0.0),
}
