"""The dense matrices of a problem linearised at its equilibrium."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from spdesweep.problem.expressions import Expr, symbols
from spdesweep.problem.model import jumps
from spdesweep.problem.semidiscrete import System
from spdesweep.problem.terms import Row, entries, jacobian

MAX_UNKNOWNS = 256
# Lets through an equilibrium that was typed to five digits.
_EQUILIBRIUM_TOLERANCE = 1e-4


class Linearisation(NamedTuple):
    """dZ = (−operator + reaction)·Z dt + σ·Σ (noise·Z)⊙dW, where E[dW dWᵀ] = covariance·dt.

    The sum is over the channels, whose rows follow one another in `noise` and `covariance`.
    """

    operator: np.ndarray
    reaction: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    # The slope of g′g.
    milstein: np.ndarray | None = None
    # Advection can leave the eigenvalues at the mercy of round-off.
    is_advective: bool = False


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
    processes = np.ones((fields, fields)) if noise.shared else np.eye(fields)
    if noise.is_coloured:
        root = noise.waves(grid).at(system.order)
        return np.kron(processes, root @ root.T)
    rows, variance = system.increment_rows, noise.variances(grid)[0]
    return np.block([[np.kron(processes, np.equal.outer(a, b) * variance) for b in rows] for a in rows])


@np.errstate(all="ignore")
def _has_no_derivative(system: System, sources: list[Expr], u: np.ndarray) -> bool:
    """Near a kink the slopes differ by as much however close one looks."""
    for jump in jumps(sources):
        a, b = system.evaluate(jump.args[:2], u)
        if (abs(a - b) <= _EQUILIBRIUM_TOLERANCE * (abs(a) + abs(b))).any():
            return True
    if not (slopes := entries(jacobian(sources))):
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


def _obstacle(
    system: System, u: np.ndarray, operator: np.ndarray, reaction: np.ndarray, is_noisy: bool
) -> str:
    terms, problem = system.terms, system.problem
    kicks = [kick for channel in terms.kicks for kick in channel] if is_noisy else []
    if problem.changing:
        return "the gap's equation changes with t"
    for name, sources in (("R", terms.reaction), ("g", kicks)):
        if _has_no_derivative(system, sources, u):
            return f"{name} has no derivative at the equilibrium"
    is_tamed, sources = problem.is_tamed and reaction.any(), [*terms.reaction, *kicks]
    if is_tamed or jumps(sources) or symbols(entries(jacobian(sources)), "u"):
        own, forcing = (np.ravel(system.evaluate(part, u)) for part in (terms.reaction, terms.forcing))
        allowed = _EQUILIBRIUM_TOLERANCE * abs(reaction) + 1e-12 * (abs(operator) + np.eye(len(operator)))
        allowed = allowed @ (abs(u.ravel()) + 1e-8) + 1e-12
        if not (abs(own + forcing - operator @ u.ravel()) <= allowed).all():
            return 'the drift does not vanish at the fields\' "equilibrium"'
        if is_tamed and not (abs(own) <= allowed).all():
            return "taming moves the equilibrium, as R does not vanish there"
    return ""


def _evened(part: Linearisation, nodes: int) -> Linearisation:
    """In the variables in which advection along an interval is symmetric, as far as one scaling does that."""
    drift, fields = part.reaction - part.operator, len(part.operator) // nodes
    below, above = (np.append(abs(drift.diagonal(k)), 0).reshape(fields, nodes)[:, :-1] for k in (-1, 1))
    with np.errstate(all="ignore"):
        tilt = np.nan_to_num(np.log(below / above) / 2, posinf=0, neginf=0)
    strongest = tilt[np.argmax(abs(tilt).sum(axis=1))]
    level = np.tile(np.concatenate([[0], np.cumsum(strongest)]), fields)
    ratio = np.exp(np.clip(level - level[:, None], -600, 600))
    return part._replace(
        operator=part.operator * ratio,
        reaction=part.reaction * ratio,
        noise=part.noise * np.tile(ratio, (len(part.noise) // len(ratio), 1)),
        milstein=None if part.milstein is None else part.milstein * ratio,
    )


@np.errstate(all="ignore")
def matrices_at(system: System, u: np.ndarray, is_noisy: bool) -> Linearisation:
    """Of all fields together."""
    terms = system.terms
    milstein, *channels = (
        _dense(system, jacobian(part) if is_noisy else [{} for _ in u], u)
        for part in (terms.self_slopes, *terms.kicks)
    )
    operator, reaction = (
        block_diag(*(a.toarray() for a in system.operators)),
        _dense(system, terms.reaction_jacobian, u),
    )
    return Linearisation(operator, reaction, np.vstack(channels), _covariance(system), milstein)


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def linearise(system: System, is_noisy: bool = True, is_checked: bool = False) -> Linearised:
    """With `is_checked`, another form of the same equation has shown that the equilibrium is one."""
    terms, size = system.terms, system.grid.size
    too_large = Linearised([], f"it is computed for up to {MAX_UNKNOWNS} coupled unknowns")
    if size > MAX_UNKNOWNS:
        return too_large
    u = np.array(system.evaluate(field.equilibrium for field in terms.model.fields))
    operator, reaction, noise, covariance, milstein, _ = matrices_at(system, u, is_noisy)
    if not is_checked and (obstacle := _obstacle(system, u, operator, reaction, is_noisy)):
        return Linearised([], obstacle)
    coupled = np.vstack([reaction, noise]).reshape(-1, len(u), size, len(u), size).any(axis=(0, 2, 4))
    count, group = connected_components(coupled, directed=False)
    members = [np.repeat(group == index, size) for index in range(count)]
    if max(member.sum() for member in members) > MAX_UNKNOWNS:
        return too_large
    parts = []
    for member in members:
        square, rows = np.ix_(member, member), np.tile(member, len(terms.kicks))
        matrices = (
            operator[square],
            reaction[square],
            noise[np.ix_(rows, member)],
            covariance[np.ix_(rows, rows)],
        )
        part = Linearisation(*matrices, np.asarray(milstein)[square], "diff" in terms.model.differences)
        parts.append(_evened(part, size) if part.is_advective and not system.grid.is_ring else part)
    return Linearised(parts)
