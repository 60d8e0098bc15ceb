"""Exponential Euler with a tamed reaction."""

from spdesweep.schemes.stages import (
    NEW,
    Scheme,
    Statement,
    U,
    boundary,
    exponential,
    noise,
    phi,
    tamed_reaction,
)


def step(_: float) -> Statement:
    return {NEW: exponential(U + noise(U)) + phi(tamed_reaction(U) + boundary(U))}


SCHEMES = [Scheme("tamed_exponential", "Tamed exponential", step)]
