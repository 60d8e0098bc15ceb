"""One problem in the forms that are stepped and compiled."""

from dataclasses import replace
from functools import lru_cache

from spdesweep.model.noise import NoiseTerm
from spdesweep.model.problem import Model, Problem, is_affine, restrictions
from spdesweep.schemes.formulas import is_linear
from spdesweep.schemes.method import NOISES, Method
from spdesweep.space.grid import Grid
from spdesweep.symbolic.calculus import tangent
from spdesweep.symbolic.derivatives import outermost_derivatives
from spdesweep.symbolic.expressions import (
    MESH_WIDTHS,
    NODE_VARIANCES,
    POSITIONS,
    RESTRICTED,
    ZERO,
    Expr,
    T,
    apply,
    beside_end,
    constant,
    field_maps,
    nodes,
    parameter,
    state,
    substitute,
    symbols,
)

_HALF_SIGMA_SQUARED = parameter("½σ²")


def _of_random_flux(model: Model, term: NoiseTerm) -> list[Expr]:
    """A flux leaves the mean of its two nodes as it is, unless one of them is held at a Dirichlet value."""
    total = [ZERO] * len(term.g)
    for side in model.domain.half_cell_sides:
        at_face = {state(f): (state(f) + field.ends[side]) * 0.5 for f, field in enumerate(model.fields)}
        width = MESH_WIDTHS[side // 2]
        at_face[POSITIONS[side // 2]] = POSITIONS[side // 2] + width * (side % 2 - 0.5)
        weight = beside_end(side) / (width * width * 2)
        total = [
            part + weight * substitute(slope, at_face)
            for part, slope in zip(total, term.milstein_terms, strict=True)
        ]
    return total


def _of_transport(term: NoiseTerm, number: int, f: int) -> Expr:
    """Return what a field's g gains through its derivatives, as the noise moves the nodes that they read."""
    moves = {state(w): term.g[w] for w in term.partners(f)}
    directions = {
        node: apply(f"{node.op} in noise {number}", inner)
        if (inner := tangent(node.args[0], moves)) != ZERO
        else ZERO
        for node in outermost_derivatives(term.g[f])
    }
    return tangent(term.g[f], directions)


def _corrections(problem: Problem, weights: list[Expr], size: Expr) -> list[Expr]:
    """Return Itô's drift less Stratonovich's, given ½σ²·Qᵢᵢ of each term and ½σ²."""
    total = [ZERO] * len(problem.model.fields)
    for number, (term, weight) in enumerate(zip(problem.noise.terms, weights, strict=True)):
        own = _of_random_flux(problem.model, term) if term.law.is_conservative else term.milstein_terms
        total = [
            total[f] + weight * slope + size * _of_transport(term, number, f) for f, slope in enumerate(own)
        ]
    return total


def _with_drift(problem: Problem, weights: list[Expr], size: Expr) -> Problem:
    pairs = zip(problem.model.fields, _corrections(problem, weights, size), strict=True)
    fields = tuple(replace(f, reaction=f.reaction + correction) for f, correction in pairs)
    return replace(problem, model=replace(problem.model, fields=fields))


@lru_cache(maxsize=256)
def _silenced(problem: Problem) -> Problem:
    """Drop g, since at σ = 0 its domain and its curvature must not count."""
    g = problem.noise.g
    is_plain = all(map(is_affine, g)) and not (problem.model.is_linear and problem.changing)
    if is_plain or not (problem.model.is_linear or restrictions(g) or problem.has_jumps):
        return problem
    silent = problem.noise.with_g(lambda *_: ZERO)
    template = problem.template and replace(
        problem.template, noise=problem.template.noise.with_g(lambda *_: ZERO)
    )
    return replace(problem, noise=silent, template=template)


@lru_cache(maxsize=1024)
def _converted(problem: Problem, grid: Grid, sigma: float, sign: int) -> Problem:
    pairs = list(zip(problem.noise.terms, NODE_VARIANCES, strict=False))
    size = sign * sigma**2 / 2
    variances = [
        name if t.law.covariance == "q_wiener" else constant(t.law.variances(grid)[0]) for t, name in pairs
    ]
    weights = [_HALF_SIGMA_SQUARED * name for _, name in pairs]
    template = _with_drift(problem.template or problem, weights, _HALF_SIGMA_SQUARED)
    own = _with_drift(problem, [variance * size for variance in variances], constant(size))
    return replace(own, template=template, values=(*problem.values, (_HALF_SIGMA_SQUARED, size)))


@lru_cache(maxsize=1024)
def under(method: Method, problem: Problem) -> Problem:
    """Mark the problem if this method's step makes its gap's equation depend on the state or the time."""
    varying = {"value", "operator"}
    for sources, of_values, of_slopes in (
        (problem.model.reactions + problem.model.reacting_ends, {"reaction"}, {"R/X"}),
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
    model = problem.model
    return (
        problem.is_linear,
        problem.has_jumps,
        logs,
        model.is_coupled,
        model.space.is_nonlocal,
        len(field_maps(problem.sources)),
        bool(model.reacting_ends),
        len(problem.noise.terms),
    )


@lru_cache(maxsize=1024)
def compiled(problem: Problem) -> Problem:
    """Choose the template, unless these values change the kind of problem, as a whole exponent does."""
    template = problem.template and replace(problem.template, has_nonlinear_step=problem.has_nonlinear_step)
    return template if template and _character(template) == _character(problem) else problem
