"""The two initial states of each pair, and their place in the kernel's blocks.

States and gaps are arrays [block, lane, node, field], with the nodes in the system's order and each field
in its own unit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from spdesweep.jit import normals
from spdesweep.jit.native import aligned_zeros
from spdesweep.model.cell import Cell
from spdesweep.model.conserved import Conserved, conserved_of
from spdesweep.model.equilibria import stable_equilibria
from spdesweep.model.problem import Model, mobilities, restrictions
from spdesweep.model.scales import Scales, scaled_system, size_of_initial
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.solver.step.kernel import Kernel
from spdesweep.solver.step.kernel_layout import APART, EXPONENT, GAP_SQUARES, HEAD, SQUARES
from spdesweep.solver.step.post_step import IS_APART
from spdesweep.solver.step.stepper import block_rows, kernel_for
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import has_derivatives
from spdesweep.symbolic.expressions import RAND, RANDN, ZERO, Expr, evaluate, nodes

# With one initial expression, Y₀ − U₀ is noise of this share of U₀'s size, or else of the field's scale.
_PERTURBATION = 0.01
_MOST_HALVINGS = 60
_MOST_CORRECTIONS = 30


class InitialPairs(NamedTuple):
    blocks: np.ndarray
    swapped: bool
    typical_size: float
    # The least variance that independent normal noise gives to any unknown of the gap.
    perturbation_variance: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.blocks[:, HEAD:]).all())


def _partner_is_stepped(model: Model) -> bool:
    """Tell whether Y must be stepped itself, as U − Z could leave a constant equilibrium by round-off."""
    pairs = [f.initial for f in model.fields if len(f.initial) == 2]
    u, y = (
        (sum(pair[side] == ZERO for pair in pairs), sum(pair[side].op == "constant" for pair in pairs))
        for side in (0, 1)
    )
    return y[1] > 0 and y >= u


def _values(
    expression: Expr, system: System, randn: np.ndarray, rand: np.ndarray | float = 1.0
) -> np.ndarray:
    leaves = {**system.numbering.positions, RANDN: randn, RAND: np.asarray(rand)}
    return np.broadcast_to(evaluate([expression], leaves.__getitem__)[0], randn.shape)


def _white_part(expression: Expr, system: System) -> np.ndarray:
    """Return the factor of randn, or zero unless the expression is affine in it."""
    slope = derivative(expression, RANDN)
    is_tested = any(node.op == "if_less" and RANDN in nodes(node.args[:2]) for node in nodes([expression]))
    if is_tested or {RANDN, RAND} & set(nodes([slope])):
        return np.zeros(system.grid.size)
    return _values(slope, system, np.zeros(system.grid.size))


def white_noise(kernel: Kernel, key: tuple[int, int], paths: range, stream: int, *shape: int) -> np.ndarray:
    """Draw standard normals [block, lane, *shape]. Streams 0 and 2 are those of randn and rand."""
    count = -(-len(paths) // kernel.width)
    rows = int(np.prod(shape))
    request = np.array([*key, rows, paths[-1], normals.INITIAL_STATES], float)
    drawn = aligned_zeros(count, rows + 3, kernel.width)
    for index in range(count):
        kernel.normals(request, drawn[index], stream, paths[0] + index * kernel.width)
    return drawn[:, :rows].transpose(0, 2, 1).reshape(count, kernel.width, *shape)


@np.errstate(all="ignore")
def inside_domain(system: System, state: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Reflect or shorten `shift` where it takes `state` out of the domain of R, g or a flux form."""
    parts = restrictions(system.problem.sources) + mobilities(system.problem.model)
    parts = [part for part in parts if not has_derivatives([part])]
    if not parts:
        return shift

    def margins(values: np.ndarray) -> np.ndarray:
        return np.array(system.evaluate(parts, np.moveaxis(values, -1, 0)))

    before = margins(state)
    kept = np.zeros_like(shift)
    for field in range(shift.shape[-1]):
        kept[..., field] = shift[..., field]
        for attempt in range(2 * _MOST_HALVINGS + 1):
            after = margins(state + kept)
            has_left = ((before >= 0) & ~(after > 0) & ~(after >= before)).any(axis=0)
            if not has_left.any():
                break
            kept[..., field][has_left] *= 0 if attempt == 2 * _MOST_HALVINGS else -0.5 if attempt % 2 else -1
    return kept


def _rows(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], -1).transpose(0, 2, 1)


