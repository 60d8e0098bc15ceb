"""What can be refused only once the equations, the grids and the schemes are known."""

from collections.abc import Mapping

import numpy as np

from spdesweep.config.document import Fault, inside
from spdesweep.config.sweep import DX, Sweep
from spdesweep.problem import expressions
from spdesweep.problem.expressions import DIFFERENCES, RAND, RANDN, ZERO, Expr, T, X, evaluate, nodes, state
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


def _finite(root: Expr, leaves: Mapping[Expr, object], *place: str | int) -> np.ndarray:
    x = np.asarray(leaves[X])
    values = np.broadcast_to(evaluate([root], leaves.__getitem__, _OPERATIONS)[0], x.shape)
    if not (fine := abs(values) < 1e100).all():
        found = f"is {values[~fine][0]:g} at x = {x[~fine][0]:g}"
        raise Fault(f"{found} at the start. Keep the values inside its domain.", "fields", *place)
    return values


def _check_diffusion(field: Field, grid: Grid) -> None:
    place = "fields", field.name, "diffusion"
    if grid.order != 2:
        raise Fault(f"varies with x, which is unsupported at order {grid.order}. Set order: 2.", *place)
    d = diffusion_at_faces(field, grid)
    if not (fine := (abs(d) <= 1e30) & ((d >= 0) | (field.hyperdiffusion != ZERO))).all():
        fix = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."
        raise Fault(f"is {d[~fine][0]:g} at x = {grid.faces[~fine][0]:g}. {fix}", *place)


def _check_model(model: Model, grid: Grid) -> None:
    """Refuse what would make every path NaN at once, and so pass for divergence."""
    at_nodes: dict[Expr, object] = {X: grid.x, T: np.float64(0), RANDN: 0.5, RAND: 0.5}
    at_ends: list[dict[Expr, object]] = [{X: np.array([end]), T: np.float64(0)} for end in grid.ends]
    for index, field in enumerate(model.fields):
        values = [_finite(e, at_nodes, field.name, "initial", i) for i, e in enumerate(field.initial)]
        at_nodes[state(index)] = values[0]
        for leaves, data, kind in zip(at_ends, field.ends, grid.boundary, strict=True):
            key = "boundary_slope" if kind == "neumann" else "boundary_value"
            leaves[state(index)] = _finite(data, leaves, field.name, key)
            if kind == "neumann" and data != ZERO and grid.intervals < grid.order:
                raise Fault(
                    f"needs {grid.order} intervals or more. Use a smaller dx.", "fields", field.name, key
                )
        if not field.is_uniform:
            _check_diffusion(field, grid)
    for field in model.fields:
        _finite(field.reaction, at_nodes, field.name, "reaction")
        for inner in [node.args[0] for node in nodes([field.reaction]) if node.op in DIFFERENCES]:
            for leaves, kind in zip(at_ends, grid.boundary, strict=True):
                if kind == "dirichlet":
                    _finite(inner, leaves, field.name, "reaction")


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
    if noise.correlation_length > _MOST_NODES_IN_A_CORRELATION_LENGTH * grid.dx:
        found = f"{noise.correlation_length:g} is over {_MOST_NODES_IN_A_CORRELATION_LENGTH:,} times Δx"
        raise Fault(
            f"{found}. For noise that is the same everywhere, use covariance: scalar.", "correlation_length"
        )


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
            name = sweep.axes["model"][place[0]]
            found = f'Δx = {grid.dx:g} leaves no node in the length {grid.length:g} of model "{name}"'
            raise Fault(f"{found}. Nearest: {grid.length:.12g}/2, {grid.length:.12g}/3.", "dx")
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
    saved = sweep.spec.save_paths * sweep.spec.samples * sweep.most_nodes * len(sweep.field_names)
    if saved > _MAX_SAVED_VALUES:
        found = f"would keep {saved:,} values a cell; the limit is {_MAX_SAVED_VALUES:,}"
        raise Fault(f"{found}. Lower save_paths or samples.", "save_paths")
