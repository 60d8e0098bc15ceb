"""Exponential Euler with a tamed reaction."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = flow(U + g(U)*dW) + h*phi1(R(U)/(1 + h*norm(R(U))))",)
SCHEMES = [Scheme("tamed_exponential", "Tamed exponential", STEP)]
