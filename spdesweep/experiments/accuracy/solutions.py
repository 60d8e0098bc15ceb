"""The solutions of a comparison, each on its own mesh, and the one Brownian path that they follow."""

from dataclasses import replace

import numpy as np

from spdesweep.experiments.accuracy.comparison import Comparison
from spdesweep.experiments.protocol import Record
from spdesweep.jit.arrays import BoundRoutine
from spdesweep.jit.native import aligned_zeros
from spdesweep.jit.normals import BROWNIAN_TREE, key_for
from spdesweep.model.cell import ITERATIONS, Cell
from spdesweep.model.continuum import has_rough_noise
from spdesweep.schemes.convolution import ExpandedConvolution
from spdesweep.solver.ensemble.brownian import Follower, extend
from spdesweep.solver.ensemble.initial import single_path_start
from spdesweep.solver.ensemble.observer import Observer
from spdesweep.solver.ensemble.single_paths import Kept, Paths, walk
from spdesweep.solver.ensemble.wiener import increments_on
from spdesweep.solver.linear.transforms import NO_TRANSFORM
from spdesweep.solver.step.kernel_layout import COUNTS, WORK_HEAD
from spdesweep.solver.step.stepper import block_rows, convolution_of, kernel_for, normal_rows, stepper_for
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.grid import Grid
from spdesweep.space.transfer import restriction

# Of the stretch of the Brownian path that is in memory: its values, its intervals and a solution's node
# steps.
_MOST_VALUES = 2**19
_MOST_INTERVALS = 2**12
_MOST_NODE_STEPS = 2**25


