"""Whether the noise can carry one state of a pair to the other, however long that may take.

It cannot cross a level at which g vanishes, unless the drift does that for it.
"""

from itertools import combinations

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.equilibria import stable_equilibria
from spdesweep.model.scales import scaled_system
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.symbolic.expressions import ZERO, symbols

_MOST_VALUES = 2**14
_MOST_PAIRS = 16
_POINTS = 17
_ZOOMS = 8
# The way may end at a zero of g, as the state that rests there cannot leave.
_MOST_OF_THE_WAY = 0.9
_VANISHES = 1e-4
_DIFFERS = 1e-3


def _moved_by_noise(system: System) -> set[int]:
    terms = system.terms
    moved = {f for f, g in enumerate(terms.noise_sizes) if g != ZERO}
    for _ in terms.noise_sizes:
        moved |= {
            f
            for f, r in enumerate(terms.reaction)
            if moved & {u.value[1] for u in symbols([r, terms.coupling[f]], "u")}
        }
    return moved


def _is_barred(system: System, f: int, start: np.ndarray, way: np.ndarray) -> np.ndarray:
    """Tell, at each node of states [field, pair, node], whether a field meets a barrier on its way."""
    shares = np.linspace(0, _MOST_OF_THE_WAY, _POINTS)[:, None, None] + 0 * start[0]
    for zoom in range(_ZOOMS):
        states = start[:, None] + shares * way[:, None]
        g, drift = np.nan_to_num(
            system.evaluate([system.terms.noise_sizes[f], system.terms.reaction[f]], states)
        )
        if not zoom:
            largest_g, largest_drift = abs(g).max(axis=0), abs(drift).max(axis=0)
        least = abs(g).argmin(axis=0)[None]
        ends = (np.take_along_axis(shares, np.clip(least + side, 0, _POINTS - 1), 0)[0] for side in (-1, 1))
        shares = np.linspace(next(ends), next(ends), _POINTS)
    push = np.take_along_axis(drift, least, 0)[0] * np.sign(way[f])
    return np.asarray((abs(g).min(axis=0) <= _VANISHES * largest_g) & (push <= _DIFFERS * largest_drift))


def _is_held(system: System, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Tell, for each pair, whether some field is barred at every node at which it has a way to go."""
    way = end - start
    moved = _moved_by_noise(system)
    is_held = np.zeros(start.shape[1], bool)
    differs = abs(way) > _DIFFERS * abs(way).max(axis=(0, 2), keepdims=True)
    for f, g in enumerate(system.terms.noise_sizes):
        if f not in moved:
            is_held |= differs[f].any(axis=1)
        elif g != ZERO:
            is_held |= differs[f].any(axis=1) & (_is_barred(system, f, start, way) | ~differs[f]).all(axis=1)
    return is_held


@np.errstate(all="ignore")
def noise_can_join(cell: Cell, pairs: np.ndarray) -> bool:
    """Tell whether, in each of the widest pairs [U or Y, pair, node, field], one can reach the other."""
    if not cell.sigma or cell.stepped.is_affine:
        return False
    squares = np.sum((pairs[0] - pairs[1]) ** 2, axis=(1, 2))
    count = 1 + _MOST_VALUES // cell.unknowns
    wide = np.flatnonzero(squares >= _DIFFERS * squares.max())
    first, second = np.moveaxis(pairs[:, wide[:: 1 + len(wide) // min(count, _MOST_PAIRS)]], -1, 1)
    system = system_of(cell.scaled, cell.grid)
    return not (_is_held(system, first, second) & _is_held(system, second, first)).any()


def noise_joins_all_wells(cell: Cell) -> bool:
    """Tell whether no barrier holds two uniform stable states apart.

    Otherwise a pair that the noise can still join may be on its way to such states.
    """
    wells = stable_equilibria(scaled_system(cell.problem, cell.grid, cell.sigma).problem, cell.grid)
    uniform = np.repeat(wells[:, None, None], cell.grid.size, axis=2)
    return all(noise_can_join(cell, np.array(pair)) for pair in combinations(uniform, 2))
