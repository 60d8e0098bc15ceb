"""Whether a scheme's E‖U‖² stays bounded, from how R and g grow far out. docs/theory.md has the arguments."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, lru_cache

import numpy as np

from spdesweep.model.jacobian_bounds import jacobian_bounds_of, local_matrix
from spdesweep.model.point_model import point_model_of
from spdesweep.model.problem import Problem, is_affine
from spdesweep.model.scales import Scales
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.formulas import ALL_KINDS, is_linear, reads_increments, without_tamed_terms
from spdesweep.schemes.method import Method
from spdesweep.schemes.plain_step import growth_factor
from spdesweep.space.discretisation import in_stencils
from spdesweep.symbolic.enclosures import value_range
from spdesweep.symbolic.expressions import ZERO, Expr, apply, field_maps, nodes, state, substitute, symbols
from spdesweep.symbolic.intervals import EVERYTHING
from spdesweep.theory.coverage import is_of_family
from spdesweep.theory.linear import linear_rate
from spdesweep.theory.linearisation import linearise

BOUNDED = "bounded"
UNBOUNDED = "unbounded"
UNKNOWN = "unknown"
# A start this many times the size at which all nonlinear terms are at work is far out.
_FAR = 1e8
_ITERATIONS = 60
# No linear map of a `PointModel` gains this much in one step of its fastest time.
_SUPERLINEAR_GAIN = 1e6
_STIFF = 1e12


def affine_part(root: Expr) -> tuple[Expr, Expr]:
    """Split a sum into its terms that are affine in the state, and the rest."""
    parts: dict[Expr, tuple[Expr, Expr]] = {}
    for node in nodes([root]):
        fixed = [not symbols([arg], "u") for arg in node.args] if node.op in ("mul", "div") else []
        if is_affine(node):
            parts[node] = node, ZERO
        elif node.op in ("add", "sub", "neg") or (fixed and (fixed[1] or (fixed[0] and node.op == "mul"))):
            fixed = fixed or [False] * len(node.args)
            first, second = (
                apply(
                    node.op,
                    *(
                        arg if is_fixed else parts[arg][k]
                        for arg, is_fixed in zip(node.args, fixed, strict=True)
                    ),
                )
                for k in (0, 1)
            )
            parts[node] = first, second
        else:
            parts[node] = ZERO, node
    return parts[root]


def _with_terms(problem: Problem, reactions: list[Expr], g: Callable[[Expr, int], Expr]) -> Problem:
    fields = tuple(
        replace(field, reaction=r) for field, r in zip(problem.model.fields, reactions, strict=True)
    )
    return Problem(replace(problem.model, fields=fields), problem.noise.with_g(g))


def _highest(system: System, expression: Expr) -> float:
    bounds = jacobian_bounds_of(system)
    found = value_range(
        expression, lambda leaf: EVERYTHING if leaf.value[0] == "u" else bounds.coefficient(leaf)
    )
    return float(found.high)


def _are_bounded(system: System, expressions: list[Expr]) -> bool:
    return all(_highest(system, apply("abs", in_stencils(own))) < math.inf for own in expressions)


def _far_method(method: Method) -> Method | None:
    """Return the step without its tamed terms, unless that is still not linear in R and g."""
    far = without_tamed_terms(method)
    is_plain = all(is_linear(formula, ALL_KINDS - {"dg"}) for formula in far.formulas)
    return far if is_plain and not far.follows_reaction else None


class Growth:
    """The behaviour at infinity of a system whose fields are in their own units."""

    def __init__(self, system: System, sigma: float, scales: Scales) -> None:
        self.system = system
        self.sigma = sigma
        self.scales = scales
        self.problem = system.problem
        self.model = point_model_of(system.problem, system.grid)
        self.terms = system.terms
        self.is_coercive = cache(self._is_coercive)
        self.far_problem = cache(self._far_problem)
        self.is_noisy = np.array([bool(sigma) and self.problem.noise.moves(f) for f in range(system.fields)])

    @np.errstate(all="ignore")
    def _escapes(self, terms: list[Expr], weight: float) -> bool:
        """Tell whether x ↦ x + weight·terms(x) runs away ever faster, from ±x far out in the noisy fields."""
        if all(map(is_affine, terms)):
            return False
        signs = np.array(list(itertools.product([1.0, -1.0], repeat=self.model.fields))).T
        far = _FAR * max(1.0, self.scales.nonlinear_size)
        x = signs * (np.where(self.is_noisy, far, 1) * np.linspace(1, 0.63, self.model.fields))[:, None]
        has_escaped = np.zeros(signs.shape[1], bool)
        size = abs(x).max(axis=0)
        streak = np.zeros(signs.shape[1], int)
        for _ in range(_ITERATIONS):
            values = self.model.values(terms, x)
            largest = np.take_along_axis(values, np.nan_to_num(abs(values)).argmax(axis=-1)[..., None], -1)[
                ..., 0
            ]
            x = x + weight * largest
            before = size
            size = abs(x).max(axis=0)
            # A term that only feeds another field gains once for each link of the chain.
            streak = np.where(size > _SUPERLINEAR_GAIN * before, streak + 1, 0)
            has_escaped |= streak > self.model.fields
            x *= np.minimum(1, max(far, 1e25) / size)
            size = abs(x).max(axis=0)
        return bool((has_escaped & has_escaped[::-1]).any())

    @cached_property
    def reaction_escapes(self) -> bool:
        return self._escapes(self.model.reactions, 1 / self.scales.fastest_rate)

    @cached_property
    def noise_escapes(self) -> bool:
        return self._escapes(self.model.g, self.sigma / math.sqrt(self.scales.fastest_rate))

    @cached_property
    def has_bounded_sources(self) -> bool:
        """Tell whether R(0), g(0) and the data at the ends stay bounded for all times."""
        sources = [*self.terms.reaction, *self.terms.forcing, *(self.terms.g if self.sigma else [])]
        return _are_bounded(
            self.system, [substitute(s, dict.fromkeys(symbols([s], "u"), ZERO)) for s in sources]
        )

    def _far_problem(self, reads_reaction: bool) -> System | None:
        """Return the linear problem from which this one differs by bounded terms, if there is one."""
        problem = self.problem
        grid = self.system.grid
        none = (ZERO, ZERO)
        linear_r, rest_r = map(
            list,
            zip(*(affine_part(r) if reads_reaction else none for r in problem.model.reactions), strict=True),
        )

        def part_of_g(k: int) -> Callable[[Expr, int], Expr]:
            return lambda g, _: affine_part(g)[k] if self.sigma else ZERO

        rest = system_of(_with_terms(problem, rest_r, part_of_g(1)), grid)
        is_near = _are_bounded(rest, [*rest.terms.reaction, *rest.terms.g])
        return (
            system_of(_with_terms(problem, linear_r, part_of_g(0)), grid)
            if is_near and not problem.model.reacting_ends
            else None
        )

    @cached_property
    def _coupling(self) -> tuple[float, float]:
        """Bound the slopes of R and of g with respect to the other fields."""
        sizes = []
        for rows in (self.terms.reaction_jacobian, self.terms.g_jacobian if self.sigma else []):
            others = [
                e
                for f, row in enumerate(local_matrix(rows, self.model.fields))
                for g, e in enumerate(row)
                if f % len(row) != g
            ]
            sizes.append(max((_highest(self.system, apply("abs", e)) for e in others), default=0.0))
        return sizes[0] * self.model.fields, sizes[1] * len(self.terms.g)

    def _is_coercive(self, milstein_step: float = 0.0) -> bool:
        """Tell whether 2⟨U, f(U)⟩ + σ²·Qᵢᵢ·‖g(U)‖² ≤ C − ν‖U‖², with Milstein's term of this step if any."""
        noise = self.problem.noise
        terms = self.terms
        variance = self.sigma**2 * self.model.variance
        model = self.problem.model
        is_plain = model.is_local and not model.is_coupled and self.system.operator.is_symmetric
        if not (is_plain and (noise.is_additive or not (noise.is_conservative or noise.is_transport))):
            return False
        of_reaction, of_noise = self._coupling
        if not of_reaction + of_noise < math.inf or (of_noise and milstein_step):
            return False
        gain = 2 * of_reaction + 2 * variance * of_noise**2 + 1e-9 * self.scales.fastest_rate
        for f in range(self.model.fields):
            u = state(f)
            others = {state(g): ZERO for g in range(self.model.fields) if g != f}
            r, g, milstein = (
                substitute(part[f], others)
                for part in (terms.reaction, terms.noise_sizes, terms.milstein_terms)
            )
            total = (
                u * r * 2
                + g * g * (variance * (2 if of_noise else 1))
                + u * u * (gain - 2 * self.model.damping[f])
            )
            if (
                not _highest(self.system, total + milstein * milstein * (milstein_step * variance**2 / 2))
                < math.inf
            ):
                return False
        return True

    def overshoots(self, method: Method) -> bool:
        """Tell whether the step throws a state that is far out further out still, on the other side."""
        far = _far_method(method)
        if not (far and growth_factor(far, 0, _STIFF) > 1 + 1e-6 and self.reaction_escapes):
            return False
        return not method.solves_for_reaction or self.model.fields == 1 or self.is_coercive()

    def _of_far_problem(self, method: Method, dt: float) -> str:
        needs_slopes = method.noise_degree > 1 and not all(map(is_affine, self.problem.noise.g))
        far = self.far_problem(method.solves_for_reaction or "reaction" in method.kinds)
        if far is None or (needs_slopes and self.sigma):
            return UNKNOWN
        linearised = linearise(far, self.sigma != 0, reads_increments=reads_increments(method))
        rate = linear_rate(linearised, self.sigma, method, dt)
        return BOUNDED if rate < 0 else UNBOUNDED if rate > 0 and self.is_noisy.all() else UNKNOWN

    def _has_energy_estimate(self, method: Method) -> bool:
        """Tell whether the step is one for which a coercive equation is known to give bounded moments."""
        if method == SCHEMES["bdf2"].method(1):
            return self.problem.noise.is_additive or not self.sigma
        is_known = any(
            is_of_family(method, name) for name in ("theta_maruyama", "theta_milstein", "split_step")
        )
        return is_known and growth_factor(method, 0, _STIFF) < 1 - 1e-6

    def moments(self, method: Method, dt: float, own_rate: float, is_proved: bool) -> str:
        """Classify E‖U‖², given the step's `linear_rate` and whether it is proved to contract everywhere."""
        if self.problem.is_restricted or not self.has_bounded_sources:
            return UNKNOWN
        if is_proved or self.problem.is_linear:
            return BOUNDED if is_proved or own_rate < 0 else UNBOUNDED if own_rate > 0 else UNKNOWN
        if field_maps(self.problem.sources) or not (far := _far_method(method)):
            return UNKNOWN
        reaches_far = self.is_noisy.any() and any(term.kind == "noise" for term in far.terms)
        if reaches_far and self.overshoots(method):
            return UNBOUNDED
        if self._has_energy_estimate(method) and self.is_coercive(dt * method.has_milstein_term):
            return BOUNDED
        is_opposed = method.solves_for_reaction and not self.problem.model.is_linear
        if reaches_far and not is_opposed and self.noise_escapes:
            return UNBOUNDED
        return self._of_far_problem(far, dt)

    @cached_property
    def _secant_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate the most that R pulls each field back, −R(u)/u at ±u, with the other fields near 1."""
        sizes = np.geomspace(1e-6, 1e12, 1801) * max(1.0, self.scales.nonlinear_size)
        table = []
        for f, reaction in enumerate(self.model.reactions):
            both = np.array([sizes, -sizes])
            u = np.where(np.arange(self.model.fields)[:, None, None] == f, both, 1.0)
            pull = self.model.values(
                [reaction], u * (np.arange(self.model.fields) != f)[:, None, None]
            ) - self.model.values([reaction], u)
            table.append(np.fmax.reduce(pull[0] / both[..., None], axis=(0, -1)))
        return sizes, np.array(table)

    def overshoot_radius(self, method: Method, dt: float) -> tuple[int, float]:
        """Return the field that overshoots first, and the size in its unit beyond which it always does."""
        sizes, slopes = self._secant_slopes
        is_safe = ~(dt * slopes > _stability_limit(method))
        radii = np.append(sizes, np.inf)[
            np.where(is_safe.any(axis=1), len(sizes) - is_safe[:, ::-1].argmax(axis=1), 0)
        ]
        return int(radii.argmin()), float(radii.min()) if self.problem.model.is_local else math.inf


@lru_cache(maxsize=256)
def _stability_limit(method: Method) -> float:
    """Bisect for the h·|R′| at which the step's factor passes 1 in size."""
    low = 1e-3
    high = _STIFF
    for _ in range(30):
        middle = math.sqrt(low * high)
        low, high = (
            (low, middle) if growth_factor(without_tamed_terms(method), 0, middle) > 1 else (middle, high)
        )
    return high


growth_of = lru_cache(maxsize=16)(Growth)
