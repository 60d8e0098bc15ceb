"""The mean and covariance of a linear system of SDEs under its invariant measure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse.linalg import LinearOperator, gmres

from spdesweep.model.conserved import conserved_of
from spdesweep.model.semidiscrete import System
from spdesweep.symbolic.expressions import RAND, RANDN, nodes
from spdesweep.theory.linear import semidiscrete_rate
from spdesweep.theory.linearisation import MAX_UNKNOWNS, matrices_at


class Moments(NamedTuple):
    """In the system's order, field after field. NaN where the mean square does not settle."""

    mean: np.ndarray
    covariance: np.ndarray


def fixed_point(first: np.ndarray, fed_back: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
    """Solve C = first + fed_back(C), where `fed_back` is a linear map that holds a Lyapunov solve."""

    def balance(flat: np.ndarray) -> np.ndarray:
        return np.asarray(flat - fed_back(flat.reshape(first.shape)).ravel())

    operator = LinearOperator((first.size,) * 2, balance, dtype=float)
    flat, has_failed = gmres(operator, first.ravel(), rtol=1e-10, maxiter=20)
    return None if has_failed or (covariance := flat.reshape(first.shape)).trace() < 0 else covariance


@np.errstate(all="ignore")
def stationary_moments(system: System, sigma: float) -> Moments | None:
    """Solve JC + CJᵀ + σ²·Q⊙(g′Cg′ᵀ + g(m)g(m)ᵀ) = 0 with Jm + f(0) = 0, or return None if out of reach."""
    terms = system.terms
    nodes_ = system.grid.size
    fields = system.fields
    if not system.problem.is_linear or fields * nodes_ > MAX_UNKNOWNS:
        return None
    zero = np.zeros((fields, nodes_))
    size = fields * nodes_
    part = matrices_at(system, zero, sigma != 0)
    conserved = conserved_of(system, sigma != 0)
    source = np.ravel(system.evaluate(terms.reaction, zero)) + np.ravel(system.evaluate(terms.forcing, zero))
    averaging = np.full((nodes_, nodes_), 1 / nodes_)
    kept = np.kron(conserved.in_the_mean, averaging) + np.kron(
        conserved.at_each_node, np.eye(nodes_) - averaging
    )
    starts = [field.initial[0] for field in terms.model.fields]
    if kept.any() and {RAND, RANDN} & set(nodes(starts)):
        return None
    # A conserved sum keeps its first value, so it can be made to relax to that.
    pull = 1 + abs(part.reaction).max()
    start = np.ravel(system.evaluate(starts)) if kept.any() else zero.ravel()
    part = part._replace(reaction=part.reaction - pull * kept)
    drift = part.reaction - part.operator
    spread = np.tile(np.eye(size), len(terms.noise_coefficients))
    unsettled = Moments(np.full(size, np.nan), np.full((size, size), np.nan))
    if not semidiscrete_rate([part], sigma) < 0:
        return unsettled
    mean = np.linalg.solve(drift, -source - pull * kept @ start)
    g = np.ravel([system.evaluate(channel, mean.reshape(zero.shape)) for channel in terms.noise_coefficients])

    def excited(products: np.ndarray) -> np.ndarray:
        return np.asarray(
            solve_continuous_lyapunov(drift, -(sigma**2) * spread @ (part.covariance * products) @ spread.T)
        )

    covariance = excited(np.outer(g, g))
    if (
        abs(kept @ source).max() > 1e-9 * abs(source).max()
        or abs(kept @ covariance).max() > 1e-7 * abs(covariance).max()
    ):
        return unsettled
    if not part.noise.any():
        return Moments(mean, covariance)
    found = fixed_point(covariance, lambda c: excited(part.noise @ c @ part.noise.T))
    return None if found is None else Moments(mean, found)
