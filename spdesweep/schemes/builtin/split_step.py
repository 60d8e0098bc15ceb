"""The split-step θ-method: the noise acts on a value that the implicit drift has already damped."""

from spdesweep.schemes.scheme import Scheme

STEP = ("V = U + theta*h*f(V)", "U_new = U + h*f(V) + g(V)*dW")
SCHEMES = [Scheme("split_step", "Split-step θ", STEP)]
