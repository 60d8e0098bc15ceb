"""The stochastic θ-method with Milstein's term, which raises its strong order to 1."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = U + h*((1 - theta)*f(U) + theta*f(U_new)) + g(U)*dW + dg(U, g(U))*(dW^2 - h*Q)/2",)
SCHEMES = [Scheme("theta_milstein", "θ-Milstein", STEP)]
