"""The BDF2–Maruyama method, which has order 2 in the drift and damps stiff modes."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = (4*U - U_old + 2*h*f(U_new) - g(U_old)*dW_old)/3 + g(U)*dW",)
SCHEMES = [Scheme("bdf2", "BDF2", STEP)]
