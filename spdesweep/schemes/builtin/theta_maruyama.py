"""The stochastic θ-method: the whole drift is shared between the old value and the new."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = U + h*((1 - theta)*f(U) + theta*f(U_new)) + g(U)*dW",)
_FAMILY = Scheme("theta_maruyama", "θ-Maruyama", STEP)
SCHEMES = [
    _FAMILY,
    _FAMILY.at(0, "euler_maruyama", "Euler–Maruyama"),
    _FAMILY.at(0.5, "crank_nicolson", "Crank–Nicolson"),
    _FAMILY.at(1, "backward_euler", "Backward Euler"),
]
