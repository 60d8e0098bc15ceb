"""The two initial states of each pair, and their place in the kernel's blocks."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.problem.cell import Cell
from spdesweep.problem.expressions import RANDN, ZERO, Expr, X, evaluate
from spdesweep.problem.model import Model
from spdesweep.problem.semidiscrete import System, system_of
from spdesweep.solver import normals
from spdesweep.solver.frame import EXPONENT, HEAD, SQUARES
from spdesweep.solver.kernel import Kernel, kernel_for
from spdesweep.solver.native import aligned_zeros

# With one initial expression, Y₀ − U₀ is noise of this size relative to the field's largest value.
_PERTURBATION = 0.01


class Start(NamedTuple):
    blocks: np.ndarray
    swapped: bool
    typical_size: float


def _partner_is_stepped(model: Model) -> bool:
    """A constant Y₀ may be an unstable equilibrium, which U − Z would leave by round-off."""
    is_constant = all(len(f.initial) == 2 and f.initial[1].op == "constant" for f in model.fields)
    return is_constant and any(f.initial[0] != ZERO for f in model.fields)


def _values(expression: Expr, x: np.ndarray, randn: np.ndarray) -> np.ndarray:
    return np.broadcast_to(evaluate([expression], {X: x[:, None], RANDN: randn}.__getitem__)[0], randn.shape)


@lru_cache(maxsize=1)
def _start(kernel: Kernel, system: System, key: tuple[int, int], paths: range) -> Start:
    model, size, width = system.problem.model, system.grid.size, kernel.width
    count, unknowns = -(-len(paths) // width), size * len(model.fields)
    request = np.array([*key, 2 * unknowns, paths[-1], normals.INITIAL_STATES], float)
    drawn = aligned_zeros(count, 2 * unknowns + 3, width)
    for index in range(count):
        kernel.normals(request, drawn[index], 0, paths[0] + index * width)
    states = drawn[:, : 2 * unknowns].reshape(count, 2, size, len(model.fields), width)
    typical_size = 0.0
    for f, field in enumerate(model.fields):
        sizes = [abs(_values(e, system.x, np.ones((size, 1)))).max() for e in field.initial]
        u, y = states[:, 0, :, f], states[:, 1, :, f]
        u[:] = _values(field.initial[0], system.x, u)
        if len(field.initial) == 2:
            y[:] = _values(field.initial[1], system.x, y)
        else:
            y[:] = u + _PERTURBATION * (sizes[0] or 1) * y
        typical_size = max(typical_size, *sizes)
    swapped = _partner_is_stepped(model)
    state, partner = (states[:, i].reshape(count, unknowns, width) for i in ((1, 0) if swapped else (0, 1)))
    blocks = np.zeros((count, HEAD + 2 * unknowns, width))
    blocks[:, EXPONENT] = exponent = np.frexp(abs(state - partner).max(axis=1))[1]
    gap = np.ldexp(state - partner, -exponent[:, None])
    blocks[:, HEAD:] = np.concatenate([state, gap], axis=1)
    blocks[:, SQUARES + 1] = (gap**2).sum(axis=1)
    return Start(blocks, swapped, float(typical_size) or 1.0)


def start_of(cell: Cell, paths: range) -> Start:
    """Shared between cells: copy the blocks before stepping them."""
    key = normals.key_for(cell.seed, cell.dt, cell.dx)
    return _start(kernel_for(cell), system_of(cell.problem, cell.grid), key, paths)


def fields_of(cell: Cell, blocks: np.ndarray, swapped: bool) -> np.ndarray:
    """U and Y as [U or Y, path, field, node], spare lanes included."""
    system = system_of(cell.problem, cell.grid)
    state, gap = np.split(blocks[:, HEAD:], 2, axis=1)
    partner = state - np.ldexp(gap, blocks[:, None, EXPONENT].astype(np.int64))
    both = np.array([partner, state] if swapped else [state, partner]).transpose(0, 1, 3, 2)
    by_node = both.reshape(2, -1, cell.grid.size, len(cell.problem.model.fields))
    return by_node[:, :, np.argsort(system.order)].transpose(0, 1, 3, 2)
