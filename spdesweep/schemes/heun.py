"""The stochastic Heun method, as the mean of U and of two Euler steps, so that f(U) is needed once."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, V, drift, noise


def step(_: float) -> Statement:
    return {V: U + drift(U) + noise(U), NEW: 0.5 * (U + V + drift(V) + noise(V))}


SCHEMES = [Scheme("heun", "Heun", step, calculus="stratonovich")]
