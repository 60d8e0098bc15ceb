"""A comparison as it runs: a block of paths at a time, with every cell and the references in lockstep."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    COARSE,
    DISTANCES,
    FINE,
    HALF,
    MOMENTS,
    PRODUCTS,
    PRODUCTS_IN_SPACE,
    QUARTER,
    Comparison,
    reference_of,
)
from spdesweep.experiments.accuracy.interpolant import Interpolant
from spdesweep.experiments.accuracy.looks import kept_looks, looked_steps, unseen_rise
from spdesweep.experiments.accuracy.solutions import BrownianPath, Solution
from spdesweep.experiments.accuracy.spread import node_shares
from spdesweep.experiments.protocol import Record, Run
from spdesweep.model.cell import Cell
from spdesweep.model.cell_averages import averaged_cell
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.ensemble.single_paths import NEVER

# The coarser references are interpolated so closely that only their own errors show.
_POINTS_OF_REFERENCES = 6
# The looks that are compared at once hold about so many values of a solution, which stay in the cache.
_VALUES_AT_ONCE = 2**15


def _integrals(one: np.ndarray, other: np.ndarray, volume: float) -> np.ndarray:
    """Integrate the product of values [field, node, look, path] over the nodes."""
    return np.asarray(np.einsum("fnlp,fnlp->lfp", one, other) * volume)


class CoupledPathRun(Run):
    """Steps all solutions along one Brownian path, and compares them after each step of a member.

    The curves over time are taken on the reference's mesh, and the last time's errors at the cell's nodes.
    """

    def __init__(self, cell: Cell, comparison: Comparison) -> None:
        self.comparison = comparison
        members = comparison.cells(cell)
        doublings = comparison.doublings
        self.base = replace(reference_of(members[0], 1.0, bool(doublings)), steps=0)
        stated = comparison.stated
        self.finest = self.base.space.grid(stated.dx if stated else self.base.dx / 2**doublings)
        self.unit = comparison.span / 2**comparison.level
        self.solutions = dict[object, Solution]()
        # The order of a record's sizes and observables, after the member's own.
        self.references = [self._reference(*FINE), self._reference(*COARSE)]
        self.products: tuple[str, ...] = PRODUCTS
        if doublings:
            self.references += [self._reference(*HALF), self._reference(*QUARTER), self._system(1)]
            self.products += PRODUCTS_IN_SPACE
        self.members = [self._system(1)] if comparison.is_of_space else list(map(self._solution, members))
        self.coarse_member = self._system(2) if comparison.is_of_space else None
        self.names = (*self.products, "ee ee", *MOMENTS, *DISTANCES)
        self.interpolants = {
            solution: Interpolant(
                solution.cell, self.finest, _POINTS_OF_REFERENCES if solution in self.references[:4] else 0
            )
            for solution in self.solutions.values()
        }
        # The members of each step size, and the points of the path at which they are looked at.
        self.groups: dict[int, list[int]] = defaultdict(list)
        self.points: dict[int, np.ndarray] = {}
        for index, member in enumerate(members):
            self.groups[length := round(member.dt / self.unit)].append(index)
            common = math.lcm(length, self.references[0].length)
            self.points[length] = looked_steps(member.steps * length // common) * common
        self.all_points = np.unique(np.concatenate(list(self.points.values())))
        starts = (field.initial[0] for field in self.base.scaled.model.fields)
        self.node_shares = node_shares(self.finest, bool(doublings))
        self.centre = system_of(self.base.scaled, self.base.grid).typical(starts).mean(axis=1)
        self.path = BrownianPath(self.references[0], comparison)
        # The points of the present stretch at which states are kept, each in the slot of its index.
        stretches = self.all_points[1:] - 1
        most = np.bincount(stretches // (len(self.path.values) - 1)).max()
        self.times = np.zeros(most + 1, np.int64)
        for solution in self.solutions.values():
            solution.bind(self.path.values, self.times)
        self.state = self._blank_state()

    def _solution(self, cell: Cell, role: str = "") -> Solution:
        key = role, cell.method, cell.dt, cell.dx, cell.steps
        if key not in self.solutions:
            shared_mesh = None if self.finest is self.base.grid else self.finest
            self.solutions[key] = Solution(cell, self.base, self.comparison, shared_mesh)
        return self.solutions[key]

    def _system(self, multiple: int) -> Solution:
        """Return the stand-in for U*, with this multiple of the reference's step."""
        return self._solution(replace(self.base, dt=self.unit * multiple))

    def _reference(self, lacking: int, multiple: int) -> Solution:
        if self.comparison.stated:
            # It is exact by definition, and so is its own coarser partner.
            return self._solution(self.comparison.stated.cell(self.base), "stated")
        if not self.comparison.doublings:
            return self._system(multiple)
        dx = self.base.dx / 2 ** (self.comparison.doublings - lacking)
        cell = averaged_cell(replace(self.base, dt=self.unit * multiple, dx=dx))
        return self._solution(cell, "of the equation")

    def _blank_state(self) -> dict[str, np.ndarray]:
        members = len(self.members)
        paths = len(self.comparison.paths)
        fields = len(self.centre)
        solutions = 1 + len(self.references)
        state = {
            "place": np.zeros(2, np.int64),  # the block, and the first interval of the next stretch
            "stack": self.path.stack,
            "path": self.path.values,
            # Of each path at the last time: each row of `names`, and each solution's squared norm and
            # observables.
            "terms": np.zeros((members, len(self.names), fields, paths)),
            "sizes": np.zeros((members, solutions, paths)),
            "last": np.zeros((members, len(self.base.observables), solutions, paths)),
        }
        for length, indices in self.groups.items():
            # Each row of `names`, summed over the even and over the odd paths.
            shape = len(self.names), len(self.points[length]), fields, 2
            state |= {f"sums {index}": np.zeros(shape) for index in indices}
        for number, solution in enumerate(self.solutions.values()):
            state |= {f"{name} {number}": array for name, array in solution.state.items()}
        return state

    @property
    def _lanes(self) -> slice:
        """Select the present block's paths among those of the comparison."""
        first = int(self.state["place"][0]) * self.path.tree.width
        return slice(first, min(first + self.path.tree.width, len(self.comparison.paths)))

    def _rows(
        self,
        members: list[int],
        values: Mapping[Solution, np.ndarray],
        volume: float,
        shares: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the rows of `names` as [member, name, look, field, path], from values on one mesh."""
        fine, coarse, *others = (values[reference] for reference in self.references)
        gaps = {"t": fine - coarse}
        if others:
            gaps |= {"a": fine - others[0], "b": others[0] - others[1], "s": others[2] - fine}
        if self.coarse_member:
            gaps["t"] += values[self.coarse_member] - values[self.members[0]]
        rows = {
            name: _integrals(gaps[name[0]], gaps[name[1]], volume) for name in self.products if name[0] != "e"
        }
        centred = fine - self.centre[:, None, None, None]
        weighted = centred if shares is None else centred * shares[:, None, None]
        rows["first"] = first = weighted.sum(axis=1).swapaxes(0, 1) * volume
        rows["second"] = second = _integrals(weighted, centred, volume)
        rows |= {"first first": first**2, "first second": first * second, "second second": second**2}
        partners = np.minimum(np.arange(fine.shape[-1]) ^ 1, fine.shape[-1] - 1)
        apart = fine - fine[..., partners]
        rows["dd"] = _integrals(apart, apart, volume)
        rows["dd dd"] = rows["dd"] ** 2
        found = []
        for index in members:
            gaps["e"] = values[self.members[index]] - fine
            rows |= {
                name: _integrals(gaps["e"], gaps[name[1]], volume) for name in self.products if name[0] == "e"
            }
            rows["ee ee"] = rows["ee"] ** 2
            found.append([rows[name] for name in self.names])
        return np.array(found)

    def _compared(self, members: list[int]) -> set[Solution]:
        return {
            *self.references,
            *(self.members[index] for index in members),
            *filter(None, [self.coarse_member]),
        }

    def _look(self, members: list[int], looks: slice, slots: np.ndarray, times: np.ndarray) -> None:
        """Add the states in these slots to the curves of members of one step size."""
        paths = self.comparison.paths[self._lanes]
        values = {}
        for solution in self._compared(members):
            finer = self.interpolants[solution](solution.kept(slots, len(paths)), times)
            values[solution] = solution.in_units_of(self.base, finer)
        halves = np.eye(2)[np.array(paths) % 2]
        shares = self.node_shares if (self.node_shares != 1).any() else None
        for index, rows in zip(members, self._rows(members, values, self.finest.volume, shares), strict=True):
            self.state[f"sums {index}"][:, looks] += rows @ halves

    def _end(self, members: list[int], slot: int) -> None:
        """Keep what each path of these members has at the last time, at the cell's nodes."""
        state = self.state
        lanes = self._lanes
        volume = self.base.grid.volume
        count = lanes.stop - lanes.start
        values = {own: own.at_nodes_of(self.base, np.array([slot]), count) for own in self._compared(members)}
        state["terms"][members, ..., lanes] = self._rows(members, values, volume)[:, :, 0]
        for index in members:
            for row, solution in enumerate([self.members[index], *self.references]):
                squares = _integrals(values[solution], values[solution], volume)[0]
                state["sizes"][index, row, lanes] = np.square(self.base.scales.units) @ squares
                state["last"][index, :, row, lanes] = solution.observed[slot, :, :count]

    def _compare(self, length: int, ends: tuple[int, int]) -> None:
        """Compare the members of one step size between these points."""
        points = self.points[length]
        start, stop = np.searchsorted(points, ends)
        alive = [index for index in self.groups[length] if not self.members[index].failure["failure"]]
        if not alive or start == stop:
            return
        at_once = 1 + _VALUES_AT_ONCE // (self.finest.size * len(self.centre) * self.path.tree.width)
        for look in range(start, stop, at_once):
            looks = slice(look, min(look + at_once, stop))
            self._look(alive, looks, np.searchsorted(self.times, points[looks]), points[looks] * self.unit)
        if stop == len(points):
            self._end(alive, int(np.searchsorted(self.times, points[-1])))

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance all solutions along one stretch of the Brownian path."""
        block, first = map(int, self.state["place"])
        last = min(first + len(self.path.values) - 1, int(self.all_points[-1]))
        lanes = self._lanes
        self.path.extend(first, last, self.comparison.paths[lanes.start])
        ends = first + (first > 0), last + 1
        points = self.all_points[slice(*np.searchsorted(self.all_points, ends))]
        self.times[:] = NEVER
        self.times[: len(points)] = points
        for solution in self.solutions.values():
            if first == 0:
                solution.restart(block)
            if solution not in self.members and self.references[0].failure["failure"]:
                # Without the finest reference, the others tell nothing.
                solution.state["first failure"][:] = self.references[0].state["first failure"]
            is_member = solution in self.members and solution not in self.references
            points = self.points.get(solution.length, self.all_points) if is_member else self.all_points
            until = min(last, int(points[-1]))
            solution.step_along(first, until, lanes.stop - lanes.start)
        for length in self.groups:
            self._compare(length, ends)
        self.state["place"][:] = (block + 1, 0) if last == self.all_points[-1] else (block, last)

    @property
    def _blocks(self) -> int:
        return -(-len(self.comparison.paths) // self.path.tree.width)

    @property
    def position(self) -> str:
        block, interval = self.state["place"]
        return f"{(block + interval / self.all_points[-1]) / self._blocks:.0%} through its reference"

    @property
    def is_over(self) -> bool:
        return bool(self.state["place"][0] == self._blocks)

    @np.errstate(all="ignore")
    def _curves(self, index: int, points: np.ndarray, length: int) -> Record:
        """Cut a member's sums down, and append those of the last time at the cell's nodes."""
        sums = dict(zip(self.names, self.state[f"sums {index}"], strict=True))
        first = sums["first"].mean(axis=0)
        offset = first.sum(axis=-1) / (
            len(self.comparison.paths) * self.finest.volume * self.node_shares.sum()
        )
        leading = {
            (*self.products, "ee ee"): sums["ee"],
            MOMENTS: sums["second"] - 2 * offset[:, None] * sums["first"],
            DISTANCES: sums["dd dd"],
        }
        kept = np.concatenate(
            [kept_looks([sums[name] for name in names], by) for names, by in leading.items()]
        )
        last = self.state["terms"][index] @ np.eye(2)[np.array(self.comparison.paths) % 2]
        return {
            "sums": np.concatenate([kept, last[:, None]], axis=1),
            "mean_first": first.sum(axis=-1),
            "unseen_rise": unseen_rise(sums["ee"].sum(axis=-1), points // length),
        }

    def records(self) -> list[Record]:
        records = list[Record]()
        lengths = {index: length for length, indices in self.groups.items() for index in indices}
        for index, length in sorted(lengths.items()):
            member = self.members[index]
            terms = self.state["terms"][index, : len(PRODUCTS)]
            failure = member.failure
            if failure["failure"]:
                terms = terms * np.nan
            if self.comparison.is_of_space:
                # U* is a reference, whose failure calls for a finer one and counts against no cell.
                failure = dict.fromkeys(failure, 0)
            errors = {"terms": terms, "sizes": self.state["sizes"][index], "centre": self.centre}
            errors |= {"names": np.array(self.names), "iterations": member.state["iterations"]}
            records.append({**errors, **self._curves(index, self.points[length], length), **failure})
            records += [
                {"kind": "observed_errors", "last": last, **failure} for last in self.state["last"][index]
            ]
        return records

    def checkpoint(self) -> dict[str, Any]:
        return self.state
