"""θ-IMEX with a tamed reaction, which cannot move the state by more than 1 in a step."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, diffusion, noise, tamed_reaction


def step(theta: float) -> Statement:
    return {NEW: U + (1 - theta) * diffusion(U) + theta * diffusion(NEW) + tamed_reaction(U) + noise(U)}


SCHEMES = [Scheme("tamed_imex", "Tamed θ-IMEX", step)]
