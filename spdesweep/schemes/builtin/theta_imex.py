"""The θ-method for the diffusion alone, so that a step is one linear solve."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = U + h*((1 - theta)*diffusion(U) + theta*diffusion(U_new) + R(U)) + g(U)*dW",)
_FAMILY = Scheme("theta_imex", "θ-IMEX", STEP)
SCHEMES = [_FAMILY, _FAMILY.at(1, "semi_implicit_euler", "Semi-implicit Euler")]
