"""Strang's splitting: the noise, and then the reaction's exact flow between two halves of the diffusion's."""

from spdesweep.schemes.scheme import Scheme

STEP = ("U_new = flow(reaction_flow(flow(U + g(U)*dW, 1/2)), 1/2)",)
SCHEMES = [Scheme("strang_splitting", "Strang splitting", STEP)]
