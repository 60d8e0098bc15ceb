"""Whether a problem has a limit as Δx → 0, by counting powers of the wavenumber.

The *regularity* of a field is the number of derivatives that it has, which may be a fraction. It is a
function if that is positive. White noise has −d/2 in d dimensions.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spdesweep.model.noise import Law
from spdesweep.model.problem import Model, Problem
from spdesweep.reasons import NO_NOTES, NoLimit, Notes, because
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import order_of, outermost_derivatives, outside_derivatives
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    POSITIONS,
    ZERO,
    Expr,
    FieldMap,
    T,
    evaluate,
    is_nonlocal,
    nodes,
    reads_other_nodes,
    state,
    symbol,
    symbols,
)

# Coefficients are tried at this many points along each axis, and derivatives and draws have this value there.
_POINTS = 17
_GENERIC = np.float64(0.37)
# A spectrum's decay is read between this mode and twice it.
_FAR_MODE = 2.0**20

# The coefficient of the derivative of some order of some field, at each point: by (field, order).
Slopes = dict[tuple[int, float], Any]


def noise_regularity(law: Law, dimensions: int) -> float:
    if law.covariance in ("scalar", "gaussian"):
        return math.inf
    if law.covariance in ("exponential", "kernel"):
        return 0.5
    decay = law.decay
    if law.spectrum is not None:
        near, far = evaluate([law.spectrum], lambda _: _FAR_MODE * np.array([1, 2]))[0] + np.zeros(2)
        decay = round(math.log2(near / far), 3) if near > 0 and 0 < far < math.inf else math.inf
    return (decay - dimensions) / 2 - law.is_conservative


def _at_some_points(model: Model, states: Iterable[Expr]) -> dict[Expr, Any]:
    """Return the position, the time 0 and these values of the fields at some points of the domain."""
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    points = np.meshgrid(*(start + length * shares for start, length in model.domain.extent))
    leaves: dict[Expr, Any] = defaultdict(lambda: _GENERIC, zip(POSITIONS, points, strict=False))
    leaves[T] = np.float64(0)
    starts = evaluate(states, leaves.__getitem__)
    return leaves | {state(f): values for f, values in enumerate(starts)}


def _degree(node: Expr) -> float:
    """Return the order of a derivative or a nonlocal term. A sum or a convolution smooths all."""
    if not isinstance(node.op, FieldMap):
        return DIFFERENCES[node.op][0]
    if node.op.kind == "fractional_laplace":
        return float(2 * node.op.given.value)
    return -2 if node.op.kind == "inverse_laplace" else -math.inf


def _linearised(term: Expr, leaves: dict[Expr, Any], along: int) -> Slopes:
    """Linearise a term on waves along one axis, with its coefficients frozen."""
    names = {node: symbol("derivative", k) for k, node in enumerate(outermost_derivatives(term))}
    plain = outside_derivatives(term, lambda node: names.get(node, node))
    inputs: dict[Expr, Slopes] = {u: {(u.value[1], 0): 1.0} for u in symbols([plain], "u")}
    for node, name in names.items():
        degree = _degree(node)
        is_along = along in DIFFERENCES[node.op][1] if node.op in DIFFERENCES else degree > -math.inf
        inner = _linearised(node.args[0], leaves, along) if is_along else {}
        # A nonlocal power of the Laplacian has the symbol −|ξ|^degree, and a derivative (iξ)^degree.
        turn = -(1j**-degree) if is_along and is_nonlocal(node) else 1
        inputs[name] = {(f, order + degree): value * turn for (f, order), value in inner.items()}
    slopes: Slopes = defaultdict(float)
    for name, inner in inputs.items():
        (factor,) = evaluate([derivative(plain, name)], leaves.__getitem__)
        for key, value in inner.items():
            slopes[key] = slopes[key] + np.nan_to_num(factor) * value
    return slopes


@np.errstate(all="ignore")
def first_order_slopes(model: Model, states: Iterable[Expr]) -> list[float]:
    """Return the largest coefficient of each field's own first derivative, at these values of the fields."""
    leaves = _at_some_points(model, states)
    return [
        max(
            float(np.max(np.abs(_linearised(field.reaction + field.coupling, leaves, along)[f, 1])))
            for along in model.domain.axes
        )
        for f, field in enumerate(model.fields)
    ]


class Orders(NamedTuple):
    """The highest derivatives of a model, linearised about U₀."""

    # [field whose equation it is, field that is read], or −∞ where none is read.
    highest: np.ndarray
    # For each field, the highest order that damps it along every axis, or 0.
    damping: np.ndarray


