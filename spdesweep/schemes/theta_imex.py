"""The θ-method for the diffusion alone, so that a step is one linear solve."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, diffusion, noise, reaction


def step(theta: float) -> Statement:
    return {NEW: U + (1 - theta) * diffusion(U) + theta * diffusion(NEW) + reaction(U) + noise(U)}


_FAMILY = Scheme("theta_imex", "θ-IMEX", step)
SCHEMES = [_FAMILY, _FAMILY.at(1, "semi_implicit_euler", "Semi-implicit Euler")]
