"""Jentzen and Kloeden's scheme for additive noise, which draws the stochastic convolution exactly."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = flow(U) + h*phi1(R(U)) + convolution(g(U))",)
SCHEMES = [Scheme("accelerated_exponential", "Accelerated exponential", STEP)]
