"""Exponential Euler: the diffusion is solved exactly, with the reaction held at its old value."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = flow(U + g(U)*dW) + h*phi1(R(U))",)
SCHEMES = [Scheme("exponential_euler", "Exponential Euler", STEP)]
