"""From which mesh on a problem's data, its fronts and its instabilities are resolved."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from spdesweep.model.point_model import point_model_of
from spdesweep.model.problem import Model, Problem, is_affine
from spdesweep.model.scales import scales_of
from spdesweep.space.grid import Grid
from spdesweep.space.operators import diffusion_at_faces
from spdesweep.symbolic.expressions import (
    POSITIONS,
    ZERO,
    Expr,
    T,
    X,
    evaluate,
    nodes,
    reads_other_nodes,
)

# A mesh resolves a term if the term varies within cells by this share of its variation over the domain.
_RESOLVED = 0.25
# Terms are tried at about this many points, and at these shares of the time.
_POINTS = 2**19
_TIMES = (0.0, 0.37, 1.0)
# A variance at a point that grows by this factor from one mesh to the next has no limit within reach.
_GROWING = 1.1
_MOST_DOUBLINGS = 20


def _terms_in_space(model: Model, g: Sequence[Expr]) -> list[Expr]:
    """List the largest parts of the equation and of U₀ that depend on the position but not on the state."""
    roots = [
        *g,
        *(e for f in model.fields for e in (f.diffusion, f.coupling, f.reaction, f.initial[0], *f.ends)),
    ]
    of_states = set[Expr]()
    varying = set[Expr]()
    found = list(roots)
    for node in nodes(roots):
        is_state = node.op == "symbol" and node.value[0] == "u"
        if is_state or reads_other_nodes(node) or of_states.intersection(node.args):
            of_states.add(node)
            found += node.args
        elif node in POSITIONS or varying.intersection(node.args):
            varying.add(node)
    return [term for term in dict.fromkeys(found) if term in varying]


def _doublings_for(values: np.ndarray, counts: Sequence[int]) -> int:
    """Double a mesh of these intervals until its cells' means follow the values, which have x last."""
    variation = abs(values - np.median(values)).mean()
    for doublings in range((values.shape[-1] // counts[-1]).bit_length()):
        cells = values.reshape(
            [
                size
                for n, own in zip(counts, values.shape, strict=True)
                for size in (n << doublings, own // (n << doublings))
            ]
        )
        within = abs(cells - cells.mean(axis=tuple(range(1, cells.ndim, 2)), keepdims=True)).mean()
        if within <= _RESOLVED * variation + 1e-12 * abs(values).max():
            break
    return doublings


@np.errstate(all="ignore")
def _doublings_for_data(problem: Problem, grid: Grid, end: float) -> int:
    counts = [axis.intervals for axis in reversed(grid.axes)]
    factor = 2 ** max(2, int(math.log2(_POINTS / math.prod(counts)) / len(counts)))
    own = (axis.start + (np.arange(axis.intervals * factor) + 0.5) * axis.dx / factor for axis in grid.axes)
    leaves: dict[Expr, Any] = dict(zip(POSITIONS, np.meshgrid(*own), strict=False))
    found = [0]
    for term in _terms_in_space(problem.model, problem.noise.g):
        for share in _TIMES if T in nodes([term]) else _TIMES[:1]:
            (values,) = evaluate([term], (leaves | {T: np.float64(share * end)}).__getitem__)
            found.append(_doublings_for(np.nan_to_num(values + 0 * leaves[X], posinf=0, neginf=0), counts))
    return max(found)


def _doublings_for_fronts(problem: Problem, grid: Grid, sigma: float) -> int:
    """A front is pinned on every mesh whose shortest wave is damped more slowly than the reaction acts."""
    model = point_model_of(problem, grid)
    sizes = np.array(scales_of(problem, grid, sigma).sizes)
    rates = model.rates(sizes[:, None] * [0, 0.5, 1], 0).max(axis=(1, 2))
    found = [0.0]
    for field, rate, spectrum in zip(problem.model.fields, rates, model.spectrum, strict=True):
        if not is_affine(field.reaction) and spectrum.max() > 0 and 0 < rate < math.inf:
            found.append(math.log2(rate / spectrum.max()) / (2 if field.hyperdiffusion == ZERO else 4))
    return math.ceil(max(found))


@lru_cache(maxsize=256)
def resolving_doublings(problem: Problem, grid: Grid, sigma: float, end: float) -> int:
    """Return how often Δx must be halved before the errors of finer meshes can show."""
    return max(_doublings_for_data(problem, grid, end), _doublings_for_fronts(problem, grid, sigma))


@lru_cache(maxsize=256)
def long_run_doublings(problem: Problem, grid: Grid, sigma: float, end: float) -> int:
    """Return how often Δx must be halved before the shortest wave is damped faster than anything acts on it.

    No finer mesh then has an instability that this one lacks.
    """
    model = point_model_of(problem, grid)
    sizes = np.array(scales_of(problem, grid, sigma).sizes)
    rates = model.rates(sizes[:, None] * [0, 0.5, 1], 0).max(axis=(1, 2))
    found = [_doublings_for_data(problem, grid, end)]
    for field, rate in zip(problem.model.fields, rates, strict=True):
        diffusion = diffusion_at_faces(field.linear_part, grid).min()
        squares = 4.0 ** np.arange(1, _MOST_DOUBLINGS) / grid.dx**2
        damping = diffusion * squares + field.hyperdiffusion.value * squares**2
        found.append(int(np.argmax((damping >= rate) & (damping > 0))))
    return max(found)


@lru_cache(maxsize=256)
def has_rough_noise(problem: Problem, grid: Grid) -> bool:
    """Tell whether the noise's variance at a point keeps growing as Δx falls, as that of white noise does."""
    finer = (problem.model.space.grid(grid.dx / factor) for factor in (2, 4))
    coarse, fine = (np.max(problem.noise.largest_variance(own)) for own in finer)
    return bool(fine > _GROWING * coarse)
