"""Warnings of configs that are valid, but solve another problem than their authors are likely to mean."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spdesweep.config.completion import names_reached
from spdesweep.config.definitions import OF_THE_CELL
from spdesweep.config.noise_schema import NoiseSpec
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.experiments.linear_means import has_exact_errors, noise_lipschitz
from spdesweep.model.problem import Model, Problem, sides_of_fluxes, summands_of
from spdesweep.model.regularity import correction_is_infinite
from spdesweep.model.semidiscrete import system_of
from spdesweep.report.text.notes import in_words
from spdesweep.space.grid import Grid
from spdesweep.sweep.dimensions import DX
from spdesweep.sweep.scheme_checks import warnings_of_scheme
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.derivatives import order_of
from spdesweep.symbolic.expressions import DIFFERENCES, RAND, RANDN, ZERO, evaluate, nodes, symbols

# Past this L·t, the squared error of a geometric Brownian motion needs over 10⁵ paths for an interval.
_HOPELESS_SPREAD = 3.0


def _second_derivatives(model: Model, f: int) -> set[int]:
    """Find the fields of which one field's reaction takes a second derivative."""
    inner = [
        node for node in nodes([model.fields[f].reaction]) if node.op in DIFFERENCES and order_of(node) >= 2
    ]
    return {u.value[1] for u in symbols(inner, "u")}


def _ignored_data(spec: ModelSpec, model: Model) -> Iterator[str]:
    for name, given in spec.fields.items():
        field = model.fields[spec.stored_fields.index(given.names_of_parts(name)[0])]
        for side, value in spec.unused_data(name, "boundary_value").items():
            boundary = spec.boundaries_of(name)[side]
            is_meant = (
                given.boundary_value is not None
                and boundary.data_key
                and not spec.takes("boundary_value", name)
            )
            if value not in ("0", "0.0") or is_meant:
                yield (
                    f'the boundary_value {value} of "{name}" is not held at a {boundary.name} end. '
                    f"{boundary.advice_on_value}"
                )
        if given.boundary_slope is None or not spec.takes("boundary_value", name):
            continue
        if field.hyperdiffusion != ZERO:
            yield (
                f'"{name}" is hinged at a dirichlet end, where its value is held and {name}_xx = 0. Its '
                "boundary_slope is not held there: a clamped end cannot be stated."
            )
        elif not spec.takes("boundary_slope", name):
            yield (
                f'the boundary_slope of "{name}" is dropped, and {name} = '
                f"{spec.side_data(name, 'boundary_value')[0]} "
                "is held instead. To insulate it, give this field boundary: neumann."
            )


def _flux_through_walls(model: Model) -> Iterator[str]:
    for f, field in enumerate(model.fields):
        has_potential = _second_derivatives(model, f) or field.diffusion != ZERO
        if field.hyperdiffusion != ZERO and has_potential and model.domain_of(f).has_imposed_flux(field.ends):
            yield (
                f'the boundary_slope of "{field.name}" lets mass flow through the walls, as the second '
                "condition "
                f"there is {field.name}_xxx = 0. A wetting wall without flux cannot be stated."
            )


@np.errstate(all="ignore")
def _open_boxes(problem: Problem, grid: Grid) -> Iterator[str]:
    """Name the fields in divergence form whose sum would change less between walls."""
    model = problem.model
    for f, field in enumerate(model.fields):
        sides = set(model.domain_of(f).level_sides(field.ends)) & sides_of_fluxes(field) - set(field.walls)
        if not sides or any(own.op not in DIFFERENCES for own in summands_of(field)):
            continue
        closed = replace(field, walls=(*field.walls, *sides))
        fields = *model.fields[:f], closed, *model.fields[f + 1 :]
        u = np.random.default_rng(0).uniform(0.5, 0.6, (len(fields), grid.size))
        systems = (
            system_of(Problem(own, problem.noise), grid) for own in (model, replace(model, fields=fields))
        )
        first, second = (
            own.evaluate([own.terms.reaction[f] + own.terms.coupling[f]], u)[0] for own in systems
        )
        if abs(np.sum(first - second)) > 1e-9 * abs(first).sum():
            yield (
                f'the drift of "{field.name}" is a divergence, but its sum is not kept: neumann holds only '
                "the slope, and the drift carries mass through that side. For a wall, use boundary: no_flux."
            )


def _explicit_derivatives(model: Model, schemes: str) -> Iterator[str]:
    for f, field in enumerate(model.fields):
        # Beside hyperdiffusion, as in Cahn–Hilliard, an explicit second derivative is the usual splitting.
        taken = _second_derivatives(model, f) if field.hyperdiffusion == ZERO else set()
        if f in taken:
            yield (
                f'the reaction of "{field.name}" holds diffusion, which {schemes} will take explicitly, '
                "so that "
                'Δt must shrink like Δx². Give its linear part as "diffusion", or all of it as "drift".'
            )
        elif taken:
            yield (
                f'the reaction of "{field.name}" holds a second derivative of '
                f'"{model.fields[min(taken)].name}", '
                f"which {schemes} will take explicitly, stiff as it is. θ-Maruyama (theta_maruyama) takes "
                'it implicitly, and so does every scheme once it is linear and written in "drift".'
            )


