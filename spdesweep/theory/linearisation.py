"""A problem linearised at its equilibrium: mode by mode where the modes decouple, and else as matrices."""

import math
from collections.abc import Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, dft
from scipy.sparse.csgraph import connected_components

from spdesweep.model.modal import VALUE, fitted
from spdesweep.model.problem import jumps
from spdesweep.model.scales import units_of
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import JacobianRow, entries, jacobian
from spdesweep.reasons import NO_NOTES, Notes, NoTheory, because
from spdesweep.schemes.plain_step import Quadratic
from spdesweep.space.discretisation import in_stencils
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import ZERO, Expr, field_maps, state, symbols
from spdesweep.theory.linear_step import Equilibrium

MAX_UNKNOWNS = 256
# Lets through an equilibrium that was typed to five digits.
_EQUILIBRIUM_TOLERANCE = 1e-4
_DIRECTIONS = 8


class Linearisation(NamedTuple):
    """dZ = (−operator + reaction)·Z dt + σ·Σ (noise·Z)⊙dW, where E[dW dWᵀ] = covariance·dt.

    The sum is over the channels, whose rows follow one another in `noise` and `covariance`.
    """

    operator: np.ndarray
    reaction: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    # The slope of g′g.
    milstein: np.ndarray = np.zeros(())
    # Advection can leave the eigenvalues at the mercy of round-off.
    is_advective: bool = False
    # Which of the system's unknowns these are.
    unknowns: np.ndarray = np.zeros(0, int)

    @property
    def shared_slope(self) -> np.ndarray:
        """Return g′ between the unknowns that one increment drives."""
        size = len(self.operator)
        return np.asarray(self.noise[:size] * (self.covariance[:size, :size] != 0))


class Modes(NamedTuple):
    """A `Linearisation` for each distinct mode, under scalar noise. Matrices are [mode, field, field]."""

    operator: np.ndarray
    reaction: np.ndarray
    noise: np.ndarray
    milstein: np.ndarray
    # [Wiener process, channel and field]: 1 where the one drives the other.
    driven: np.ndarray
    # [field, node]
    unknowns: np.ndarray

    @property
    def shared_slope(self) -> np.ndarray:
        size = len(self.unknowns)
        return np.asarray(self.noise[:, :size] * (self.driven.T @ self.driven)[:size, :size])


Part = Linearisation | Modes


class Linearised(NamedTuple):
    """One part for each group of coupled fields, or else the reason that there are none."""

    parts: list[Part]
    obstacle: Notes = NO_NOTES
    equilibrium: Equilibrium | None = None


def _covariance(system: System) -> np.ndarray:
    blocks = []
    grid = system.grid
    for number, term in enumerate(system.problem.noise.terms):
        processes = term.driven.T @ term.driven
        law = term.law
        rows = [
            own
            for own, (k, _) in zip(system.increment_rows, system.terms.channels, strict=True)
            if k == number
        ]
        if law.is_coloured:
            root = law.expansion(grid).root(grid)[system.order]
            blocks.append(np.kron(processes, root @ root.T))
        else:
            equal = [[np.kron(processes, np.equal.outer(a, b)) for b in rows] for a in rows]
            blocks.append(np.block(equal) * law.variances(grid)[0])
    return np.asarray(block_diag(*blocks))


