"""A problem whose jumps in x are averaged over each cell of a mesh.

Nested meshes that only sample a jump can all put it in the same wrong place, and then agree. With averages
each mesh has it where it is.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from spdesweep.model.cell import Cell
from spdesweep.model.problem import Field, Problem
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import (
    ONE,
    POSITIONS,
    REDUCTIONS,
    Expr,
    constant,
    evaluate,
    nodes,
    reads_other_nodes,
    substitute,
    tabulated,
)
from spdesweep.symbolic.tabulated import Tabulated

# A cell is sampled at the points of a Fibonacci lattice, no two of which share an x or a y. The first of
# these lattices is taken that keeps all samples within the limit.
_LATTICES = ((4181, 2584), (987, 610), (233, 144), (55, 34), (13, 8))
_MOST_SAMPLES = 2**25


def _jumping_terms(root: Expr) -> list[Expr]:
    """List the largest parts that depend on the position alone and hold a comparison of it."""
    of_others = set[Expr]()
    varying = set[Expr]()
    jumping = set[Expr]()
    parts = [root]
    for node in nodes([root]):
        is_leaf = node.op == "symbol" and node not in POSITIONS
        is_other = is_leaf or node.op in REDUCTIONS or reads_other_nodes(node)
        if is_other or of_others.intersection(node.args):
            of_others.add(node)
            parts += node.args
            continue
        if node in POSITIONS or varying.intersection(node.args):
            varying.add(node)
        if jumping.intersection(node.args) or (node.op == "if_less" and varying.intersection(node.args[:2])):
            jumping.add(node)
    return [part for part in dict.fromkeys(parts) if part in jumping]


@lru_cache(maxsize=64)
def _cell_means(term: Expr, grid: Grid) -> Expr:
    """Tabulate a term's mean over one cell around each node and each face."""
    centres = [np.linspace(*axis.ends, 2 * axis.intervals + 1) for axis in grid.axes]
    points = np.meshgrid(*centres)
    fitting = (lattice for lattice in _LATTICES if lattice[0] * points[0].size <= _MOST_SAMPLES)
    count, stride = next(fitting, _LATTICES[-1])
    total = np.zeros(points[0].shape)
    for samples in np.array_split(np.arange(count), 1 + count * total.size // 2**20):
        leaves = {}
        for along, (axis, wraps) in enumerate(zip(grid.axes, grid.domain.wraps_round, strict=True)):
            shares = (samples * stride**along % count + 0.5) / count - 0.5
            distance = np.add.outer(shares * axis.dx, points[along] - axis.start)
            mirrored = axis.length - abs(axis.length - abs(distance))
            leaves[POSITIONS[along]] = axis.start + (distance % axis.length if wraps else mirrored)
        total += evaluate([term], leaves.__getitem__)[0].sum(axis=0)
    return tabulated(Tabulated(centres, total / count))


def averaged(root: Expr, grid: Grid) -> Expr:
    """Replace each part of an expression that jumps in the position by its mean over a cell."""
    means = {term: _cell_means(term, grid) for term in _jumping_terms(root)}
    if not means:
        return root
    return _replaced(root, means)


def _replaced(root: Expr, means: dict[Expr, Expr]) -> Expr:
    """Replace the larger terms first, as one may hold another."""
    for term in sorted(means, key=lambda term: -term.depth):
        root = substitute(root, {term: means[term]})
    return root


def _on_side(data: Expr, grid: Grid, side: int) -> Expr:
    """Average along a side only."""
    along, end = divmod(side, 2)
    if not _jumping_terms(data):
        return data
    return averaged(substitute(data, {POSITIONS[along]: constant(grid.axes[along].ends[end])}), grid)


def _averaged_field(field: Field, grid: Grid) -> Field:
    diffusion = field.diffusion
    if _jumping_terms(diffusion):
        # Layers in a row add their resistances.
        diffusion = ONE / averaged(ONE / (diffusion + 1e-200), grid)
    return replace(
        field,
        diffusion=diffusion,
        coupling=averaged(field.coupling, grid),
        reaction=averaged(field.reaction, grid),
        ends=tuple(_on_side(data, grid, side) for side, data in enumerate(field.ends)),
        initial=(averaged(field.initial[0], grid), *field.initial[1:]),
    )


@lru_cache(maxsize=32)
def with_cell_averages(problem: Problem, grid: Grid) -> Problem:
    fields = tuple(_averaged_field(field, grid) for field in problem.model.fields)
    noise = problem.noise.with_g(lambda g, _: averaged(g, grid))
    if (fields, noise) == (problem.model.fields, problem.noise):
        return problem
    return Problem(replace(problem.model, fields=fields), noise)


def averaged_cell(cell: Cell) -> Cell:
    """Return a cell whose equation, observables and stop take their jumps in x as means over its mesh."""
    grid = cell.grid
    return replace(
        cell,
        problem=with_cell_averages(cell.problem, grid),
        observables=tuple(averaged(observable, grid) for observable in cell.observables),
        stop_when=cell.stop_when and averaged(cell.stop_when, grid),
    )
