"""One problem in the forms that are stepped and compiled."""

from dataclasses import replace
from functools import lru_cache

from spdesweep.model.problem import Problem, is_affine, restrictions
from spdesweep.schemes.formulas import is_linear
from spdesweep.schemes.method import NOISES, Method
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import (
    MESH_WIDTH,
    NODE_VARIANCE,
    POSITIONS,
    RESTRICTED,
    ZERO,
    Expr,
    T,
    beside_end,
    constant,
    nodes,
    parameter,
    state,
    substitute,
    symbols,
)

_HALF_SIGMA_SQUARED = parameter("½σ²")


def _corrections(problem: Problem) -> list[Expr]:
    """Return Itô's drift less Stratonovich's, over ½σ²·Qᵢᵢ."""
    model, own = problem.model, problem.noise.milstein_terms
    if not problem.noise.is_conservative:
        return list(own)
    # A flux leaves the mean of its two nodes as it is, unless one of them is held at a Dirichlet value.
    total = [ZERO] * len(own)
    for side in model.domain.half_cell_sides:
        at_face = {state(f): (state(f) + field.ends[side]) * 0.5 for f, field in enumerate(model.fields)}
        at_face[POSITIONS[side // 2]] = POSITIONS[side // 2] + MESH_WIDTH * (side % 2 - 0.5)
        weight = beside_end(side) / (MESH_WIDTH * MESH_WIDTH * 2)
        total = [part + weight * substitute(slope, at_face) for part, slope in zip(total, own, strict=True)]
    return total


def _with_drift(problem: Problem, weight: Expr) -> Problem:
    pairs = zip(problem.model.fields, _corrections(problem), strict=True)
    fields = tuple(replace(f, reaction=f.reaction + weight * correction) for f, correction in pairs)
    return replace(problem, model=replace(problem.model, fields=fields))


@lru_cache(maxsize=256)
def _silenced(problem: Problem) -> Problem:
    """Drop g, since at σ = 0 its domain and its curvature must not count."""
    g = problem.noise.g
    is_plain = all(map(is_affine, g)) and not (problem.model.is_linear and problem.changing)
    if is_plain or not (problem.model.is_linear or restrictions(g) or problem.has_jumps):
        return problem
    silent = replace(problem.noise, g=(ZERO,) * len(g))
    template = problem.template and replace(
        problem.template, noise=replace(problem.template.noise, g=silent.g)
    )
    return replace(problem, noise=silent, template=template)


@lru_cache(maxsize=1024)
def _converted(problem: Problem, grid: Grid, sigma: float, sign: int) -> Problem:
    variances, size = problem.noise.variances(grid), sign * sigma**2 / 2
    variance = NODE_VARIANCE if problem.noise.covariance == "q_wiener" else constant(variances[0])
    template = _with_drift(problem.template or problem, _HALF_SIGMA_SQUARED * NODE_VARIANCE)
    values = (*problem.values, (_HALF_SIGMA_SQUARED, size))
    return replace(_with_drift(problem, variance * size), template=template, values=values)


@lru_cache(maxsize=1024)
def under(method: Method, problem: Problem) -> Problem:
    """Mark the problem if this method's step makes its gap's equation depend on the state or the time."""
    varying = {"value", "operator"}
    for sources, of_values, of_slopes in (
        (problem.model.reactions, {"reaction"}, {"R/X"}),
        (problem.noise.g, {"g", "milstein", *NOISES}, {"g/X", "dg"}),
    ):
        changes = T in nodes(sources)
        varying |= of_values if changes or symbols(sources, "u") else set()
        varying |= of_slopes if changes or not all(map(is_affine, sources)) else set()
    varying |= (
        {"boundary"} if T in nodes(end for field in problem.model.fields for end in field.ends) else set()
    )
    is_plain = all(is_linear(formula, frozenset(varying)) for formula in method.formulas)
    return problem if is_plain else replace(problem, has_nonlinear_step=True)


def stepped(problem: Problem, grid: Grid, sigma: float, calculus: str) -> Problem:
    """Give the problem the drift that yields the user's equation when noise is read in this `calculus`."""
    if not sigma:
        problem = _silenced(problem)
    elif calculus != problem.noise.calculus and not problem.noise.is_additive:
        problem = _converted(problem, grid, sigma, 1 if calculus == "ito" else -1)
    return problem


def _character(problem: Problem) -> tuple[object, ...]:
    guarded = [node for node in nodes(problem.sources) if node.op in RESTRICTED]
    logs = sorted(node.op.startswith("log") for node in guarded if symbols(node.args[:1], "u"))
    return problem.is_linear, problem.has_jumps, logs


@lru_cache(maxsize=1024)
def compiled(problem: Problem) -> Problem:
    """Choose the template, unless these values change the kind of problem, as a whole exponent does."""
    template = problem.template and replace(problem.template, has_nonlinear_step=problem.has_nonlinear_step)
    return template if template and _character(template) == _character(problem) else problem
