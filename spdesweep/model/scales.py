"""Each field's own scale, from its data, its drift and its noise, and the problem in those units.

A field that is given in another unit gets a scale that differs by the same factor.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.forms import stepped
from spdesweep.model.point_model import PointModel, point_model_of
from spdesweep.model.problem import Problem
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import RAND, RANDN, Expr, constant, evaluate, parameter, state, substitute

# Units are powers of this. So scaling is exact, and a field of size near 1 needs none.
_UNIT_BASE = 256.0
_SMALLEST = 1e-100
_LARGEST = 1e100
_ZOOMS = 6


class Scales(NamedTuple):
    sizes: tuple[float, ...]
    units: tuple[float, ...]
    # The size, in those units, from which on every nonlinear term is at work.
    nonlinear_size: float
    # The least and the largest rate that is not zero, of the reaction, the noise and the smoothest waves.
    slowest_rate: float
    fastest_rate: float


def size_of_initial(expression: Expr, grid: Grid) -> float:
    """Return the largest value of initial data, with its random numbers at a typical size."""
    leaves = {**grid.positions, RANDN: np.array([[1.0], [1.0]]), RAND: np.array([[0.01], [0.99]])}
    return _largest(evaluate([expression], leaves.__getitem__)[0])


def _largest(values: np.ndarray) -> float:
    return float(np.max(abs(values), where=np.isfinite(values), initial=0.0))


def _with_field(sizes: np.ndarray, f: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(sizes))[:, None] == f, values, sizes[:, None])


def _own_rate(model: PointModel, sizes: np.ndarray, f: int, sigma: float) -> float:
    rates = model.rates(sizes, sigma) + np.diag(abs(model.damping))
    return _largest(rates[f]) or _largest(rates) or 1.0


def _growth(model: PointModel, u: np.ndarray, f: int) -> np.ndarray:
    """Return the rate at which a field grows by itself, beside the others or without them."""
    alone = u * (np.arange(len(u)) == f)[:, None]
    return np.asarray(
        np.fmax.reduce(model.slopes(np.stack([u, alone], axis=1))[0, f, f], axis=(0, -1)) - model.damping[f]
    )


def _nonlinear_size(model: PointModel, sizes: np.ndarray, f: int, sigma: float) -> float:
    """Find the size past which a field stops its own growth, or quickens some rate by half its own."""
    rates = model.rates(sizes, sigma)[..., None]
    rate = _own_rate(model, sizes, f, sigma)
    grows = _growth(model, sizes[:, None], f)[0] > 0
    tried = np.geomspace(sizes[f] or _SMALLEST, _LARGEST, 201)
    for _ in range(_ZOOMS):
        u = _with_field(sizes, f, tried)
        has_changed = (model.rates(u, sigma) > rates + rate / 2).any(axis=(0, 1))
        if not (first := int(np.argmax(has_changed | (_growth(model, u, f) <= 0) if grows else has_changed))):
            return math.inf
        tried = np.geomspace(tried[first - 1], tried[first], 33)
    return float(tried[-1])


def _driven_size(model: PointModel, sizes: np.ndarray, f: int, sigma: float) -> float:
    """Estimate how far the sources and the noise move a field from zero, in its own time."""
    rate = _own_rate(model, sizes, f, sigma)
    source, g = model.values([model.reactions[f], model.g[f]], _with_field(sizes, f, np.zeros(1)))
    # The variance of rough noise at a node mostly goes into modes that are damped at once.
    return _largest(source) / rate + sigma * math.sqrt(min(model.variance, 1) / rate) * _largest(g)


def _size_by_effect(model: PointModel, sizes: np.ndarray, f: int, sigma: float) -> float:
    """Find the size at which a field that nothing drives would matter, to itself or to another."""
    slopes = [_largest(row) for row in model.slopes(sizes)[0, :, f]]
    felt = [
        _own_rate(model, sizes, g, sigma) * sizes[g] / slope
        for g, slope in enumerate(slopes)
        if slope and sizes[g]
    ]
    size = min([_nonlinear_size(model, sizes, f, sigma), *felt])
    return size if size < math.inf else 1.0


def _sizes(problem: Problem, grid: Grid, sigma: float) -> np.ndarray:
    model = point_model_of(problem, grid)
    fields = problem.model.fields
    sizes = np.array([max(size_of_initial(e, grid) for e in field.initial) for field in fields])
    sizes = np.maximum(sizes, [_largest(model.values(field.ends, sizes)) for field in fields])
    for _ in range(len(fields) + 3):
        before = sizes.copy()
        for f in range(len(fields)):
            driven = _driven_size(model, before, f, sigma)
            grows = _growth(model, before[:, None], f)[0] > 0
            # A change by a small factor is not worth the search.
            if driven > 2 * before[f] or grows:
                limit = math.inf if problem.is_affine else _nonlinear_size(model, before, f, sigma)
                reached = limit if grows and limit < math.inf else min(driven, limit)
                sizes[f] = reached if reached > 2 * before[f] else before[f]
        if (sizes == before).all():
            break
    for f in np.flatnonzero(sizes == 0).tolist():
        sizes[f] = _size_by_effect(model, sizes, f, sigma)
    return np.clip(sizes, _SMALLEST, _LARGEST)


@lru_cache(maxsize=4096)
@np.errstate(all="ignore")
def scales_of(problem: Problem, grid: Grid, sigma: float) -> Scales:
    model = point_model_of(problem, grid)
    sizes = _sizes(problem, grid, sigma)
    units = _UNIT_BASE ** np.round(np.log(sizes) / math.log(_UNIT_BASE))
    nonlinear = (
        []
        if problem.is_affine
        else [_nonlinear_size(model, sizes, f, sigma) / unit for f, unit in enumerate(units)]
    )
    spectrum = abs(model.spectrum)
    smoothest = np.min(spectrum, axis=1, where=spectrum > 1e-14 * spectrum.max(), initial=np.inf)
    own = np.append(model.rates(sizes[:, None] * [1, 0], sigma), model.damping)
    rates = abs(own[np.isfinite(own) & (own != 0)])
    slowest = float(min([*rates, *smoothest]))
    fastest = float(max(rates, default=slowest if slowest < math.inf else 1.0))
    return Scales(
        tuple(sizes.tolist()), tuple(units.tolist()), _largest(np.array(nonlinear)), slowest, fastest
    )


def _divided(problem: Problem, units: Sequence[Expr], inverses: Sequence[Expr]) -> Problem:
    given = {state(f): state(f) * unit for f, unit in enumerate(units)}
    fields = tuple(
        replace(
            field,
            reaction=substitute(field.reaction, given) * inverse,
            coupling=substitute(field.coupling, given) * inverse,
            ends=tuple(substitute(end, given) * inverse for end in field.ends),
            initial=tuple(start * inverse for start in field.initial),
            equilibrium=field.equilibrium * inverse,
        )
        for field, inverse in zip(problem.model.fields, inverses, strict=True)
    )
    noise = problem.noise.with_g(lambda g, f: substitute(g, given) * inverses[f])
    return replace(problem, model=replace(problem.model, fields=fields), noise=noise)


@lru_cache(maxsize=1024)
def in_units(problem: Problem, units: tuple[float, ...]) -> Problem:
    """Return the problem for the fields divided by their `units`."""
    if set(units) == {1}:
        return problem
    numbers = (*units, *(1 / unit for unit in units))
    count = len(units)
    names = [parameter(f"{kind} {f}") for kind in ("unit", "per unit") for f in range(count)]
    constants = list(map(constant, numbers))
    return replace(
        _divided(problem, constants[:count], constants[count:]),
        template=_divided(problem.template or problem, names[:count], names[count:]),
        values=(*problem.values, *zip(names, numbers, strict=True)),
    )


def units_of(problem: Problem) -> np.ndarray:
    """Return the units that `in_units` has given to a problem's fields."""
    known = dict(problem.values)
    return np.array([known.get(parameter(f"unit {f}"), 1.0) for f in range(len(problem.model.fields))])


def scaled_system(problem: Problem, grid: Grid, sigma: float, calculus: str = "ito") -> System:
    """Return the system of SDEs in the fields' own units, with the drift that goes with this calculus."""
    own = stepped(problem, grid, sigma, calculus)
    return system_of(in_units(own, scales_of(problem, grid, sigma).units), grid)
