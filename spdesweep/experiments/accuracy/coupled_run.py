"""A comparison as it runs: a block of paths at a time, with every cell and the references in lockstep."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.experiments.accuracy.comparison import (
    COARSE,
    FINE,
    HALF,
    PRODUCTS,
    PRODUCTS_IN_SPACE,
    QUARTER,
    Comparison,
    reference_of,
)
from spdesweep.experiments.accuracy.solutions import BrownianPath, Solution
from spdesweep.experiments.protocol import Record, Run
from spdesweep.model.cell import Cell, sample_steps
from spdesweep.model.semidiscrete import system_of

# Beside the `PRODUCTS`, these are summed over the even and over the odd paths, for each sample and field: the
# integrals of u − c and of its square for a fixed c, and the products that give the variances.
_MOMENTS = ("first", "second", "ee ee", "first first", "first second", "second second")


class CoupledPathRun(Run):
    """Steps all solutions along one Brownian path, and compares them at each member's own samples."""

    def __init__(self, cell: Cell, comparison: Comparison) -> None:
        self.comparison, members, doublings = comparison, comparison.cells(cell), comparison.doublings
        self.base = base = replace(reference_of(members[0], 1.0, bool(doublings)), steps=0)
        unit, self.solutions = comparison.span / 2**comparison.level, dict[object, Solution]()

        def solution(own: Cell) -> Solution:
            if (key := (own.method, own.dt, own.dx, own.steps)) not in self.solutions:
                self.solutions[key] = Solution(own, base, comparison, base.space.grid(base.dx / 2**doublings))
            return self.solutions[key]

        def reference(lacking: int, multiple: int) -> Solution:
            return solution(replace(base, dt=unit * multiple, dx=base.dx / 2 ** (doublings - lacking)))

        # The order of a record's sizes and observables, after the member's own.
        self.references = [
            reference(*own) for own in (FINE, COARSE, *[HALF, QUARTER, (doublings, 1)] * bool(doublings))
        ]
        self.members = [reference(doublings, 1)] if comparison.is_of_space else list(map(solution, members))
        self.coarse_member = reference(doublings, 2) if comparison.is_of_space else None
        self.products = PRODUCTS + PRODUCTS_IN_SPACE * bool(doublings)
        # The members of each step size, and the points of the path at which they are sampled.
        self.groups: dict[int, list[int]] = defaultdict(list)
        self.points: dict[int, np.ndarray] = {}
        for index, member in enumerate(members):
            self.groups[length := round(member.dt / unit)].append(index)
            self.points[length] = sample_steps(member.steps, member.samples) * length
        self.all_points = np.unique(np.concatenate(list(self.points.values())))
        starts = (field.initial[0] for field in base.scaled.model.fields)
        self.centre = system_of(base.scaled, base.grid).typical(starts).mean(axis=1)
        self.path = BrownianPath(self.references[0], comparison)
        self.slots = np.zeros(len(self.path.values), np.int64)
        for own in self.solutions.values():
            own.bind(
                self.path.values,
                self.slots,
                min(len(self.slots) // min(self.groups) + 2, len(self.all_points)),
            )
        self.state = self._blank_state()

    def _blank_state(self) -> dict[str, np.ndarray]:
        members, paths, observables = (
            len(self.members),
            len(self.comparison.paths),
            len(self.base.observables),
        )
        samples, fields, solutions = (
            max(map(len, self.points.values())),
            len(self.centre),
            1 + len(self.references),
        )
        own = enumerate(self.solutions.values())
        return {f"{name} {k}": array for k, solution in own for name, array in solution.state.items()} | {
            "place": np.zeros(2, np.int64),  # the block, and the first interval of the next stretch
            "stack": self.path.stack,
            "path": self.path.values,
            "sums": np.zeros((members, len(self.products + _MOMENTS), samples, fields, 2)),
            # Of each path at the last time: the products, and each solution's squared norm and observables.
            "terms": np.zeros((members, len(self.products), fields, paths)),
            "sizes": np.zeros((members, solutions, paths)),
            "last": np.zeros((members, observables, solutions, paths)),
            # The sum of each observable's squares on the reference.
            "squares": np.zeros((members, observables, samples)),
        }

    @property
    def _lanes(self) -> slice:
        """Select the present block's paths among those of the comparison."""
        first = int(self.state["place"][0]) * self.path.tree.width
        return slice(first, min(first + self.path.tree.width, len(self.comparison.paths)))

    def _integrals(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Integrate the product of values [..., node, field, path] over the nodes."""
        return np.asarray(np.einsum("...nfp,...nfp->...fp", one, other) * self.base.grid.volume)

    def _compare(self, members: list[int], samples: np.ndarray, slots: np.ndarray, is_last: bool) -> None:
        """Take in the states that members of one step size have kept in these slots."""
        state, lanes, count = self.state, self._lanes, self._lanes.stop - self._lanes.start
        u = np.array([self.members[index].at_nodes_of(self.base, slots, count) for index in members])
        fine, coarse, *others = references = [
            own.at_nodes_of(self.base, slots, count) for own in self.references
        ]
        gaps = {"e": u - fine, "t": fine - coarse}
        if others:
            gaps |= {"a": fine - others[0], "b": others[0] - others[1], "s": others[2] - fine}
        if self.coarse_member:
            gaps["t"] = gaps["t"] + self.coarse_member.at_nodes_of(self.base, slots, count) - u
        products, centred = (
            [self._integrals(gaps[one], gaps[other]) for one, other in map(list, self.products)],
            fine - self.centre[:, None],
        )
        first, second = centred.sum(axis=1) * self.base.grid.volume, self._integrals(centred, centred)
        halves = np.eye(2)[np.array(self.comparison.paths[lanes]) % 2]
        for index, terms in enumerate(
            [*products, first, second, products[0] ** 2, first**2, first * second, second**2]
        ):
            state["sums"][np.array(members)[:, None], index, samples] += terms @ halves
        squares = np.sum(self.references[0].observed[slots, :, :count] ** 2, axis=-1)
        state["squares"][np.array(members)[:, None], :, samples] += squares
        if is_last:
            for index, terms in enumerate(products):
                state["terms"][members, index, :, lanes] = terms[..., -1, :, :]
            for member, own in zip(members, u, strict=True):
                ends = np.array([part[-1] for part in (own, *references)])
                state["sizes"][member, :, lanes] = np.square(self.base.scales.units) @ self._integrals(
                    ends, ends
                )
                for index, solution in enumerate([self.members[member], *self.references]):
                    state["last"][member, :, index, lanes] = solution.observed[slots[-1], :, :count]

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance all solutions along one stretch of the Brownian path."""
        block, first = map(int, self.state["place"])
        last = min(first + len(self.slots) - 1, int(self.all_points[-1]))
        self.path.extend(first, last, self.comparison.paths[self._lanes.start])
        ends = first + (first > 0), last + 1
        points = self.all_points[slice(*np.searchsorted(self.all_points, ends))]
        self.slots[:] = -1
        self.slots[points - first] = np.arange(len(points))
        for solution in self.solutions.values():
            if first == 0:
                solution.restart(block)
            solution.step_along(first, min(last, int(self.points.get(solution.length, self.all_points)[-1])))
        for length, members in self.groups.items():
            own = self.points[length]
            samples = np.arange(*np.searchsorted(own, ends))
            if len(samples) and (alive := [k for k in members if not self.members[k].failure["failure"]]):
                self._compare(alive, samples, self.slots[own[samples] - first], samples[-1] == len(own) - 1)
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

    def records(self) -> list[Record]:
        state, records = self.state, list[Record]()
        counts = {index: len(self.points[length]) for length, own in self.groups.items() for index in own}
        for index, samples in sorted(counts.items()):
            own = {name: state[name][index] for name in ("terms", "sizes")} | {
                "sums": state["sums"][index, :, :samples]
            }
            # U* is a reference, whose failure calls for a finer one and counts against no cell.
            failure = {
                name: value * (not self.comparison.is_of_space)
                for name, value in self.members[index].failure.items()
            }
            if self.members[index].failure["failure"]:
                own["terms"] = own["terms"] * np.nan
            records.append(
                own | {"names": np.array(self.products + _MOMENTS), "centre": self.centre} | failure
            )
            records += [
                {"kind": "observed_errors", "last": last, "squares": squares[:samples], **failure}
                for last, squares in zip(state["last"][index], state["squares"][index], strict=True)
            ]
        return records

    def checkpoint(self) -> dict[str, Any]:
        return self.state

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["block 0"].shape == self.state["block 0"].shape:
            for name, array in self.state.items():
                array[:] = checkpoint[name]