@lru_cache(maxsize=256)
@np.errstate(all="ignore")
def orders_of(model: Model) -> Orders:
    count = len(model.fields)
    leaves = _at_some_points(model, (field.initial[0] for field in model.fields))
    highest = np.full((count, count), -math.inf)
    damping = np.zeros((len(model.domain.axes), count))
    for along, f in itertools.product(model.domain.axes, range(count)):
        field = model.fields[f]
        slopes = _linearised(field.reaction + field.coupling, leaves, along)
        diffusion, hyperdiffusion = evaluate([field.diffusion, field.hyperdiffusion], leaves.__getitem__)
        slopes[f, 2] = slopes[f, 2] + diffusion
        slopes[f, 4] = slopes[f, 4] - hyperdiffusion
        for (g, order), value in slopes.items():
            if np.any(value):
                highest[f, g] = max(highest[f, g], order)
            if g == f and np.any((1j**order * value).real < -1e-9 * abs(value)):
                damping[along, f] = max(damping[along, f], order)
    return Orders(highest, damping.min(axis=0))


def _field_regularities(problem: Problem, of_noises: Sequence[float]) -> np.ndarray:
    """A field gains half its damping's order on its noise, and all of it on another field that drives it.

    Two fields that swing against each other, as in a wave, gain the order of their frequency.
    """
    highest, damping = orders_of(problem.model)
    found = np.full(len(damping), math.inf)
    for term, of_noise in zip(problem.noise.terms, of_noises, strict=True):
        is_driven = np.array([g != ZERO for g in term.g])
        found = np.where(is_driven, np.minimum(found, of_noise + damping / 2), found)
    gains = np.maximum(damping[:, None], (highest + highest.T) / 2) - highest
    for _ in damping:
        found = np.minimum(found, np.min(found + gains, axis=1))
    return found


def _term_regularity(term: Expr, of_fields: np.ndarray) -> float:
    """Return a term's regularity, or NaN if it holds a product or a function that does not exist.

    A derivative that is no function may be multiplied by a smooth enough function. If its order is odd, any
    function will do, as the product's mean cancels between left and right.
    """
    known: dict[Expr, float] = {}
    for node in nodes([term]):
        parts = [known[arg] for arg in node.args]
        least = float(np.min(parts, initial=math.inf))
        if node.op == "symbol" and node.value[0] == "u":
            least = of_fields[node.value[1]]
        elif reads_other_nodes(node):
            least -= _degree(node)
        elif least <= 0 and (node.op == "mul" or (node.op == "div" and parts[1] > 0)):
            rough = node.args[parts.index(least)]
            if max(parts) <= 0 or (sum(parts) <= 0 and order_of(rough) % 2 == 0):
                least = math.nan
        elif least <= 0 and node.op not in ("add", "sub", "neg"):
            least = math.nan
        known[node] = least
    return known[term]


def _noise_regularities(problem: Problem) -> list[float]:
    return [noise_regularity(term.law, len(problem.model.domain.axes)) for term in problem.noise.terms]


def correction_is_infinite(problem: Problem) -> bool:
    """Tell whether Stratonovich's reading adds a drift that grows without bound as Δx → 0."""
    pairs = zip(problem.noise.terms, _noise_regularities(problem), strict=True)
    return problem.noise.calculus == "stratonovich" and any(
        regularity <= 0 and term.law.covariance != "nodal" and symbols(term.g, "u")
        for term, regularity in pairs
    )


def _infinite_variance(problem: Problem, f: int) -> Notes:
    code = NoLimit.ROUGH_CONSERVATIVE_NOISE
    if not problem.noise.is_conservative:
        by_damping = {0: NoLimit.ROUGH_WITHOUT_DIFFUSION, 2: NoLimit.ROUGH_WITHOUT_HYPERDIFFUSION}
        code = by_damping.get(orders_of(problem.model).damping[f], NoLimit.ROUGH_NOISE)
    return because(code, field=problem.model.fields[f].name)


@lru_cache(maxsize=256)
def missing_limit(problem: Problem, sigma: float) -> Notes:
    """Return the reason that the solution has no limit that is a function, if there is one."""
    terms = [term for term in problem.noise.terms if sigma and any(g != ZERO for g in term.g)]
    if any(term.law.covariance == "nodal" for term in terms):
        return because(NoLimit.NODAL_NOISE)
    if problem.model.starts_at_random:
        return because(NoLimit.RANDOM_START)
    if not terms:
        return NO_NOTES
    if correction_is_infinite(problem):
        return because(NoLimit.INFINITE_CORRECTION)
    of_noises = _noise_regularities(problem)
    of_fields = _field_regularities(problem, of_noises)
    if of_fields.min() <= 0:
        return _infinite_variance(problem, int(of_fields.argmin()))
    for f, field in enumerate(problem.model.fields):
        if math.isnan(_term_regularity(field.reaction, of_fields)):
            return because(NoLimit.UNDEFINED_PRODUCT, field=field.name)
        for term, of_noise in zip(problem.noise.terms, of_noises, strict=True):
            of_g = _term_regularity(term.g[f], of_fields)
            if not (of_g > 0 or (of_noise > 0 and not math.isnan(of_g))):
                return because(NoLimit.ROUGH_TRANSPORT, field=field.name)
    return NO_NOTES