def _packed(state: np.ndarray, gap: np.ndarray, partner: np.ndarray | None = None) -> np.ndarray:
    """Pack pairs into blocks. Given a `partner`, those whose gap is large hold it in the gap's place."""
    state, gap = _rows(state), _rows(gap)
    blocks = np.zeros((len(state), HEAD + 2 * state.shape[1], state.shape[2]))
    blocks[:, EXPONENT] = exponent = np.frexp(abs(gap).max(axis=1))[1]
    second = np.ldexp(gap, -exponent[:, None])
    blocks[:, GAP_SQUARES] = (second**2).sum(axis=1)
    if partner is not None:
        squares = (gap**2).sum(axis=1)
        blocks[:, APART] = is_apart = (squares > IS_APART[0] * (state**2).sum(axis=1)) & (
            squares > IS_APART[1]
        )
        blocks[:, EXPONENT][is_apart], blocks[:, GAP_SQUARES][is_apart] = 0, squares[is_apart]
        second = np.where(is_apart[:, None], _rows(partner), second)
    blocks[:, HEAD:] = np.concatenate([state, second], axis=1)
    blocks[:, SQUARES + 1] = (second**2).sum(axis=1)
    return blocks


def _with_room(cell: Cell, blocks: np.ndarray) -> np.ndarray:
    """Add the rows in which a two-step scheme keeps its past."""
    room = block_rows(cell) - blocks.shape[1]
    return np.pad(blocks, [(0, 0), (0, room), (0, 0)]) if room else blocks


def blocks_of(
    cell: Cell, state: np.ndarray, gap: np.ndarray, partner: np.ndarray | None = None
) -> np.ndarray:
    return _with_room(cell, _packed(state, gap, partner))