def _directions(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield unit directions as [field, direction, node], a few at a time on a large grid."""
    generator = np.random.default_rng(0)
    together = _DIRECTIONS if math.prod(shape) < 10_000 else 1
    for _ in range(_DIRECTIONS // together):
        drawn = generator.normal(size=(shape[0], together, shape[1]))
        yield np.concatenate([drawn, -drawn, abs(drawn), -abs(drawn)], axis=1)


@np.errstate(all="ignore")
def _has_no_derivative(system: System, sources: list[Expr], u: np.ndarray) -> bool:
    """Detect a kink at u, near which the slopes differ by as much however close one looks."""
    for jump in jumps(sources):
        a, b = system.evaluate(jump.args[:2], u)
        if (abs(a - b) <= _EQUILIBRIUM_TOLERANCE * (abs(a) + abs(b))).any():
            return True
    if not (slopes := entries(jacobian(sources))):
        return False
    centre = np.array(system.evaluate(slopes, u))
    reach = _EQUILIBRIUM_TOLERANCE * abs(u) + 1e-150

    def change(times: int, directions: np.ndarray) -> np.ndarray:
        moved = system.evaluate(slopes, u[:, None] + times * reach[:, None] * directions)
        return np.asarray(np.fmax.reduce(abs(moved - centre[:, None]), axis=1))

    near, far = (reduce(np.fmax, (change(times, d) for d in _directions(u.shape))) for times in (1, 4))
    return not np.isfinite(centre).all() or bool(
        ((near > 0.6 * far) & (near > 1e-9 * (abs(centre) + 1))).any()
    )


def _drifts(system: System, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return R and −Au with the data at this state, and the misfit that each may have at an equilibrium."""
    terms = system.terms
    size = abs(u) + 1e-8
    own, forcing = (np.array(system.evaluate(part, u)) for part in (terms.reaction, terms.forcing))
    bands = system.operator.bands
    summed = [
        sum(abs(band) * system.nearby(size[g], shift) for (g, shift), band in row.items()) for row in bands
    ]
    allowed = 1e-12 * (np.array(summed) + size + 1)
    for f, row in enumerate(terms.reaction_jacobian):
        for (g, shift), slope in zip(row, system.evaluate(row.values(), u), strict=True):
            allowed[f] += _EQUILIBRIUM_TOLERANCE * abs(slope) * system.nearby(size[g], shift)
    return own, forcing - system.operator.times(u[:, None])[:, 0], allowed


def _own_slopes(system: System, rows: list[JacobianRow], u: np.ndarray) -> np.ndarray:
    return np.ravel(system.evaluate((row.get((f, 0), ZERO) for f, row in enumerate(rows)), u))


def equilibrium_at(system: System, u: np.ndarray) -> Equilibrium:
    terms = system.terms
    units = np.repeat(units_of(system.problem), system.grid.size)
    reaction, diffusion, allowed = map(np.ravel, _drifts(system, u))
    if is_steady := not system.problem.is_affine and (abs(reaction + diffusion) <= allowed).all():
        reaction = reaction * (abs(reaction) > allowed)
        diffusion = -reaction
    state = u.ravel() * units
    slope = _own_slopes(system, terms.g_jacobian[: len(u)], u)
    g = Quadratic(np.ravel(system.evaluate(terms.g[: len(u)], u)) * units - slope * state, slope)
    drifts = reaction * units, _own_slopes(system, terms.reaction_jacobian, u), diffusion * units
    return Equilibrium(state, drifts, g, system, bool(is_steady))


def _obstacle(system: System, u: np.ndarray, is_noisy: bool) -> Notes:
    terms, problem = system.terms, system.problem
    noise_terms = [in_stencils(term) for channel in terms.noise_coefficients for term in channel if is_noisy]
    if problem.changing:
        return because(NoTheory.GAP_CHANGES_WITH_TIME)
    for name, sources in (("R", terms.stencil_reaction), ("g", noise_terms)):
        if _has_no_derivative(system, sources, u):
            return because(NoTheory.NO_DERIVATIVE, term=name)
    sources = [*terms.stencil_reaction, *noise_terms]
    if problem.has_nonlinear_step or jumps(sources) or symbols(entries(jacobian(sources)), "u"):
        reaction, diffusion, allowed = _drifts(system, u)
        if not (abs(reaction + diffusion) <= allowed).all():
            return because(NoTheory.NO_EQUILIBRIUM)
    return NO_NOTES


def has_curved_noise(system: System) -> bool:
    """Tell whether g″g is not zero at the equilibrium. A later stage then meets noise away from it."""
    terms = system.terms
    u = np.array(system.evaluate(field.equilibrium for field in terms.model.fields))
    products = [
        derivative(slope, state(w % len(u))) * g
        for slope in entries(terms.g_jacobian)
        for w, g in enumerate(terms.g)
    ]
    return not np.allclose(system.evaluate(products, u), 0)


def _modes(system: System, u: np.ndarray, is_noisy: bool, reads_increments: bool) -> Modes | None:
    """Linearise by mode, or return None unless coefficients are constant and the noise absent or scalar."""
    terms = system.terms
    noise = system.problem.noise
    grid = system.grid
    fields = system.fields
    if field_maps(system.problem.sources):
        return None
    reaction, milstein = (
        fitted(system, jacobian(part), u) for part in (terms.stencil_reaction, terms.milstein_terms)
    )
    if (operator := system.operator.on_modes) is None or not reaction.decouples_on(grid):
        return None
    slopes, driven = list[np.ndarray](), list[np.ndarray]()
    for (number, _), g in zip(terms.channels, terms.noise_coefficients, strict=True):
        rows = jacobian(map(in_stencils, g if is_noisy else [ZERO] * fields))
        term = noise.terms[number]
        fit = fitted(system, rows, u)
        acts = [bool(np.any(system.evaluate(row.values(), u))) or reads_increments for row in rows]
        counts = term.driven @ (np.array(acts) | (is_noisy & milstein.coefficients[VALUE].any(axis=1))) > 0
        if (counts.any() and not (term.law.covariance == "scalar" and fit.decouples_on(grid))) or (
            is_noisy and not milstein.is_exact
        ):
            return None
        slopes.append(fit.on_modes(grid))
        driven.append(term.driven[counts])
    matrices = operator, reaction.on_modes(grid), np.concatenate(slopes, axis=1)
    together = np.ascontiguousarray(np.hstack([own.reshape(grid.size, -1) for own in matrices]))
    distinct = np.unique(together.view(f"V{together[0].nbytes}"), return_index=True)[1]
    own = (part[distinct] for part in matrices)
    unknowns = np.arange(u.size).reshape(u.shape)
    return Modes(
        next(own),
        next(own),
        next(own),
        np.broadcast_to(milstein.coefficients[VALUE] * is_noisy, (len(distinct), fields, fields)),
        block_diag(*driven),
        unknowns,
    )


def _by_waves(system: System, whole: Linearisation) -> Modes | None:
    """Return the matrices on each wave if they commute with translations, as nested derivatives may."""
    grid = system.grid
    terms = system.problem.noise.terms
    is_scalar = all(term.law.covariance == "scalar" for term in terms)
    if not (is_scalar and system.problem.model.domain.is_translation_invariant):
        return None
    waves = reduce(np.kron, (dft(size, "sqrtn") for size in grid.shape))[system.order]
    by_wave = []
    for matrix in (whole.operator, whole.reaction, whole.noise, whole.milstein):
        blocks = matrix.reshape(-1, grid.size, system.fields, grid.size).swapaxes(1, 2)
        images = blocks @ waves
        factors = np.sum(waves.conj() * images, axis=-2)
        if not abs(images - waves * factors[..., None, :]).max() <= 1e-12 * abs(matrix).max():
            return None
        factors[abs(factors) < 1e-13 * abs(matrix).max()] = 0
        by_wave.append(np.moveaxis(factors, -1, 0))
    operator, reaction, noise, milstein = by_wave
    driven = block_diag(*(terms[number].driven for number, _ in system.terms.channels))
    unknowns = np.arange(len(whole.operator)).reshape(system.fields, -1)
    return Modes(operator, reaction, noise, milstein, driven, unknowns)


def _symmetrised(part: Linearisation, nodes: int) -> Linearisation:
    """Change to the variables in which advection along an interval is symmetric, as far as a scaling can."""
    drift = part.reaction - part.operator
    fields = len(part.operator) // nodes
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
        milstein=part.milstein * ratio,
    )


