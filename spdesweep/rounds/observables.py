"""Planning what the observables and the fields' statistics still lack.

A window gives them as by-products. So there is work only for those that were added to the config later, and
for the exact means of a linear problem whose sample cannot be trusted.
"""

from functools import reduce

import numpy as np

from spdesweep.experiments.contractivity.window import batches_of
from spdesweep.experiments.linear_means import ROUND_OFF, has_exact_means, recursion_seconds
from spdesweep.experiments.observables.curves import (
    FieldCurves,
    ObservedCurve,
    field_curves,
    merged,
    observed_curve,
)
from spdesweep.experiments.observables.exact import ExactObservables
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell, Status
from spdesweep.reasons import NO_NOTES, Lack, Notes, Quantity, because
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.store.field_sums import folded_batches, folded_sums
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work
from spdesweep.symbolic.expressions import Expr


def _as_far_as(exact: np.ndarray, samples: int, reached: int) -> np.ndarray:
    """Cut values [sample, ...] where the paths failed, and fill them up to all samples."""
    found = np.full((samples, *exact.shape[1:]), np.nan)
    found[:reached] = exact[:reached]
    return found


class ObservablePlanner(Planner):
    stage = "observables"

    def __init__(self, windows: WindowPlanner, mask: np.ndarray) -> None:
        super().__init__(windows.results, windows.costs, mask)
        self.windows = windows
        self._lipschitz: dict[Index, float] = {}
        self._open: dict[Index, None] = {}
        self.notes: dict[Index, Notes] = {}

    def take(self, place: Index, window: Record) -> None:
        if window["status"] != Status.ERROR and self.mask[place] and place not in self._lipschitz:
            self._lipschitz[place] = float(window["u_lipschitz"])
            self._open[place] = None

    def _rows(self, cell: Cell, observable: Expr) -> list[Record]:
        """Return an observable's record from each batch, or none if any is missing."""
        rows = [self.records.first(batch.by_product_key(cell, observable)) for batch in batches_of(cell)]
        return list(filter(None, rows)) if all(rows) else []

    def _sums(self, cell: Cell, observable: Expr | None) -> Record | None:
        """Return the sums over all batches, of an observable or of the fields, if none is missing."""
        if observable is None:
            sums, batches = folded_sums(self.records, cell)
            return sums if batches == cell.batches else None
        rows = self._rows(cell, observable)
        return reduce(merged, rows) if rows else None

    def last_values(self, place: Index, observable: Expr) -> np.ndarray | None:
        """Return each path's value at the last time, if all paths have reached that."""
        cell = self.sweep.cell(place)
        rows = self._rows(cell, observable)
        if not rows or any(row["samples"] < min(cell.samples, cell.steps + 1) for row in rows):
            return None
        return np.concatenate([row["last"] for row in rows])

    def _exact(self, cell: Cell, observable: Expr | None) -> Record | None:
        record = self.records.first(ExactObservables().by_product_key(cell, observable))
        return record if record and record["is_known"] else None

    def curve(self, place: Index, observable: Expr) -> ObservedCurve | None:
        cell = self.sweep.cell(place)
        if place not in self._lipschitz or not (sums := self._sums(cell, observable)):
            return None
        sampled = observed_curve(cell, observable, sums, self._lipschitz[place])
        if not (sampled.is_heavy and (exact := self._exact(cell, observable))):
            return sampled
        reached = sums["samples"]
        mean, sd = (_as_far_as(exact[name], cell.samples, reached) for name in ("mean", "sd"))
        return ObservedCurve(mean, ROUND_OFF * np.fmax(abs(mean), sd), sd, sampled.paths)

    def fields(self, place: Index) -> FieldCurves | None:
        cell = self.sweep.cell(place)
        if not (cell.field_statistics and place in self._lipschitz and (sums := self._sums(cell, None))):
            return None
        sampled = field_curves(cell, sums, self._lipschitz[place])
        if not (sampled.is_heavy and (exact := self._exact(cell, None))):
            return sampled
        reached = sums["samples"]
        mean, variance = (
            _as_far_as(exact[name].swapaxes(0, 1), cell.samples, reached) for name in ("mean", "variance")
        )
        return FieldCurves(mean.swapaxes(0, 1), variance.swapaxes(0, 1))

    def _lacking(self, place: Index, experiment: Experiment, keys: list[str], seconds: float) -> list[Work]:
        missing = [key for key in keys if not self.records.first(key)]
        if missing and not self.has_failed(missing[0]):
            return [Work(CellRef(place), experiment, digest_of(*keys), seconds)]
        return []

    def _plan(self, place: Index) -> list[Work]:
        """List the work that a cell needs next, or else write its note."""
        cell = self.sweep.cell(place)
        seconds = self.costs.window(place, cell) / cell.batches
        folded = folded_batches(self.records, cell) if cell.field_statistics else 0
        works = []
        for batch in batches_of(cell):
            keys = batch.record_keys(cell)[1:]
            works += self._lacking(place, batch, keys[:-1] if batch.index < folded else keys, seconds)
        if works:
            return works
        curves = {name: self.curve(place, own) for name, own in self.sweep.observables(place).items()}
        fields = self.fields(place)
        heavy = any(curve.is_heavy for curve in (*curves.values(), fields) if curve)
        if heavy and has_exact_means(cell, cell.steps * cell.dt):
            exact = ExactObservables()
            if works := self._lacking(place, exact, exact.record_keys(cell), 2 * recursion_seconds(cell)):
                return works
        notes = NO_NOTES
        for name, curve in curves.items():
            if curve is None:
                notes += FAILED_NOTE.about(Quantity.OBSERVED, name)
            elif curve.is_heavy or curve.is_undefined:
                reason = Lack.NOT_FINITE if curve.is_undefined else Lack.HEAVY_TAIL
                notes += because(reason).about(Quantity.OBSERVED, name)
        if fields and fields.is_heavy:
            notes += because(Lack.HEAVY_TAIL).about(Quantity.FIELD_STATISTICS)
        self.notes[place] = notes
        return []

    def is_pending(self, place: Index) -> bool:
        return place in self._open or self.windows.is_pending(place)

    def _read(self) -> None:
        for place in list(self._open):
            if works := self._plan(place):
                self.lacking += works
            else:
                del self._open[place]
