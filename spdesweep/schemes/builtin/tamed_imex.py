"""θ-IMEX with a tamed reaction, which cannot move the state by more than 1 in a step."""

from spdesweep.schemes.scheme import Scheme

STEP = (
    "T = R(U)/(1 + h*norm(R(U)))",
    "U_new = U + h*((1 - theta)*diffusion(U) + theta*diffusion(U_new) + T) + g(U)*dW",
)
SCHEMES = [Scheme("tamed_imex", "Tamed θ-IMEX", STEP)]
