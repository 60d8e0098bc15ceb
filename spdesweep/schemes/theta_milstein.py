"""The stochastic θ-method with Milstein's term, which raises its strong order to 1."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, drift, milstein, noise


def step(theta: float) -> Statement:
    return {NEW: U + (1 - theta) * drift(U) + theta * drift(NEW) + noise(U) + milstein(U)}


SCHEMES = [Scheme("theta_milstein", "θ-Milstein", step)]
