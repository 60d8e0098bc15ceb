"""What can be refused only once the equations, the grids and the schemes are known."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.noises import law_of
from spdesweep.config.problem_schema import REPLACES, ModelSpec
from spdesweep.experiments.stationary.average import BINS
from spdesweep.model.noise import Law
from spdesweep.model.problem import Field, Model, Problem, sides_of_fluxes
from spdesweep.space.covariances import MOST_TORUS_NODES, has_embedding
from spdesweep.space.discretisation import MOST_NONLOCAL
from spdesweep.space.grid import Grid
from spdesweep.space.kernels import KernelError
from spdesweep.space.nonlocal_terms import MOST_NODES_OF_A_MATRIX, nonlocal_map
from spdesweep.space.operators import MOST_DENSE_NODES, diffusion_at_faces
from spdesweep.sweep.dimensions import DX, Index
from spdesweep.sweep.scheme_checks import check_scheme, check_step
from spdesweep.sweep.stated import StatedReference
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic import expressions
from spdesweep.symbolic.derivatives import FLUXES
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    POSITIONS,
    RAND,
    RANDN,
    ZERO,
    Expr,
    T,
    X,
    evaluate,
    field_maps,
    nodes,
    state,
    symbols,
)

_MAX_SAVED_VALUES = 10**8
# A Gaussian covariance is drawn on a ring some nine times as long.
_MOST_NODES_IN_A_CORRELATION_LENGTH = 200_000
_OPERATIONS = {**expressions.NUMPY, **dict.fromkeys(DIFFERENCES, lambda value: value * 0 + 1)}

# `spdesweep run` and then the Snakefile load one config, and many meshes take seconds to check.
_sound_digests = set[str]()


def _finite(root: Expr, leaves: Mapping[Expr, Any], *place: str | int) -> np.ndarray:
    operations = _OPERATIONS | dict.fromkeys(field_maps([root]), _OPERATIONS["laplace"])
    values = np.broadcast_to(evaluate([root], leaves.__getitem__, operations)[0], leaves[X].shape)
    if not (fine := abs(values) < 1e100).all():
        at = (
            f"{name} = {leaves[p][~fine][0]:g}"
            for name, p in zip("xy", POSITIONS, strict=True)
            if p in leaves
        )
        found = f"is {values[~fine][0]:g} at {', '.join(at)} at the start"
        raise ConfigFault(f"{found}. Keep the values inside its domain.", "fields", *place)
    return values


def _check_diffusion(field: Field, grid: Grid) -> None:
    place = ("fields", field.name, "diffusion")
    (axis,) = grid.axes
    d = diffusion_at_faces(field.linear_part, grid)
    if not (
        fine := (abs(d) <= 1e30) & ((d >= 0) | (field.hyperdiffusion != ZERO) | (field.coupling != ZERO))
    ).all():
        fix = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."
        raise ConfigFault(f"is {d[~fine][0]:g} at x = {axis.faces[~fine][0]:g}. {fix}", *place)


def _check_served(model: Model, grid: Grid) -> None:
    """Refuse what a discretisation cannot take."""
    for field in model.fields:
        has_flux = (
            any(node.op in FLUXES for node in nodes([part])) for part in (field.coupling, field.reaction)
        )
        if (remedy := model.space.flux_remedy) and not field.linear_part.is_uniform:
            raise ConfigFault(f"varies with x, which is {remedy}", "fields", field.name, "diffusion")
        if remedy and any(has_flux):
            raise ConfigFault(
                f"holds a flux form, diff(a*u_x), which is {remedy}", "fields", field.name, "reaction"
            )
        if model.space.has_filters and (field.boundaries or symbols(field.ends, "u")):
            key, found = (
                ("boundary", "differs from another field's")
                if field.boundaries
                else ("boundary_slope", "holds a field")
            )
            fix = "Use space: differences."
            raise ConfigFault(
                f"{found}, which is unsupported with {model.space.description}. {fix}",
                "fields",
                field.name,
                key,
            )
        if not field.linear_part.is_uniform:
            _check_diffusion(field, grid)
        has_waves = model.space.has_filters and not model.space.has_mass_matrix
        if has_waves and set(field.walls) & sides_of_fluxes(field):
            found = f"closes a first derivative, which is unsupported with {model.space.description}"
            raise ConfigFault(
                f"{found}. Use space: differences or elements.", "fields", field.name, "boundary"
            )


def _check_nonlocal(problem: Problem, grid: Grid) -> None:
    model = problem.model
    ops = field_maps([*problem.sources, *(field.coupling for field in model.fields)])
    if len(ops) > MOST_NONLOCAL:
        raise ConfigFault(
            f"holds {len(ops)} kinds of nonlocal term; the limit is {MOST_NONLOCAL}. Merge some kernels."
        )
    if ops and not model.has_uniform_diffusion and grid.size > MOST_DENSE_NODES:
        found = (
            f"has a nonlocal term beside a diffusion that varies, which is served on {MOST_DENSE_NODES:,} "
            "nodes"
        )
        raise ConfigFault(f"{found}, not on {grid.size:,}. Use a larger dx.")
    for term in (nonlocal_map(op, grid) for op in ops if op.kind == "convolve"):
        if term.is_dense and grid.size > MOST_NODES_OF_A_MATRIX:
            found = (
                f"takes convolve as a dense product, on up to {MOST_NODES_OF_A_MATRIX:,} nodes and not "
                f"{grid.size:,}"
            )
            raise ConfigFault(f"{found}. Use a larger dx, or periodic sides.")
        if not np.isfinite(term.kernel).all():
            raise ConfigFault(
                "has a convolve whose kernel is not finite at some distance r. Cut it off, as in "
                "1/max(r, dx)."
            )


def _check_model(model: Model, grid: Grid, order: int) -> None:
    """Refuse what would make every path NaN at once, and so pass for divergence."""
    at_nodes: dict[Expr, Any] = {**grid.positions, T: np.float64(0), RANDN: 0.5, RAND: 0.5}
    for index, field in enumerate(model.fields):
        values = [_finite(e, at_nodes, field.name, "initial", i) for i, e in enumerate(field.initial)]
        at_nodes[state(index)] = values[0]
    near = [
        {state(f): at_nodes[state(f)][grid.beside(side)] for f in range(len(model.fields))}
        for side in model.domain.sides
    ]
    at_ends: list[dict[Expr, Any]] = [
        {**grid.on_side(side), T: np.float64(0), **own} for side, own in enumerate(near)
    ]
    for (index, field), side in itertools.product(enumerate(model.fields), model.domain.sides):
        data = field.ends[side]
        boundary = model.domain_of(index).boundaries[side]
        values = [_finite(data, at_ends[side] | near[side], field.name, boundary.data_key)]
        at_ends[side][state(index)] = values[0]
        if data != ZERO and grid.axes[side // 2].intervals < (fewest := boundary.fewest_intervals(order)):
            raise ConfigFault(
                f"needs {fewest} intervals or more. Use a smaller dx.",
                "fields",
                field.name,
                boundary.data_key,
            )
    _check_served(model, grid)
    for field in model.fields:
        _finite(field.reaction + field.coupling, at_nodes, field.name, "reaction")
        for node in nodes([field.reaction]):
            for side in model.domain.sides_read_by(DIFFERENCES[node.op][1]) if node.op in DIFFERENCES else ():
                _finite(node.args[0], at_ends[side], field.name, "reaction")


@contextmanager
def _as_typed(spec: ModelSpec) -> Iterator[None]:
    """Place a fault at the field and the key that the user gave, and not at a part of either."""
    try:
        yield
    except ConfigFault as fault:
        section, part, key, *rest = fault.place
        name = str(part).partition(".")[0]
        key = next(
            (own for own, parts in REPLACES.items() if getattr(spec.fields[name], own) and key in parts), key
        )
        raise ConfigFault(str(fault), section, name, key, *rest) from None


def _check_law(law: Law, grid: Grid) -> None:
    if law.kernel:
        try:
            law.expansion(grid)
        except KernelError as error:
            raise ConfigFault(str(error), "kernel") from None
    if law.spectrum is not None:
        variances = law.mode_variances(grid)
        if not (fine := (variances >= 0) & (variances < 1e100)).all():
            found = f"is {variances[~fine][0]:g} at k = {grid.mode_numbers()[~fine][0]:g}"
            raise ConfigFault(f"{found}. Give a variance: finite, and not negative.", "spectrum")
        if not variances.any():
            raise ConfigFault(
                f"is 0 for all {grid.size} modes at Δx = {grid.dx:g}. For no noise, set sigma: 0.", "spectrum"
            )
    length = law.correlation_length
    fix = "For noise that is the same everywhere, use covariance: scalar."
    if length > _MOST_NODES_IN_A_CORRELATION_LENGTH * grid.dx:
        found = f"{length:g} is over {_MOST_NODES_IN_A_CORRELATION_LENGTH:,} times Δx"
        raise ConfigFault(f"{found}. {fix}", "correlation_length")
    if length and not has_embedding(law.covariance, length, grid):
        found = f"{length:g} would be drawn on a torus of over {MOST_TORUS_NODES:,} nodes at Δx = {grid.dx:g}"
        raise ConfigFault(f"{found}. Shorten it, or use a larger dx or gaussian. {fix}", "correlation_length")


def _check_noise(sweep: Sweep, place: Index) -> None:
    spec = sweep.spec.noise[place[1]]
    for term, where in (
        own for own in spec.summands if own[0].kernel or own[0].spectrum or own[0].correlation_length
    ):
        law = law_of(sweep.definition(place), term, where)
        with inside(*where):
            _check_law(law, sweep.grid(place))
    if any(term.complex for term, _ in spec.summands) and not any(
        f.complex for m in sweep.spec.model for f in m.fields.values()
    ):
        raise ConfigFault(
            "complex increments need a complex field. Give one complex: true, or remove it here."
        )


def _check_sweep(sweep: Sweep) -> None:
    for index, scheme in enumerate(sweep.schemes):
        with inside("scheme", index):
            check_step(scheme, sweep.spec.theta)
    checked = set[object]()
    for place in sweep.places(DX):
        problem, grid = sweep.problem(place), sweep.grid(place)
        if grid.size == 0:
            name = sweep.axes["model"][place[0]]
            length = min(a.length for a in grid.axes if not a.size)
            found = f'Δx = {grid.dx:g} leaves no node in the length {length:g} of model "{name}"'
            raise ConfigFault(f"{found}. Nearest: {length:.12g}/2, {length:.12g}/3.", "dx")
        try:
            with inside("model", place[0]):
                if (problem.model, grid) not in checked:
                    with _as_typed(spec := sweep.spec.model[place[0]]):
                        _check_model(problem.model, grid, spec.order)
                    checked.add((problem.model, grid))
                _check_nonlocal(problem, grid)
            with inside("noise", place[1]):
                _check_noise(sweep, place)
        except ConfigFault as fault:
            raise ConfigFault(sweep.qualified(str(fault), place), *fault.place) from None
        for index, scheme in enumerate(sweep.schemes):
            with inside("scheme", index):
                check_scheme(
                    scheme,
                    sweep.spec.theta,
                    problem,
                    grid,
                    any(sweep.spec.sigma),
                    sweep.dts[:, place[DX]].max(),
                )
    sweep.observables.check()
    if stated := sweep.spec.stated_reference:
        with inside("reference"):
            StatedReference(sweep, stated).check()
    if sweep.spec.field_statistics and sweep.field_values > _MAX_SAVED_VALUES // 4:
        found = f"would keep {sweep.field_values:,} values a cell; the limit is {_MAX_SAVED_VALUES // 4:,}"
        raise ConfigFault(f"{found}. Lower samples.", "field_statistics")
    kept = sweep.size * len(sweep.field_names) * (2 * sweep.most_nodes + 3 * BINS) * sweep.spec.stationary
    if kept > _MAX_SAVED_VALUES:
        found = f"would keep {kept:,} values of spectra and histograms; the limit is {_MAX_SAVED_VALUES:,}"
        raise ConfigFault(f"{found}. Split the sweep.", "stationary")
    if (saved := sweep.saved_values) > _MAX_SAVED_VALUES:
        found = f"would keep {saved:,} values a cell; the limit is {_MAX_SAVED_VALUES:,}"
        raise ConfigFault(f"{found}. Lower save_paths or samples.", "save_paths")


def check_once(sweep: Sweep) -> None:
    if sweep.digest not in _sound_digests:
        _check_sweep(sweep)
        _sound_digests.add(sweep.digest)
