"""A Lie splitting that keeps a state positive: a geometric Brownian motion at each node, then the diffusion.

Without a reaction it is the scheme of Bréhier, Cohen and Ulander (arXiv:2302.08858).
"""

from spdesweep.schemes.scheme import Scheme

STEP = ("G = g(U)/U", "U_new = flow(U*exp(h*R(U)/U + G*dW - h*Q*G^2/2))")
SCHEMES = [Scheme("positive_splitting", "Positive splitting", STEP)]
