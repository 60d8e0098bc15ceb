"""What can be refused only once the equations, the grids and the schemes are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.config.document import ConfigFault, inside
from spdesweep.experiments.stationary.average import BINS
from spdesweep.model.noise import Noise
from spdesweep.model.observables import has_room_for
from spdesweep.model.problem import Field, Model
from spdesweep.space.covariances import MOST_TORUS_NODES, has_embedding
from spdesweep.space.grid import Grid
from spdesweep.space.operators import diffusion_at_faces
from spdesweep.sweep.dimensions import DX, Index
from spdesweep.sweep.scheme_checks import check_scheme, check_step
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic import expressions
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
    nodes,
    state,
)

_MAX_SAVED_VALUES = 10**8
# A Gaussian covariance is drawn on a ring some nine times as long.
_MOST_NODES_IN_A_CORRELATION_LENGTH = 200_000
_OPERATIONS = {**expressions.NUMPY, **dict.fromkeys(DIFFERENCES, lambda value: value * 0 + 1)}


def _finite(root: Expr, leaves: Mapping[Expr, Any], *place: str | int) -> np.ndarray:
    values = np.broadcast_to(evaluate([root], leaves.__getitem__, _OPERATIONS)[0], leaves[X].shape)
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
    place, (axis,) = ("fields", field.name, "diffusion"), grid.axes
    d = diffusion_at_faces(field.linear_part, grid)
    if not (fine := (abs(d) <= 1e30) & ((d >= 0) | (field.hyperdiffusion != ZERO))).all():
        fix = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."
        raise ConfigFault(f"is {d[~fine][0]:g} at x = {axis.faces[~fine][0]:g}. {fix}", *place)


def _check_model(model: Model, grid: Grid, order: int) -> None:
    """Refuse what would make every path NaN at once, and so pass for divergence."""
    at_nodes: dict[Expr, Any] = {**grid.positions, T: np.float64(0), RANDN: 0.5, RAND: 0.5}
    at_ends: list[dict[Expr, Any]] = [{**grid.on_side(side), T: np.float64(0)} for side in model.domain.sides]
    for index, field in enumerate(model.fields):
        values = [_finite(e, at_nodes, field.name, "initial", i) for i, e in enumerate(field.initial)]
        at_nodes[state(index)] = values[0]
        for side, (data, boundary) in enumerate(zip(field.ends, model.domain.boundaries, strict=True)):
            at_ends[side][state(index)] = _finite(data, at_ends[side], field.name, boundary.data_key)
            if data != ZERO and grid.axes[side // 2].intervals < (fewest := boundary.fewest_intervals(order)):
                raise ConfigFault(
                    f"needs {fewest} intervals or more. Use a smaller dx.",
                    "fields",
                    field.name,
                    boundary.data_key,
                )

        if obstacle := model.space.obstacle(field.linear_part):
            raise ConfigFault(obstacle, "fields", field.name, "diffusion")
        if not field.linear_part.is_uniform:
            _check_diffusion(field, grid)
    for field in model.fields:
        _finite(field.reaction, at_nodes, field.name, "reaction")
        for node in nodes([field.reaction]):
            for side in model.domain.sides_read_by(DIFFERENCES[node.op][1]) if node.op in DIFFERENCES else ():
                _finite(node.args[0], at_ends[side], field.name, "reaction")


def _check_noise(noise: Noise, grid: Grid) -> None:
    if noise.spectrum is not None:
        variances = noise.mode_variances(grid)
        if not (fine := (variances >= 0) & (variances < 1e100)).all():
            found = f"is {variances[~fine][0]:g} at k = {grid.mode_numbers()[~fine][0]:g}"
            raise ConfigFault(f"{found}. Give a variance: finite, and not negative.", "spectrum")
        if not variances.any():
            raise ConfigFault(
                f"is 0 for all {grid.size} modes at Δx = {grid.dx:g}. For no noise, set sigma: 0.", "spectrum"
            )
    length, fix = noise.correlation_length, "For noise that is the same everywhere, use covariance: scalar."
    if length > _MOST_NODES_IN_A_CORRELATION_LENGTH * grid.dx:
        found = f"{length:g} is over {_MOST_NODES_IN_A_CORRELATION_LENGTH:,} times Δx"
        raise ConfigFault(f"{found}. {fix}", "correlation_length")
    if length and not has_embedding(noise.covariance, length, grid):
        found = f"{length:g} would be drawn on a torus of over {MOST_TORUS_NODES:,} nodes at Δx = {grid.dx:g}"
        raise ConfigFault(f"{found}. Shorten it, or use a larger dx or gaussian. {fix}", "correlation_length")


def _check_observed_derivatives(sweep: Sweep, place: Index) -> None:
    space, grid = sweep.problem(place).model.space, sweep.grid(place)
    for name, observable in sweep.observables(place).items():
        if not has_room_for(observable, space, grid):
            found = (
                f"takes a derivative, which with {space.description} is served for up to 2,048 or 160² nodes"
            )
            raise ConfigFault(f"{found}, not {grid.size:,}. Use a larger dx.", "observables", name)


def check_sweep(sweep: Sweep) -> None:
    for index, scheme in enumerate(sweep.schemes):
        with inside("scheme", index):
            check_step(scheme, sweep.spec.theta)
    checked = set[object]()
    for place in sweep.places(DX):
        problem, grid = sweep.problem(place), sweep.grid(place)
        if grid.size == 0:
            name, length = sweep.axes["model"][place[0]], min(a.length for a in grid.axes if not a.size)
            found = f'Δx = {grid.dx:g} leaves no node in the length {length:g} of model "{name}"'
            raise ConfigFault(f"{found}. Nearest: {length:.12g}/2, {length:.12g}/3.", "dx")
        try:
            with inside("model", place[0]):
                if (problem.model, grid) not in checked:
                    _check_model(problem.model, grid, sweep.spec.model[place[0]].order)
                    checked.add((problem.model, grid))
            with inside("noise", place[1]):
                _check_noise(problem.noise, grid)
        except ConfigFault as fault:
            raise ConfigFault(sweep.qualified(str(fault), place), *fault.place) from None
        _check_observed_derivatives(sweep, place)
        for index, scheme in enumerate(sweep.schemes):
            with inside("scheme", index):
                check_scheme(scheme, sweep.spec.theta, problem, grid, any(sweep.spec.sigma))
    sweep.observables.check()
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
