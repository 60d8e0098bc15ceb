"""The split-step θ-method: the noise acts on a value that the implicit drift has already damped."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, V, drift, noise

# From here up, (V − U)/θ gives h·f(V) for nothing, and magnifies the solver's error little.
_DIVIDES_SAFELY = 0.25


def step(theta: float) -> Statement:
    change = (1 / theta) * (V - U) if theta >= _DIVIDES_SAFELY else drift(V)
    return {V: U + theta * drift(V), NEW: U + change + noise(V)}


SCHEMES = [Scheme("split_step", "Split-step θ", step)]