@np.errstate(all="ignore")
def _undefined_starts(model: Model, grid: Grid) -> Iterator[str]:
    leaves = {name: values[:: 1 + grid.size // 64] for name, values in grid.positions.items()}
    leaves |= {RANDN: np.linspace(-6, 6, 13)[:, None, None], RAND: np.linspace(1e-9, 1 - 1e-9, 5)[:, None]}
    for field in model.fields:
        if not all(np.isfinite(values).all() for values in evaluate(field.initial, leaves.__getitem__)):
            yield (
                f'the initial data of "{field.name}" are not finite for some of their random numbers, and '
                "a cell "
                "that draws those is inconclusive. Guard the function, as in sqrt(max(…, 0))."
            )


def _of_noise(spec: NoiseSpec, model: ModelSpec, problem: Problem) -> Iterator[str]:
    if correction_is_infinite(problem):
        yield (
            "this Stratonovich noise has no limit as Δx → 0, as its variance at a point and its drift grow "
            "without bound. Use ito, or a smoother covariance."
        )
    for name in sorted(names_reached([term.g for term, _ in spec.summands], model) - model.fields.keys()):
        if OF_THE_CELL.get(name) == "sigma" and name not in model.parameters:
            yield f"g holds {name}, and the noise is σ·g·dW, so the amplitude is σ². Leave {name} out of g."


def _of_axes(sweep: Sweep) -> Iterator[str]:
    spec = sweep.spec
    if spec.theta != [1] and not any(scheme.has_theta for scheme in sweep.schemes):
        yield (
            f"theta has no effect on {' and '.join(sweep.axes['scheme'])}. Remove it, or use theta_maruyama."
        )
    if spec.reference == "equation" and not (spec.accuracy or spec.stationary):
        yield "reference measures no error without accuracy. Add a tolerance, such as accuracy: 5%."
    if spec.t_end and (late := np.unique(sweep.dts[sweep.ends_late]).tolist()):
        others = f", and {len(late) - 1} more steps overshoot it" if len(late) > 1 else ""
        yield (
            f"dt = {late[-1]:g} overshoots t_end = {spec.t_end:g} and ends at "
            f"{sweep.steps(late[-1]) * late[-1]:g}"
            f"{others}. Curves and errors are of that later time. Use steps that divide t_end."
        )


def _of_tails(sweep: Sweep) -> Iterator[str]:
    """Name the noises under which the mean-square errors will rest on paths too rare to sample."""
    if not sweep.spec.accuracy or sweep.spec.tolerances or sweep.spec.stated_reference:
        return
    for m, n in np.ndindex(sweep.shape[:2]):
        cell = sweep.cell((*sweep.general_place(m, n)[:DX], 0))
        is_exact = has_exact_errors(cell) and sweep.spec.reference == "mesh"
        if not is_exact and _HOPELESS_SPREAD < (spread := noise_lipschitz(cell) * sweep.end) < math.inf:
            yield (
                f'under noise "{sweep.axes["noise"][n]}", σ²·g′²·Q·t reaches {spread:.3g} at a node, so the '
                "mean-square errors will likely rest on rare paths and be NaN. Use median_error, or state "
                "the reference, as in reference: {dt: 2^-14}."
            )


def warnings_of(sweep: Sweep) -> list[str]:
    spec = sweep.spec
    found = list[str]()
    methods = {scheme.name: scheme.method(max(spec.theta)) for scheme in sweep.schemes}
    semi_implicit = " and ".join(
        name
        for name, method in methods.items()
        if (method.solves_for_diffusion or method.is_exponential) and not method.solves_for_reaction
    )
    for m, given in enumerate(spec.model):
        place = sweep.general_place(m, 0)
        model = sweep.problem(place).model
        own = [
            *_ignored_data(given, model),
            *_flux_through_walls(model),
            *_open_boxes(sweep.problem(place), sweep.grid(place)),
            *_undefined_starts(model, sweep.grid(place)),
        ]
        own += _explicit_derivatives(model, semi_implicit) if semi_implicit else []
        found += [f'model "{given.name}": {text}' for text in own]
        for n, noise in enumerate(spec.noise):
            problem = sweep.problem(sweep.general_place(m, n))
            found += [f'noise "{noise.name}": {text}' for text in _of_noise(noise, given, problem)]
            if spec.reference == "equation" and (reason := sweep.missing_limit(sweep.general_place(m, n))):
                subject = f'model "{given.name}" with noise "{noise.name}"'
                found.append(
                    f"{subject} has no limit as Δx → 0, and so gets no errors and no recommended cell: "
                    f"{in_words(reason)}"
                )
    found += [text for scheme in sweep.schemes for text in warnings_of_scheme(scheme, sweep, spec.theta)]
    return list(dict.fromkeys([*found, *_of_axes(sweep), *_of_tails(sweep)]))
