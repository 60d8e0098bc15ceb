"""The dense matrices of a problem linearised at its equilibrium."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from spdesweep.problem.expressions import symbols
from spdesweep.problem.semidiscrete import Row, System

MAX_UNKNOWNS = 256
# Lets through an equilibrium that was typed to five digits.
_EQUILIBRIUM_TOLERANCE = 1e-4


class Linearisation(NamedTuple):
    """dZ = (−operator + reaction)·Z dt + σ·(noise·Z)⊙dW, where E[dW dWᵀ] = covariance·dt."""

    operator: np.ndarray
    reaction: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray


class Linearised(NamedTuple):
    """One part for each group of coupled fields, or else the reason that there are none."""

    parts: list[Linearisation]
    obstacle: str = ""


def _dense(system: System, rows: list[Row], u: np.ndarray) -> np.ndarray:
    size, node = system.grid.size, np.arange(system.grid.size)
    matrix = np.zeros((len(rows) * size,) * 2)
    for f, row in enumerate(rows):
        for (g, shift), values in zip(row, system.evaluate(row.values(), u), strict=True):
            inside = node[(node + shift >= 0) & (node + shift < size)]
            matrix[f * size + inside, g * size + inside + shift] = values[inside]
    return matrix


def _covariance(system: System) -> np.ndarray:
    noise, grid, fields = system.problem.noise, system.grid, len(system.operators)
    if noise.covariance == "q_wiener":
        waves = np.exp(1j * np.pi * np.outer(system.x / grid.length, grid.wavenumbers()))
        root = (waves * noise.mode_amplitudes(grid)).real
        one_field = root @ root.T
    elif noise.covariance == "scalar":
        one_field = np.ones((grid.size, grid.size))
    else:
        one_field = np.eye(grid.size) * noise.largest_variance(grid)
    return np.kron(np.ones((fields, fields)) if noise.shared else np.eye(fields), one_field)


@np.errstate(all="ignore")
def _has_no_derivative(system: System, rows: list[Row], u: np.ndarray) -> bool:
    """Near a kink the slopes differ by as much however close one looks."""
    slopes = [slope for row in rows for slope in row.values()]
    if not slopes:
        return False
    centre = np.array(system.evaluate(slopes, u))
    directions = np.random.default_rng(0).normal(size=(8, *u.shape))
    directions = np.concatenate([directions, -directions, abs(directions), -abs(directions)])
    near, far = (
        np.fmax.reduce([abs(system.evaluate(slopes, u + reach * d) - centre) for d in directions])
        for reach in np.multiply.outer([1, 4], _EQUILIBRIUM_TOLERANCE * abs(u) + 1e-150)
    )
    return not np.isfinite(centre).all() or bool(
        ((near > 0.6 * far) & (near > 1e-9 * (abs(centre) + 1))).any()
    )


@lru_cache(maxsize=16)
def linearise(system: System, is_noisy: bool = True) -> Linearised:
    terms, size = system.terms, system.grid.size
    too_large = Linearised([], f"it is computed for up to {MAX_UNKNOWNS} coupled unknowns")
    if size > MAX_UNKNOWNS:
        return too_large
    u = np.array([system.on_nodes(field.equilibrium) for field in terms.model.fields])
    kicks = terms.g_jacobian if is_noisy else [{} for _ in u]
    for name, rows in (("R", terms.reaction_jacobian), ("g", kicks)):
        if _has_no_derivative(system, rows, u):
            return Linearised([], f"{name} has no derivative at the equilibrium")
    operator = block_diag(*(a.toarray() for a in system.operators))
    reaction, noise = _dense(system, terms.reaction_jacobian, u), _dense(system, kicks, u)
    if symbols((s for row in terms.reaction_jacobian + kicks for s in row.values()), "u"):
        drift = np.ravel(system.evaluate(terms.reaction, u)) + np.ravel(system.forcing) - operator @ u.ravel()
        allowed = _EQUILIBRIUM_TOLERANCE * abs(reaction) + 1e-12 * (abs(operator) + np.eye(len(operator)))
        if not (abs(drift) <= allowed @ (abs(u.ravel()) + 1e-8) + 1e-12).all():
            return Linearised([], 'the drift does not vanish at the fields\' "equilibrium"')
    coupled = (abs(reaction) + abs(noise)).reshape(len(u), size, len(u), size).any(axis=(1, 3))
    count, group = connected_components(coupled, directed=False)
    members = [np.repeat(group == index, size) for index in range(count)]
    if max(member.sum() for member in members) > MAX_UNKNOWNS:
        return too_large
    matrices = operator, reaction, noise, _covariance(system)
    return Linearised([Linearisation(*(m[np.ix_(member, member)] for m in matrices)) for member in members])