@np.errstate(all="ignore")
def matrices_at(system: System, u: np.ndarray, is_noisy: bool) -> Linearisation:
    """Linearise all fields together at the state u."""
    terms = system.terms
    milstein, *channels = (
        system.matrix_of(part if is_noisy else [ZERO] * len(u), u)
        for part in (terms.milstein_terms, *terms.noise_coefficients)
    )
    operator = system.operator.matrix
    reaction = system.matrix_of(terms.reaction, u)
    return Linearisation(operator, reaction, np.vstack(channels), _covariance(system), milstein)


@lru_cache(maxsize=16)
@np.errstate(all="ignore")
def linearise(
    system: System, is_noisy: bool = True, is_checked: bool = False, reads_increments: bool = False
) -> Linearised:
    """Linearise at the equilibrium.

    With `is_checked`, another form of the equation has shown it to be one. With `reads_increments`, the
    step may multiply a gap by ΔW even where g′ vanishes.
    """
    terms = system.terms
    size = system.grid.size
    u = np.array(system.evaluate(field.equilibrium for field in terms.model.fields))
    if not is_checked and (obstacle := _obstacle(system, u, is_noisy)):
        return Linearised([], obstacle)
    if modes := _modes(system, u, is_noisy, is_noisy and reads_increments):
        return Linearised([modes], NO_NOTES, equilibrium_at(system, u))
    too_large = Linearised([], because(NoTheory.TOO_MANY_UNKNOWNS, most=MAX_UNKNOWNS))
    if size > MAX_UNKNOWNS or (terms.model.is_coupled and u.size > 2 * MAX_UNKNOWNS):
        return too_large
    whole = matrices_at(system, u, is_noisy)
    if modes := _by_waves(system, whole):
        return Linearised([modes], NO_NOTES, equilibrium_at(system, u))
    operator, reaction, noise, covariance, milstein, *_ = whole
    coupled = (
        np.vstack([operator, reaction, noise]).reshape(-1, len(u), size, len(u), size).any(axis=(0, 2, 4))
    )
    count, group = connected_components(coupled, directed=False)
    members = [np.repeat(group == index, size) for index in range(count)]
    if max(member.sum() for member in members) > MAX_UNKNOWNS:
        return too_large
    parts = list[Part]()
    for member in members:
        square = np.ix_(member, member)
        rows = np.tile(member, len(terms.noise_coefficients))
        matrices = (
            operator[square],
            reaction[square],
            noise[np.ix_(rows, member)],
            covariance[np.ix_(rows, rows)],
        )
        part = Linearisation(*matrices, milstein[square], terms.model.is_advective, np.flatnonzero(member))
        is_in_line = terms.model.domain.has_nodes_in_line and terms.model.space.is_banded
        if part.is_advective and is_in_line and not terms.model.is_coupled and len(terms.stencil_shifts) <= 7:
            part = _symmetrised(part, size)
        parts.append(part)
    return Linearised(parts, NO_NOTES, equilibrium_at(system, u))
