"""A comparison as it runs: a block of paths at a time, with every cell and the reference in lockstep."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spdesweep.experiments.accuracy.comparison import SUMS, TERMS, Comparison, reference_of
from spdesweep.experiments.protocol import Record, Run
from spdesweep.jit.arrays import BoundRoutine
from spdesweep.jit.native import aligned_zeros
from spdesweep.jit.normals import BROWNIAN_TREE, key_for
from spdesweep.model.cell import Cell, Failure, sample_steps
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.ensemble.brownian import Follower, extend, follow
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.observer import Observer
from spdesweep.solver.step.kernel_layout import FAILURE
from spdesweep.solver.step.stepper import stepper_for

# Of the stretch of the Brownian path that is in memory.
_MOST_VALUES, _MOST_INTERVALS = 2**19, 2**12
# The solutions are the members, and then the reference and the reference of twice its step.
_FINE, _COARSE = -2, -1
_OF_MEMBERS = ("failure", "failed_step", "terms", "sums", "last", "squares")


class CoupledPathRun(Run):
    """Steps all solutions along one Brownian path, and compares them at each member's own samples."""

    def __init__(self, cell: Cell, comparison: Comparison) -> None:
        self.comparison, unit = comparison, comparison.span / 2**comparison.level
        self.members = comparison.cells(cell)
        # Random initial data and the Brownian path must not depend on the step.
        self.base = base = replace(reference_of(cell, 1.0), steps=0)
        self.start = single_path_start(base, comparison.paths)
        self.cells = [*self.members, *(replace(base, dt=unit * factor) for factor in (1, 2))]
        self.steppers = [
            stepper_for(replace(own, steps=0), comparison.paths, self.start.typical_size)
            for own in self.cells
        ]
        request = [*key_for(base.seed, base.dt, base.dx), *self.steppers[_FINE].request[2:-1], BROWNIAN_TREE]
        self.tree = self.steppers[_FINE]._replace(request=np.array(request, float))
        self.lengths = [round(own.dt / unit) for own in self.cells]
        # The members of each step size, and the points of the path at which they are sampled.
        self.groups: dict[int, list[int]] = defaultdict(list)
        self.points: dict[int, np.ndarray] = {}
        for index, (member, length) in enumerate(zip(self.members, self.lengths, strict=False)):
            self.groups[length].append(index)
            self.points[length] = sample_steps(member.steps, member.samples) * length
        self.all_points = np.unique(np.concatenate(list(self.points.values())))
        self.centre = (
            system_of(base.scaled, base.grid)
            .typical(f.initial[0] for f in base.scaled.model.fields)
            .mean(axis=1)
        )
        self.observers = [Observer(own, cell.observables, self.tree.width) for own in self.cells]
        self.state = self._blank_state()
        self._bind_followers()

    def _blank_state(self) -> dict[str, np.ndarray]:
        values, solutions, level = self.tree.normals.size, len(self.cells), self.comparison.level
        stretch = min(_MOST_INTERVALS, 2**level, 1 << max(1, (_MOST_VALUES // values).bit_length() - 1))
        members, paths, observables = (
            len(self.members),
            len(self.comparison.paths),
            len(self.base.observables),
        )
        samples = max(map(len, self.points.values()))
        return {
            "place": np.zeros(2, np.int64),  # the block, and the first interval of the next stretch
            "stack": np.zeros((level + 2, values)),
            "path": np.zeros((stretch + 1, values)),
            "blocks": aligned_zeros(solutions, *self.start.blocks.shape[1:]),
            "reached": np.zeros((solutions, values)),
            "flags": np.zeros((solutions, len(self.observers[0].evers), self.tree.width)),
            "steps": np.zeros(solutions, np.int64),
            "failure": np.zeros(solutions, np.int64),
            "failed_step": np.zeros(solutions, np.int64),
            "terms": np.zeros((members, len(TERMS), paths)),
            "sums": np.zeros((members, len(SUMS), samples, self.tree.fields, 2)),
            # Each observable of U, U* and U** at the last time, and the sum of its squares on U*.
            "last": np.zeros((members, observables, 3, paths)),
            "squares": np.zeros((members, observables, samples)),
        }

    def _bind_followers(self) -> None:
        state, width = self.state, self.tree.width
        self.slots = np.zeros(len(state["path"]), np.int64)
        kept = len(self.cells), min(len(self.slots) // min(self.groups) + 2, len(self.all_points))
        self.states = np.zeros((*kept, self.base.unknowns, width))
        self.observed = np.zeros((*kept, len(self.base.observables), width))
        arrays = state["blocks"], state["reached"], state["flags"], self.states, self.observed
        followers = map(Follower, *arrays, self.lengths, (observer.hooks for observer in self.observers))
        self.followers = [
            BoundRoutine(follow, width, stepper, follower, state["path"], self.slots)
            for stepper, follower in zip(self.steppers, followers, strict=True)
        ]

    @property
    def _lanes(self) -> slice:
        """Select the present block's paths among those of the comparison."""
        first = int(self.state["place"][0]) * self.tree.width
        return slice(first, min(first + self.tree.width, len(self.comparison.paths)))

    def _step_along(self, solution: int, first: int, last: int) -> None:
        """Advance a solution to its last step that ends by the point `last`."""
        state, length = self.state, self.lengths[solution]
        done, until = (
            int(state["steps"][solution]),
            int(min(last, self.points.get(length, self.all_points)[-1]) // length),
        )
        if (until > done or first == 0) and not state["failure"][solution]:
            if failed_step := self.followers[solution](done, until, first):
                failure = (
                    state["blocks"][solution, FAILURE].max()
                    if self.start.is_finite
                    else Failure.UNDEFINED_START
                )
                state["failure"][solution], state["failed_step"][solution] = failure, failed_step
            state["steps"][solution] = until

    def _integrals(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Integrate the product of values [..., node, field, path] over the nodes."""
        return np.asarray(np.einsum("...nfp,...nfp->...fp", one, other) * self.base.grid.volume)

    def _compare(self, members: list[int], samples: np.ndarray, slots: np.ndarray, is_last: bool) -> None:
        """Take in the states that members of one step size have kept in these slots."""
        state, lanes, solutions = self.state, self._lanes, np.array([*members, _FINE, _COARSE])[:, None]
        kept, observed = (
            part[solutions, slots, :, : lanes.stop - lanes.start] for part in (self.states, self.observed)
        )
        kept = kept.reshape(*kept.shape[:2], self.base.grid.size, self.tree.fields, -1)
        u, fine, coarse, centred = (
            kept[:_FINE],
            kept[_FINE],
            kept[_COARSE],
            kept[_FINE] - self.centre[:, None],
        )
        squares = [self._integrals(gap, gap) for gap in (u - fine, u - coarse, fine - coarse)]
        first, second = centred.sum(axis=1) * self.base.grid.volume, self._integrals(centred, centred)
        halves = np.eye(2)[np.array(self.comparison.paths[lanes]) % 2]
        for index, terms in enumerate(
            [*squares, first, second, squares[0] ** 2, first**2, first * second, second**2]
        ):
            state["sums"][np.array(members)[:, None], index, samples] += terms @ halves
        state["squares"][np.array(members)[:, None], :, samples] += np.sum(observed[_FINE] ** 2, axis=-1)
        if is_last:
            weights = np.square(self.base.scales.units)
            sizes = weights @ self._integrals(kept[:, -1], kept[:, -1])
            errors = (weights @ part[..., -1, :, :] for part in squares)
            for index, terms in enumerate(
                [*errors, sizes[:_FINE] - sizes[_FINE], sizes[:_FINE] - sizes[_COARSE], sizes[_FINE]]
            ):
                state["terms"][members, index, lanes] = terms
            for index, values in enumerate(
                [observed[:_FINE, -1], observed[_FINE, -1], observed[_COARSE, -1]]
            ):
                state["last"][members, :, index, lanes] = values

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Advance all solutions along one stretch of the Brownian path."""
        state, path = self.state, self.state["path"]
        block, first = map(int, state["place"])
        if first == 0:
            state["blocks"][:], path[-1] = self.start.blocks[block], 0
            state["reached"][:], state["steps"][:], state["flags"][:] = 0, 0, 0
        path[0], last = path[-1], min(first + len(path) - 1, int(self.all_points[-1]))
        if self.base.sigma:
            first_path = self.comparison.paths[self._lanes.start]
            extend(self.tree.width, self.tree, state["stack"], path[: last - first + 1], first, first_path)
        ends = first + (first > 0), last + 1
        points = self.all_points[slice(*np.searchsorted(self.all_points, ends))]
        # What a reference leaves unfilled, as it has failed, is NaN.
        self.slots[:], self.states[_FINE:, : len(points)], self.observed[_FINE:] = -1, np.nan, np.nan
        self.slots[points - first] = np.arange(len(points))
        for solution in range(len(self.cells)):
            self._step_along(solution, first, last)
        for length, members in self.groups.items():
            own = self.points[length]
            samples = np.arange(*np.searchsorted(own, ends))
            if len(samples) and (alive := [index for index in members if not state["failure"][index]]):
                self._compare(alive, samples, self.slots[own[samples] - first], samples[-1] == len(own) - 1)
        state["place"][:] = (block + 1, 0) if last == self.all_points[-1] else (block, last)

    @property
    def position(self) -> str:
        block, interval = self.state["place"]
        return (
            f"{(block + interval / self.all_points[-1]) / len(self.start.blocks):.0%} through its reference"
        )

    @property
    def is_over(self) -> bool:
        return bool(self.state["place"][0] == len(self.start.blocks))

    def records(self) -> list[Record]:
        records: list[Record] = []
        for index, length in enumerate(self.lengths[:_FINE]):
            own, samples = (
                {name: values[index] for name, values in self.state.items() if name in _OF_MEMBERS},
                len(self.points[length]),
            )
            failure = {name: own[name] for name in ("failure", "failed_step")}
            records.append(
                {"terms": own["terms"], "sums": own["sums"][:, :samples], "centre": self.centre, **failure}
            )
            records += [
                {"kind": "observed_errors", "last": last, "squares": squares[:samples], **failure}
                for last, squares in zip(own["last"], own["squares"], strict=True)
            ]
        return records

    def checkpoint(self) -> dict[str, Any]:
        return self.state

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        if checkpoint["blocks"].shape == self.state["blocks"].shape:
            for name, array in self.state.items():
                array[:] = checkpoint[name]
