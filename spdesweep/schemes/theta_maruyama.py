"""The stochastic θ-method: the whole drift is shared between the old value and the new."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, drift, noise


def step(theta: float) -> Statement:
    return {NEW: U + (1 - theta) * drift(U) + theta * drift(NEW) + noise(U)}


_FAMILY = Scheme("theta_maruyama", "θ-Maruyama", step)
SCHEMES = [
    _FAMILY,
    _FAMILY.at(0, "euler_maruyama", "Euler–Maruyama"),
    _FAMILY.at(0.5, "crank_nicolson", "Crank–Nicolson"),
    _FAMILY.at(1, "backward_euler", "Backward Euler"),
]
