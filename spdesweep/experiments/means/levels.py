"""The steps and meshes of the levels: where they start, and how fast theory lets their means converge."""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

from spdesweep.experiments.accuracy.comparison import reference_of
from spdesweep.model.cell import Cell
from spdesweep.model.cell_averages import averaged_cell
from spdesweep.model.continuum import has_rough_noise, resolving_doublings
from spdesweep.model.forcing import resolution_of_forcing
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes.scheme import Scheme
from spdesweep.symbolic.expressions import Expr, nodes

_FEWEST_STEPS = 4
_FEWEST_INTERVALS = 4
# A mesh sees a correlated noise up to this many correlation lengths.
_WIDEST_IN_CORRELATION_LENGTHS = 2
_MOST_DOUBLINGS = 20


class Along(Enum):
    TIME = "dt"
    SPACE = "dx"


class Level(NamedTuple):
    """A discretisation of a problem up to one end. Without a scheme, it takes the references'."""

    steps: int
    # Along x.
    intervals: int
    scheme: Scheme | None = None
    theta: float = 0.0

    @classmethod
    def of(cls, cell: Cell) -> "Level":
        return cls(cell.steps, cell.grid.axes[0].intervals, cell.scheme, cell.theta)

    def divisions(self, along: Along) -> int:
        return self.steps if along is Along.TIME else self.intervals

    def finer(self, along: Along) -> "Level":
        if along is Along.TIME:
            return self._replace(steps=2 * self.steps)
        return self._replace(intervals=2 * self.intervals)

    def cell(self, like: Cell, end: float, is_of_equation: bool) -> Cell:
        """Return the cell at this level, given any of its problem."""
        dx = like.grid.axes[0].length / self.intervals
        cell = replace(like, dt=end / self.steps, steps=self.steps, dx=dx)
        if self.scheme:
            return replace(cell, scheme=self.scheme, theta=self.theta)
        reference = reference_of(cell, cell.dt, is_of_equation)
        return averaged_cell(reference) if is_of_equation else reference


def coarsest_mesh(cell: Cell, end: float) -> Cell:
    """Return the cell on the coarsest mesh, of its own times a power of two, that resolves the problem."""
    dx = cell.grid.dx
    while all(axis.intervals % 2 == 0 for axis in cell.space.grid(dx).axes):
        dx *= 2
    lengths = [term.law.correlation_length for term in cell.problem.noise.terms if cell.sigma]
    widest = _WIDEST_IN_CORRELATION_LENGTHS * min(filter(None, lengths), default=math.inf)
    while dx > widest or min(axis.intervals for axis in cell.space.grid(dx).axes) < _FEWEST_INTERVALS:
        dx /= 2
    doublings = resolving_doublings(cell.problem, cell.space.grid(dx), cell.sigma, end)
    return replace(cell, dx=dx / 2 ** min(doublings, _MOST_DOUBLINGS))


def resolving_steps(cell: Cell, end: float) -> float:
    """Count the steps in which the reaction, the noise and the forcing begin to be resolved."""
    level = resolution_of_forcing(system_of(cell.problem, cell.grid), end)[0]
    return float(max(_FEWEST_STEPS, end * cell.scales.fastest_rate, 2.0**level))


def first_level(cell: Cell, end: float, is_of_equation: bool) -> Level | None:
    """Return the coarsest level that shares a Brownian path with this cell, or None if none resolves t.

    A chain halves Δx at least twice. So it may start one mesh early, and its last change is still resolved.
    """
    coarsest = coarsest_mesh(cell, end) if is_of_equation else cell
    if (least := resolving_steps(coarsest, end)) == math.inf:
        return None
    odd = cell.steps // (cell.steps & -cell.steps)
    counts = [axis.intervals for axis in coarsest.grid.axes]
    starts_early = is_of_equation and all(own % 2 == 0 and own >= 2 * _FEWEST_INTERVALS for own in counts)
    return Level(
        odd << max(0, math.ceil(math.log2(least / odd))), counts[0] // 2 if starts_early else counts[0]
    )


def _holds(roots: list[Expr | None], *ops: str) -> bool:
    return any(node.op in ops for node in nodes(filter(None, roots)))


def fastest_ratio(cell: Cell, observable: Expr, along: Along) -> float:
    """Return the factor by which theory lets a mean's bias fall in one halving, at best."""
    trees = [observable, cell.stop_when]
    is_watched = bool(cell.stop_when) or _holds(trees, "ever", "first")
    is_rough = bool(cell.sigma) and has_rough_noise(cell.problem, cell.grid)
    if along is Along.SPACE:
        return 2**-0.5 if is_rough and _holds(trees, "minimum", "maximum") else 0.5 if is_rough else 0.25
    if cell.sigma:
        return 2**-0.5 if is_watched or is_rough else 0.5
    return 0.5 if is_watched or cell.problem.has_jumps else 0.25
