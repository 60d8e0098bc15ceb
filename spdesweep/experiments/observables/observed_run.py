"""A batch of a window that also evaluates the observables and sums the fields."""

import numpy as np

from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import Variances, relative_variances, variances_of
from spdesweep.model.cell import Cell
from spdesweep.solver.ensemble.observer import Observer
from spdesweep.solver.ensemble.statistics import PathStatistics
from spdesweep.space.numbering import numbering_of

# Of the observables' values that wait to be summed.
_MOST_VALUES = 2**20


class ObservedWindowRun(WindowRun):
    def __init__(self, cell: Cell, paths: range) -> None:
        super().__init__(cell, paths)
        self.paths = len(paths)
        count = len(cell.observables)
        blocks = len(self.start.blocks)
        width = self.stepper.width
        self.observer = Observer(cell, cell.observables, width, self.start.swapped)
        waiting = int(np.clip(_MOST_VALUES // max(1, count * blocks * width), 1, cell.samples))
        self.statistics = PathStatistics(
            self.observer.hooks,
            flags=np.zeros((blocks, len(self.observer.evers), width)),
            observed=np.zeros((waiting, blocks, count, width)),
            field_sums=np.zeros((cell.samples, cell.unknowns * cell.field_statistics, 3)),
        )
        self.schedule = self.schedule._replace(statistics=self.statistics)
        # [the mean, the sum of squared deviations or a `Variances`, sample, observable]
        self.moments = np.full((2 + len(Variances._fields), cell.samples, count), np.nan)
        self.summed = np.zeros(1, np.int64)

    @np.errstate(all="ignore")
    def advance_to(self, step: int) -> None:
        """Stop where the room for values is full, and sum them up there or at the end."""
        first = int(self.summed[0])
        steps = self.schedule.sample_steps
        full = min(first + len(self.statistics.observed), len(steps))
        super().advance_to(min(step, int(steps[full - 1])))
        reached = int(self.progress["sample"])
        if self.cell.observables and reached > first and (self.failure or reached == full):
            by_block = self.statistics.observed[: reached - first].swapaxes(1, 2)
            values = by_block.reshape(*by_block.shape[:2], -1)[..., : self.paths]
            variances = variances_of(values)
            squares = np.nan_to_num(variances.plain, posinf=np.inf) * (self.paths - 1)
            self.moments[:, first:reached] = [values.mean(axis=-1), squares, *variances]
            self.summed[0] = reached

    def checkpoint(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self.statistics, name) for name in ("flags", "observed", "field_sums")}
        return super().checkpoint() | own | {"moments": self.moments, "summed": self.summed}

    @np.errstate(all="ignore")
    def _of_fields(self) -> Record:
        cell = self.cell
        sums = self.statistics.field_sums.copy()
        squares = self.population.state_squares
        sums[self.progress["sample"] :] = np.nan
        by_node = sums.reshape(cell.samples, cell.grid.size, -1, 3)[
            :, np.argsort(numbering_of(cell.grid).order)
        ]
        first, total, total_squares = by_node.transpose(3, 2, 0, 1)
        units = np.reshape(cell.scales.units, (-1, 1, 1))
        return {
            "kind": "fields",
            "mean": (first + total / self.paths) * units,
            "squares": np.maximum(total_squares - total**2 / self.paths, 0) * units**2,
            "tails": relative_variances(np.array([np.sqrt(squares), squares]))[1],
        }

    def records(self) -> list[Record]:
        own: list[Record] = [
            {"mean": part[0], "squares": part[1], "tails": part[2:]}
            for part in self.moments.transpose(2, 0, 1)
        ]
        own += [self._of_fields()] if self.cell.field_statistics else []
        counts = {"kind": "observed", "paths": self.paths, "samples": int(self.progress["sample"])}
        return [*super().records(), *({**counts, **record} for record in own)]
