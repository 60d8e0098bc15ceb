"""Whether a scheme can take a problem, and whether it solves the equation that it is given."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from spdesweep.config.document import ConfigFault
from spdesweep.model.point_model import point_model_of
from spdesweep.model.problem import Problem
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.model.terms import terms_of
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.consistency import Point, inconsistency
from spdesweep.schemes.convolution import MOST_TURNING, fastest_wave
from spdesweep.schemes.method import DW, DW_OLD, NOISES, OF_NOISE, QUOTIENTS, VARIANCE, Method, kind_of
from spdesweep.schemes.scheme import Scheme
from spdesweep.schemes.text import SchemeError
from spdesweep.space.grid import Grid
from spdesweep.space.operators import MOST_DENSE_NODES
from spdesweep.sweep.dimensions import SIGMA
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.derivatives import has_derivatives, order_of
from spdesweep.symbolic.expressions import MAP, ZERO, field_maps, nodes, substitute

# Of a long axis of θ, this many values are tried for consistency.
_MOST_THETAS = 11
_TRIED_STATES = 16
_MOST_PROBLEMS = 16
_TRIED_SIZES = 0.8, 0.37


def check_step(scheme: Scheme, thetas: Sequence[float]) -> None:
    for theta in thetas if scheme.has_theta else thetas[:1]:
        try:
            scheme.method(theta)
        except SchemeError as error:
            at = f" (With θ = {theta:g}.)" if scheme.has_theta and "zero" in str(error) else ""
            raise ConfigFault(
                f'line {error.line + 1} of scheme "{scheme.name}": {error}{at}', "step", error.line
            ) from None


def _levy_areas(problem: Problem) -> str:
    if problem.noise.is_conservative:
        return "the noise is conservative"
    if not (problem.noise.is_nodewise or problem.noise.is_additive):
        if problem.noise.is_transport:
            return "g reads other nodes"
        return "several Wiener processes drive one field, as with a sum of terms or with complex increments"
    names = [field.name for field in problem.model.fields]
    reasons = (
        f'the g of "{names[f]}" depends on "{names[w]}", which another Wiener process drives'
        for f, w in problem.noise.crossings
    )
    return next(reasons, "")


@np.errstate(all="ignore")
def _singular_quotient(system: System, kind: str) -> str:
    """Name a field whose R/X or g/X is not finite where the field is 0, whatever the others are."""
    terms = system.terms
    generator = np.random.default_rng(0)
    sources = terms.reaction if kind == "R/X" else terms.g
    for f, field in enumerate(system.problem.model.fields):
        u = generator.uniform(0.1, 1, (system.fields, _TRIED_STATES, system.grid.size))
        # Its neighbours are not 0, as they are in a front.
        at = np.broadcast_to(generator.random(u.shape[1:]) < 0.5, u.shape[1:])
        found = []
        for value in (0.0, 1e-40):
            u[f][at] = value
            found.append(system.evaluate([sources[f], terms.quotients[kind][f]], u, 0.37))
        (source, limit), (_, near) = np.array(found)[..., at]
        if not (
            (abs(source) < 1e-13).all()
            and np.isfinite(limit).all()
            and (abs(near - limit) <= 0.01 * (1 + abs(limit))).all()
        ):
            return field.name
    return ""


def _unconverted(problem: Problem, grid: Grid) -> str:
    """Say why the drift between Itô's and Stratonovich's transport noise is not known, or nothing."""
    model = problem.model
    if field_maps(problem.noise.g):
        return "that is not served for a nonlocal g"
    laws = [term.law for term in problem.noise.terms if has_derivatives(term.g)]
    if model.robin_ends or model.has_mixed_ends:
        return "that needs ends that do not depend on the fields or differ between them"
    if model.space.has_filters and any(law.covariance != "scalar" for law in laws):
        return "that needs space: differences, or scalar noise"
    if max(grid.shape) > MOST_DENSE_NODES and any(law.is_coloured for law in laws):
        return f"that is served on up to {MOST_DENSE_NODES:,} nodes along an axis"
    return ""


def _too_large(method: Method, problem: Problem, grid: Grid, dt: float) -> str:
    model = problem.model
    limit = (
        f"on up to {MOST_DENSE_NODES:,} unknowns, not {grid.size * len(model.fields):,}. Use a larger dx, or"
    )
    if method.is_exponential and not model.has_uniform_diffusion and grid.size > MOST_DENSE_NODES:
        return (
            f"takes variable diffusion on up to {MOST_DENSE_NODES:,} nodes, not {grid.size:,}. Use a larger "
            "dx, or semi_implicit_euler."
        )
    if not model.is_coupled:
        return ""
    operator = system_of(problem, grid).operator
    if not (operator.real_modes is not None or operator.fits_densely):
        if method.is_exponential:
            return (
                f"takes a linear part that sines and cosines do not diagonalise {limit} semi_implicit_euler."
            )
        is_odd = any(order_of(field.coupling) > 2 for field in model.fields)
        if is_odd and model.space.has_filters and any(stage.operator for stage in method.stages_with_starter):
            return f"solves for such dispersion {limit} space: differences."
    elif method.has_convolution and (angle := fastest_wave(dt * operator.eigenvalues)) > MOST_TURNING:
        return (
            f"draws the convolution of waves that turn by up to {MOST_TURNING:g} in a step, not {angle:.3g}. "
            "Use a smaller dt."
        )
    return ""


def _reacts_by_node(problem: Problem, method: Method, is_noisy: bool) -> bool:
    terms = terms_of(problem)
    has_neighbours = any(shift for row in terms.reaction_jacobian for _, shift in row)
    is_corrected = is_noisy and problem.noise.is_transport and method.calculus != problem.noise.calculus
    return not (
        has_neighbours or is_corrected or any(own.op.startswith(MAP) for own in nodes(terms.reaction))
    )


def _obstacle(method: Method, problem: Problem, grid: Grid, is_noisy: bool) -> str:
    """Say what a method would need that the problem does not give."""
    noise = problem.noise
    if method.follows_reaction and not _reacts_by_node(problem, method, is_noisy):
        return "takes reaction_flow, which needs a reaction that reads only its own node"
    if is_noisy and method.has_milstein_term and (reason := _levy_areas(problem)):
        return f"would need Lévy areas, as {reason}"
    takes_parts = method.kinds & OF_NOISE - NOISES.keys() or {DW, DW_OLD, VARIANCE} & set(method.leaves)
    at_zero = {leaf: ZERO for leaf in method.leaves if kind_of(leaf) == "milstein"}
    is_idle = method.kinds & OF_NOISE <= {"milstein", *NOISES} and {
        substitute(e, at_zero) for e in method.formulas
    } == {ZERO}
    if is_noisy and takes_parts and not (noise.is_nodewise or is_idle):
        return "uses g, dW or Q outside g(X)*dW, but this noise is not g times one increment at each node"
    if is_noisy and method.has_convolution and not noise.is_additive:
        return "draws a convolution, which needs additive noise, but g depends on the state"
    if (
        is_noisy
        and noise.is_transport
        and method.calculus != noise.calculus
        and (reason := _unconverted(problem, grid))
    ):
        return (
            f"reads the noise in another sense than its interpretation, and with a derivative in g {reason}"
        )
    for kind in sorted(method.kinds & QUOTIENTS.keys() - (set() if is_noisy else {"g/X"})):
        if name := _singular_quotient(system_of(problem, grid), kind):
            return f'takes {kind[0]}(U)/U, which is not finite where "{name}" is 0'
    return ""


def check_scheme(
    scheme: Scheme, thetas: Sequence[float], problem: Problem, grid: Grid, is_noisy: bool, dt: float
) -> None:
    if (
        is_noisy
        and problem.noise.is_transport
        and problem.noise.calculus != "ito"
        and (reason := _unconverted(problem, grid))
    ):
        raise ConfigFault(f"Stratonovich noise with a derivative in g is judged in Itô's form, and {reason}.")
    for method in {scheme.method(theta) for theta in (thetas[0], thetas[len(thetas) // 2], thetas[-1])}:
        if obstacle := _obstacle(method, problem, grid, is_noisy):
            families = (own for own in SCHEMES.values() if own.theta is None)
            serving = [own.name for own in families if not _obstacle(own.method(1), problem, grid, is_noisy)]
            raise ConfigFault(f"{scheme.name} {obstacle}. These serve: {', '.join(serving)}.")
        if excess := _too_large(method, problem, grid, dt):
            raise ConfigFault(f"{scheme.name} {excess}")


@np.errstate(all="ignore")
def _points_of(sweep: Sweep) -> Iterator[Point]:
    """Yield each field's reaction and noise at a few states, in each of the sweep's first problems."""
    for place in itertools.islice(sweep.places(SIGMA), _MOST_PROBLEMS):
        model = point_model_of(sweep.problem(place), sweep.grid(place))
        sigma = sweep.spec.sigma[place[SIGMA]]
        for size in _TRIED_SIZES:
            u = size * np.linspace(1, 0.7, model.fields)
            values = model.values([*model.reactions, *model.g], u).reshape(2, model.fields, -1)
            middle = values.shape[-1] // 2
            slopes = model.slopes(u)[1, ..., middle].diagonal()
            for own in zip(
                u, values[0, :, middle], sigma * values[1, :, middle], sigma * slopes, strict=True
            ):
                yield from [Point(*map(float, own))] if np.isfinite(own).all() else []


def warnings_of_scheme(scheme: Scheme, sweep: Sweep, thetas: Sequence[float]) -> Iterator[str]:
    """Say at which θ a user's step misses one of the sweep's equations, with the figures of the first."""
    if SCHEMES.get(scheme.name) == scheme:
        return
    tried = thetas[:: 1 + (len(thetas) - 1) // _MOST_THETAS] if scheme.has_theta else thetas[:1]
    by_kind = defaultdict(list)
    for theta in tried:
        method = scheme.method(theta)
        # A step that serves an arbitrary equation serves these. Any other may have one's flow built in.
        points = _points_of(sweep) if inconsistency(method) else ()
        if fault := next(filter(None, (inconsistency(method, point) for point in points)), ""):
            by_kind[fault.partition(":")[0]].append((theta, fault))
    for (theta, fault), *others in by_kind.values():
        also = (
            f" It also misses the equation at θ = {', '.join(f'{other:g}' for other, _ in others)}."
            if others
            else ""
        )
        where = f" at θ = {theta:g}" if scheme.has_theta else ""
        yield f'scheme "{scheme.name}"{where} {fault}.{also}'
