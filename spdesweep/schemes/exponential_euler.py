"""Exponential Euler: the diffusion is solved exactly, with the reaction held at its old value."""

from spdesweep.schemes.stages import NEW, Scheme, Statement, U, boundary, exponential, noise, phi, reaction


def step(_: float) -> Statement:
    return {NEW: exponential(U + noise(U)) + phi(reaction(U) + boundary(U))}


SCHEMES = [Scheme("exponential_euler", "Exponential Euler", step)]