class Solution:
    """One discrete solution of a coupled run, for one block of paths. `state` holds all that changes."""

    def __init__(self, cell: Cell, base: Cell, comparison: Comparison, finest: Grid | None) -> None:
        """`finest` is the mesh of the Brownian path, if that drives several."""
        self.cell = cell
        self.spans_meshes = finest is not None
        self.length = round(cell.dt * 2**comparison.level / comparison.span)
        # Random initial data must not depend on the step. Beside other meshes they are not random.
        width = kernel_for(cell).width
        paths = comparison.paths
        starting = paths if cell.problem.model.starts_at_random else paths[:width]
        self.start = single_path_start(replace(base, problem=cell.problem, dx=cell.dx), starting)
        self.stepper = stepper_for(
            replace(cell, steps=0), paths, self.start.typical_size, is_paired=False, follows_path=True
        )
        convolution = convolution_of(cell, follows_path=True)
        self.weights = np.zeros((0, self.length))
        if isinstance(convolution, ExpandedConvolution):
            self.weights = convolution.means_over(self.length)
        rows = normal_rows(cell)
        transform = NO_TRANSFORM
        if finest:
            rows, transform = increments_on(cell, finest, width)
        self.noise = TransformPlans.of([transform], width)
        self.observer = Observer(cell, cell.observables, width)
        self.paths = Paths.of(aligned_zeros(1, block_rows(cell), width))
        self.hooks = self.observer.hooks(self.start.blocks[:1])
        self.state = {
            **self.paths._asdict(),
            "gathered": aligned_zeros(len(self.weights), rows, width),
            "brownian": aligned_zeros(rows, width),
            "memory": self.hooks.memory,
            # The `Failure` of the first block that had one, and its step.
            "first failure": np.zeros(2, np.int64),
            "iterations": np.zeros(len(ITERATIONS)),
        }

    def bind(self, path: np.ndarray, times: np.ndarray) -> None:
        """Follow the stretch of the Brownian path that is in `path`, and keep the states at its `times`."""
        state = self.state
        width = self.stepper.width
        self.states = np.zeros((len(times), self.cell.unknowns, width))
        self.observed = np.zeros((len(times), self.observer.count, width))
        follower = Follower(
            path=path,
            reached=state["brownian"],
            converted=aligned_zeros(*state["brownian"].shape),
            noise=self.noise,
            length=self.length,
            set_rows=normal_rows(self.cell),
            weights=self.weights,
            gathered=state["gathered"],
        )
        kept = Kept(times, self.states[:, None], self.observed[:, None], self.hooks, self.length)
        self._walk = walk(self.stepper, self.paths, follower, kept, hooks=self.hooks)

    @property
    def failure(self) -> Record:
        kind, step = self.state["first failure"]
        return {"failure": kind, "failed_step": step}

    def restart(self, block: int) -> None:
        for array in (*self.paths, *(self.state[name] for name in ("gathered", "brownian", "memory"))):
            array[:] = 0
        start = self.start.blocks[block % len(self.start.blocks)]
        self.paths.blocks[0, : len(start)] = start

    def step_along(self, first: int, last: int, lanes: int) -> None:
        """Advance to the last step that ends by the point `last`. What a failure leaves unfilled is NaN."""
        until = last // self.length
        if (until > self.paths.reached[0] or first == 0 or len(self.weights)) and not self.failure["failure"]:
            self._walk(until, first, last)
            self.state["first failure"][:] = self.paths.first_failure(self.start) or 0
            counts = self.stepper.work[COUNTS:WORK_HEAD]
            self.state["iterations"] += counts[:, :lanes].sum(axis=1)
            counts[:] = 0
        if self.failure["failure"]:
            self.states[:] = self.observed[:] = np.nan

    def kept(self, slots: np.ndarray, lanes: int) -> np.ndarray:
        """Return the states in these slots as [field, node, slot, path]."""
        kept = self.states[slots, :, :lanes].reshape(len(slots), self.cell.grid.size, -1, lanes)
        return np.ascontiguousarray(kept.transpose(2, 1, 0, 3))

    def in_units_of(self, cell: Cell, values: np.ndarray) -> np.ndarray:
        if self.cell.scales.units == cell.scales.units:
            return values
        factors = np.divide(self.cell.scales.units, cell.scales.units)[:, None, None, None]
        return np.asarray(values * factors)

    def at_nodes_of(self, cell: Cell, slots: np.ndarray, lanes: int) -> np.ndarray:
        """Return the `kept` states at that cell's nodes, and in its units."""
        kept = self.kept(slots, lanes)
        if self.cell.grid is not cell.grid:
            is_rough = bool(cell.sigma) and has_rough_noise(cell.problem, cell.grid)
            matrix = restriction(self.cell.grid, cell.grid, is_rough)
            fields = [matrix @ values.reshape(len(values), -1) for values in kept]
            kept = np.reshape(fields, (len(kept), -1, *kept.shape[2:]))
        return self.in_units_of(cell, kept)


class BrownianPath:
    """A stretch of the path at a time, for the increments that the finest solution reads."""

    def __init__(self, finest: Solution, comparison: Comparison) -> None:
        stepper = finest.stepper
        cell = finest.cell
        rows, width = finest.state["brownian"].shape
        request = [
            *key_for(cell.seed, 1.0, 0.0 if finest.spans_meshes else cell.dx),
            *stepper.request[2:-1],
            BROWNIAN_TREE,
        ]
        if finest.spans_meshes:
            request[2], stepper = (
                rows,
                stepper._replace(normals=aligned_zeros(rows + 3, width), white=np.zeros((0, width))),
            )
        self.tree = stepper._replace(request=np.array(request, float))
        room = min(
            _MOST_INTERVALS, _MOST_VALUES // max(1, rows * width), _MOST_NODE_STEPS // (cell.unknowns * width)
        )
        stretch = 1 << min(comparison.level, max(1, room.bit_length() - 1))
        self.stack, self.values = (
            aligned_zeros(count, rows, width) for count in (comparison.level + 2, stretch + 1)
        )
        self._extend = BoundRoutine(extend, width, self.tree, self.stack, self.values)

    def extend(self, first: int, last: int, first_path: int) -> None:
        self.values[0] = self.values[-1] if first else 0
        if self.tree.request[2]:
            self._extend(first, last - first, first_path)
