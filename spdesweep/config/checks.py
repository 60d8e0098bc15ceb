"""What can be refused only once the equations, the grids and the schemes are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.config.document import Fault, inside
from spdesweep.config.sweep import DX, Sweep
from spdesweep.problem import expressions
from spdesweep.problem.expressions import (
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
from spdesweep.problem.grid import Grid
from spdesweep.problem.model import Field, Model, Problem
from spdesweep.problem.noise import Noise
from spdesweep.problem.operators import MOST_DENSE_NODES, diffusion_at_faces
from spdesweep.schemes import SCHEMES
from spdesweep.studies.stationary import BINS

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
        raise Fault(f"{found}. Keep the values inside its domain.", "fields", *place)
    return values


def _check_diffusion(field: Field, grid: Grid) -> None:
    place, (axis,) = ("fields", field.name, "diffusion"), grid.axes
    if axis.order != 2:
        raise Fault(f"varies with x, which is unsupported at order {axis.order}. Set order: 2.", *place)
    d = diffusion_at_faces(field, grid)
    if not (fine := (abs(d) <= 1e30) & ((d >= 0) | (field.hyperdiffusion != ZERO))).all():
        fix = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."
        raise Fault(f"is {d[~fine][0]:g} at x = {axis.faces[~fine][0]:g}. {fix}", *place)


def _on_side(grid: Grid, side: int) -> dict[Expr, Any]:
    leaves = {name: values[grid.beside(side)] for name, values in grid.positions.items()}
    leaves[POSITIONS[side // 2]][:] = grid.axes[side // 2].ends[side % 2]
    return {**leaves, T: np.float64(0)}


def _check_model(model: Model, grid: Grid) -> None:
    """Refuse what would make every path NaN at once, and so pass for divergence."""
    at_nodes: dict[Expr, Any] = {**grid.positions, T: np.float64(0), RANDN: 0.5, RAND: 0.5}
    at_ends = [_on_side(grid, side) for side in range(len(grid.boundary))]
    for index, field in enumerate(model.fields):
        values = [_finite(e, at_nodes, field.name, "initial", i) for i, e in enumerate(field.initial)]
        at_nodes[state(index)] = values[0]
        for side, (leaves, data, kind) in enumerate(zip(at_ends, field.ends, grid.boundary, strict=True)):
            key = "boundary_slope" if kind == "neumann" else "boundary_value"
            leaves[state(index)] = _finite(data, leaves, field.name, key)
            if kind == "neumann" and data != ZERO and grid.axes[side // 2].intervals < model.order:
                raise Fault(
                    f"needs {model.order} intervals or more. Use a smaller dx.", "fields", field.name, key
                )
        if not field.is_uniform:
            _check_diffusion(field, grid)
    for field in model.fields:
        _finite(field.reaction, at_nodes, field.name, "reaction")
        for node in nodes([field.reaction]):
            for side, kind in enumerate(grid.boundary) if node.op in DIFFERENCES else ():
                if kind == "dirichlet" and side // 2 in DIFFERENCES[node.op][1]:
                    _finite(node.args[0], at_ends[side], field.name, "reaction")


def _check_noise(noise: Noise, grid: Grid) -> None:
    if noise.spectrum is not None:
        variances = noise.mode_variances(grid)
        if not (fine := (variances >= 0) & (variances < 1e100)).all():
            found = f"is {variances[~fine][0]:g} at k = {grid.mode_numbers()[~fine][0]:g}"
            raise Fault(f"{found}. Give a variance: finite, and not negative.", "spectrum")
        if not variances.any():
            raise Fault(
                f"is 0 for all {grid.size} modes at Δx = {grid.dx:g}. For no noise, set sigma: 0.", "spectrum"
            )
    length, fix = noise.correlation_length, "For noise that is the same everywhere, use covariance: scalar."
    if length > _MOST_NODES_IN_A_CORRELATION_LENGTH * grid.dx:
        found = f"{length:g} is over {_MOST_NODES_IN_A_CORRELATION_LENGTH:,} times Δx"
        raise Fault(f"{found}. {fix}", "correlation_length")
    if length and grid.is_rectangle:
        try:
            noise.colour(grid)
        except OverflowError as error:
            found = f"{length:g} {error} at Δx = {grid.dx:g}. Shorten it, or use a larger dx or gaussian"
            raise Fault(f"{found}. {fix}", "correlation_length") from None


def _levy_areas(problem: Problem) -> str:
    if problem.noise.is_conservative:
        return "the noise is conservative"
    names = [field.name for field in problem.model.fields]
    reasons = (
        f'the g of "{names[f]}" depends on "{names[w]}", which another Wiener process drives'
        for f, w in problem.noise.crossings
    )
    return next(reasons, "")


def _check_scheme(name: str, problem: Problem, grid: Grid, is_noisy: bool) -> None:
    method = SCHEMES[name].method(1)
    if is_noisy and "milstein" in method.kinds and (reason := _levy_areas(problem)):
        serving = [n for n, s in SCHEMES.items() if not s.parent and "milstein" not in s.method(1).kinds]
        raise Fault(f"{name} would need Lévy areas, as {reason}. These serve: {', '.join(serving)}.")
    is_dense = any(stage.filters for stage in method.stages) and not all(
        f.is_uniform for f in problem.model.fields
    )
    if is_dense and grid.size > MOST_DENSE_NODES:
        found = f"{name} takes variable diffusion on up to {MOST_DENSE_NODES:,} nodes, not {grid.size:,}"
        raise Fault(f"{found}. Use a larger dx, or semi_implicit_euler.")


def check_sweep(sweep: Sweep) -> None:
    checked = set[object]()
    for place in sweep.places(DX):
        problem, grid = sweep.problem(place), sweep.grid(place)
        if grid.size == 0:
            name, length = sweep.axes["model"][place[0]], min(a.length for a in grid.axes if not a.size)
            found = f'Δx = {grid.dx:g} leaves no node in the length {length:g} of model "{name}"'
            raise Fault(f"{found}. Nearest: {length:.12g}/2, {length:.12g}/3.", "dx")
        try:
            with inside("model", place[0]):
                if (problem.model, grid) not in checked:
                    _check_model(problem.model, grid)
                    checked.add((problem.model, grid))
            with inside("noise", place[1]):
                _check_noise(problem.noise, grid)
        except Fault as fault:
            raise Fault(sweep.qualified(str(fault), place), *fault.place) from None
        for index, name in enumerate(sweep.spec.scheme):
            with inside("scheme", index):
                _check_scheme(name, problem, grid, any(sweep.spec.sigma))
    kept = sweep.size * len(sweep.field_names) * (2 * sweep.most_nodes + 3 * BINS) * sweep.spec.stationary
    if kept > _MAX_SAVED_VALUES:
        found = f"would keep {kept:,} values of spectra and histograms; the limit is {_MAX_SAVED_VALUES:,}"
        raise Fault(f"{found}. Split the sweep.", "stationary")
    if (saved := sweep.saved_values) > _MAX_SAVED_VALUES:
        found = f"would keep {saved:,} values a cell; the limit is {_MAX_SAVED_VALUES:,}"
        raise Fault(f"{found}. Lower save_paths or samples.", "save_paths")
