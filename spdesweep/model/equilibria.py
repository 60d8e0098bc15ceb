"""The stable equilibria of a problem's `PointModel`, from which paths are started to see whether they mix."""

from functools import lru_cache

import numpy as np

from spdesweep.model.point_model import point_model_of
from spdesweep.model.problem import Problem
from spdesweep.space.grid import Grid

_STARTS = 400
_ITERATIONS = 80
_MOST_EQUILIBRIA = 8


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def stable_equilibria(problem: Problem, grid: Grid) -> np.ndarray:
    """Find equilibria [equilibrium, field] by Newton's method from many starts, the smallest first.

    The problem's fields must be of a size near 1.
    """
    model = point_model_of(problem, grid)
    generator = np.random.default_rng(0)
    ends = problem.model.held_values
    held = model.values(ends, np.zeros(model.fields)).mean(axis=-1)[:, None]
    damping = model.damping[:, None]
    u = generator.normal(size=(model.fields, _STARTS)) * 10 ** generator.uniform(-3, 3, _STARTS)
    u[:, ::2] = abs(u[:, ::2])
    for _ in range(_ITERATIONS):
        drift = model.values(model.reactions, u).mean(axis=-1) - damping * (u - held)
        jacobians = np.moveaxis(model.slopes(u)[0].mean(axis=-1), -1, 0) - np.diag(model.damping)
        is_sound = np.isfinite(drift).all(axis=0) & (
            abs(np.nan_to_num(np.linalg.det(jacobians), posinf=0, neginf=0)) > 0
        )
        u = u[:, is_sound]
        drift = drift[:, is_sound]
        jacobians = jacobians[is_sound]
        u = u - (move := np.linalg.solve(jacobians, drift.T[..., None])[..., 0].T)
    has_converged = (abs(move) < 1e-9 * (1 + abs(u))).all(axis=0)
    found = u.T[has_converged & (np.linalg.eigvals(jacobians).real.max(axis=1) < 0)]
    found = found[np.unique(np.round(np.arcsinh(found), 5), axis=0, return_index=True)[1]]
    return np.asarray(found[np.argsort(abs(found).sum(axis=1), kind="stable")[:_MOST_EQUILIBRIA]])
