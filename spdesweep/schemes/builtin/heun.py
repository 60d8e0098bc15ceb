"""The stochastic Heun method, as the mean of U and of two Euler steps, so that f(U) is needed once."""

from spdesweep.schemes.scheme import Scheme

STEP = ("V = U + h*f(U) + g(U)*dW", "U_new = (U + V + h*f(V) + g(V)*dW)/2")
SCHEMES = [Scheme("heun", "Heun", STEP, calculus="stratonovich")]
