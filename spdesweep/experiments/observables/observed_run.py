"""A batch of a window that also evaluates the observables and sums the fields."""

import numpy as np

from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import Variances, relative_variances, variances_of
from spdesweep.model.cell import Cell
from spdesweep.solver.ensemble.statistics import PathStatistics
from spdesweep.space.numbering import numbering_of
from spdesweep.symbolic.vocabulary import may_lack_value

# Of the observables' values that wait to be summed.
_MOST_VALUES = 2**20


def _sums_of(values: np.ndarray) -> np.ndarray:
    """Return the count, the mean, the sum of squared deviations and the `Variances` along the last axis."""
    count = values.shape[-1]
    variances = variances_of(values)
    squares = np.nan_to_num(variances.plain, posinf=np.inf) * (count - 1)
    return np.array([np.full(len(values), count), values.mean(axis=-1), squares, *variances])


def _sums_of_those_with_values(values: np.ndarray) -> np.ndarray:
    sums = np.zeros((3 + len(Variances._fields), len(values)))
    for sample, row in enumerate(values):
        if len(own := row[~np.isnan(row)]) > 1:
            sums[:, sample] = _sums_of(own[None])[:, 0]
        else:
            sums[:2, sample] = len(own), own.sum()
    return sums


class ObservedWindowRun(WindowRun):
    def __init__(self, cell: Cell, paths: range) -> None:
        super().__init__(cell, paths, observables=cell.observables)
        self.paths = len(paths)
        count = len(cell.observables)
        blocks = len(self.start.blocks)
        width = self.stepper.width
        waiting = int(np.clip(_MOST_VALUES // max(1, count * blocks * width), 1, cell.samples))
        self.statistics = PathStatistics(
            self.hooks,
            observed=np.zeros((waiting, blocks, count, width)),
            field_sums=np.zeros((cell.samples, cell.unknowns * cell.field_statistics, 3)),
        )
        self.schedule = self.schedule._replace(statistics=self.statistics)
        # [observable, row of `_sums_of`, sample]
        self.moments = np.full((count, 3 + len(Variances._fields), cell.samples), np.nan)
        self.last = np.full((count, self.paths), np.nan)
        self.summed = np.zeros(1, np.int64)

    @np.errstate(all="ignore")
    def advance_to(self, step: int) -> None:
        """Stop where the room for values is full, and sum them up there or at the end."""
        first = int(self.summed[0])
        steps = self.schedule.sample_steps
        full = min(first + len(self.statistics.observed), len(steps))
        super().advance_to(min(step, int(steps[full - 1])))
        reached = int(self.progress["sample"])
        if not (reached > first and (self.failure or reached == full)):
            return
        for index, observable in enumerate(self.cell.observables):
            values = self.statistics.observed[: reached - first, :, index].reshape(reached - first, -1)
            values = values[:, : self.paths]
            sums_of = _sums_of_those_with_values if may_lack_value(observable) else _sums_of
            self.moments[index, :, first:reached] = sums_of(values)
            if reached == len(steps):
                self.last[index] = values[-1]
        self.summed[0] = reached

    def checkpoint(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self.statistics, name) for name in ("observed", "field_sums")}
        return (
            super().checkpoint() | own | {"moments": self.moments, "last": self.last, "summed": self.summed}
        )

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
            "paths": self.paths,
            "mean": (first + total / self.paths) * units,
            "squares": np.maximum(total_squares - total**2 / self.paths, 0) * units**2,
            "tails": relative_variances(np.array([np.sqrt(squares), squares]))[1],
        }

    def records(self) -> list[Record]:
        own: list[Record] = [
            {"paths": part[0], "mean": part[1], "squares": part[2], "tails": part[3:], "last": last}
            for part, last in zip(self.moments, self.last, strict=True)
        ]
        own += [self._of_fields()] if self.cell.field_statistics else []
        counts = {"kind": "observed", "samples": int(self.progress["sample"])}
        return [*super().records(), *({**counts, **record} for record in own)]