def pairs_in(cell: Cell, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unpack the states, their gaps and their partners."""
    middle = HEAD + cell.unknowns
    fields = len(cell.problem.model.fields)
    state = blocks[:, HEAD:middle]
    second = blocks[:, middle : middle + cell.unknowns]
    is_apart = blocks[:, None, APART] > 0
    scaled = np.ldexp(second, blocks[:, None, EXPONENT].astype(np.int64))
    parts = state, np.where(is_apart, state - second, scaled), np.where(is_apart, second, state - scaled)
    u, gap, y = (part.transpose(0, 2, 1).reshape(len(blocks), blocks.shape[2], -1, fields) for part in parts)
    return u, gap, y


def _keeping_sums(system: System, conserved: Conserved, state: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Make a shift stay in the domain and add nothing to a conserved sum. Fields without one get none."""
    own = conserved.among(np.asarray(shift.any(axis=(0, 1, 2))))
    free = shift - own.part_of(shift)
    if not abs(free).max() > 1e-9 * abs(shift).max():
        # Every gap is conserved, and a Y₀ equal to U₀ would hide that.
        return inside_domain(system, state, shift)
    for _ in range(_MOST_CORRECTIONS):
        inside = inside_domain(system, state, free)
        if not abs(excess := own.part_of(inside)).max() > 1e-15 * abs(shift).max():
            break
        # The nodes at the domain's edge would only reflect their share of the correction.
        has_room = inside_domain(system, state + inside, -2 * excess) == -2 * excess
        free = inside - excess * has_room / np.maximum(has_room.mean(axis=2, keepdims=True), 1e-9)
    return inside


def _draws(
    kernel: Kernel, system: System, key: tuple[int, int], paths: range
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values of randn and of rand, as [block, lane, U or Y, node, field]."""
    fields = system.problem.model.fields
    drawn = white_noise(kernel, key, paths, 0, 2, system.grid.size, len(fields))
    if RAND not in nodes(e for field in fields for e in field.initial):
        return drawn, np.zeros(drawn.shape)
    return drawn, np.minimum(ndtr(white_noise(kernel, key, paths, 2, *drawn.shape[2:])), 1 - 2**-53)


def _start_of(system: System, f: int, side: int, drawn: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Evaluate one field's U₀, or with `side` 1 its Y₀."""
    field = system.problem.model.fields[f]
    own = f - field.shares_draws
    return _values(field.initial[side], system, drawn[:, :, side, :, own], uniform[:, :, side, :, own])


def _typical_size(system: System) -> float:
    starts = (start for field in system.problem.model.fields for start in field.initial)
    return float(max(size_of_initial(start, system.grid) for start in starts)) or 1.0


@lru_cache(maxsize=2)
@np.errstate(all="ignore")
def _start(
    kernel: Kernel, system: System, scales: Scales, is_noisy: bool, key: tuple[int, int], paths: range
) -> InitialPairs:
    model = system.problem.model
    drawn, uniform = _draws(kernel, system, key, paths)
    u, y, shift = np.zeros((3, *drawn[:, :, 0].shape))
    variances = []
    for f, field in enumerate(model.fields):
        y[..., f] = u[..., f] = _start_of(system, f, 0, drawn, uniform)
        if len(field.initial) == 2:
            y[..., f] = _start_of(system, f, 1, drawn, uniform)
            white = np.min(sum(_white_part(e, system) ** 2 for e in field.initial))
            variances.append(0.0 if field.shares_draws else white)
        else:
            size = size_of_initial(field.initial[0], system.grid)
            spread = _PERTURBATION * (size or scales.sizes[f] / scales.units[f])
            shift[..., f] = spread * drawn[:, :, 1, :, f]
            variances.append(spread**2)
    if shift.any():
        y += _keeping_sums(system, conserved_of(system, is_noisy), y, shift)
    swapped = _partner_is_stepped(model)
    state, partner = (y, u) if swapped else (u, y)
    blocks = _packed(state, state - partner, None if system.problem.is_linear else partner)
    return InitialPairs(blocks, swapped, _typical_size(system), float(min(variances)))


def initial_pairs_of(cell: Cell, paths: range) -> InitialPairs:
    """Return a cell's initial pairs. Cells share them, so copy the blocks before stepping them."""
    key = normals.key_for(cell.seed, cell.dt, cell.dx)
    start = _start(
        kernel_for(cell), system_of(cell.scaled, cell.grid), cell.scales, cell.sigma != 0, key, paths
    )
    return start._replace(blocks=_with_room(cell, start.blocks))


def fields_of(cell: Cell, blocks: np.ndarray, swapped: bool) -> np.ndarray:
    """Unpack U and Y in the user's units as [U or Y, path, field, node], spare lanes included."""
    state, _, partner = pairs_in(cell, blocks)
    by_node = np.array([partner, state] if swapped else [state, partner]).reshape(2, -1, *state.shape[2:])
    in_order = by_node[:, :, np.argsort(system_of(cell.problem, cell.grid).order)]
    return np.asarray(in_order * cell.scales.units).transpose(0, 1, 3, 2)


@np.errstate(all="ignore")
def single_path_start(cell: Cell, paths: range) -> InitialPairs:
    """Return U₀ with no gap, for what is measured on single paths."""
    kernel = kernel_for(cell)
    system = system_of(cell.scaled, cell.grid)
    fields = system.problem.model.fields
    shape = -(-len(paths) // kernel.width), kernel.width, cell.grid.size, len(fields)
    blocks = aligned_zeros(shape[0], block_rows(cell), kernel.width)
    drawn = uniform = np.zeros((1, 1, 1, *shape[2:]))
    if cell.problem.model.starts_at_random:
        drawn, uniform = _draws(kernel, system, normals.key_for(cell.seed, cell.dt, cell.dx), paths)
    u = np.stack([_start_of(system, f, 0, drawn, uniform) for f in range(len(fields))], axis=-1)
    blocks[:, HEAD : HEAD + cell.unknowns] = _rows(u)
    return InitialPairs(blocks, False, _typical_size(system), 0.0)


def spread_start(cell: Cell, paths: range) -> InitialPairs:
    """Start every second path from U₀, and the others near each of the stable equilibria in turn.

    Conserved sums would differ between those, so with any, all paths start from U₀.
    """
    start = single_path_start(cell, paths)
    system = system_of(cell.scaled, cell.grid)
    if cell.stepped.is_affine or conserved_of(system, cell.sigma != 0).in_the_mean.any():
        return start
    equilibria = stable_equilibria(scaled_system(cell.problem, cell.grid, cell.sigma).problem, cell.grid)
    u = pairs_in(cell, start.blocks)[0]
    if len(equilibria):
        # Spare lanes repeat the last path.
        path = np.minimum(np.arange(u.shape[0] * u.shape[1]), len(paths) - 1).reshape(*u.shape[:2], 1)
        white = white_noise(
            kernel_for(cell), normals.key_for(cell.seed, cell.dt, cell.dx), paths, 1, *u.shape[2:]
        )
        u = np.where(
            path[..., None] % 2, equilibria[path // 2 % len(equilibria)] * (1 + _PERTURBATION * white), u
        )
    return start._replace(blocks=blocks_of(cell, u, np.zeros_like(u)))
