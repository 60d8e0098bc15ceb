"""Planning the windows of the grid's cells."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from spdesweep.experiments.contractivity.window import SavedPaths
from spdesweep.experiments.linear_means import ExactMeanSquares, recursion_seconds
from spdesweep.experiments.protocol import Experiment, Record
from spdesweep.model.cell import Status, is_finished
from spdesweep.rounds.planner import Planner
from spdesweep.store.results import Results, parts_of_window
from spdesweep.store.store import Chunk, places_in
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.tasks import CellRef, Work


class WindowPlanner(Planner):
    stage = "windows"

    def __init__(
        self,
        results: Results,
        costs: Costs,
        mask: np.ndarray,
        on_window: Callable[[Index, Record], object] | None = None,
    ) -> None:
        """`on_window` is given each selected cell's window, once it is no longer pending."""
        super().__init__(results, costs, mask)
        self.on_window = on_window
        store = results.store
        self.pending = mask.copy()
        self.open_chunks = [corner for corner in store.corners() if mask[store.region_at(corner)].any()]

    def works(self, ref: CellRef, experiments: Iterable[Experiment]) -> list[Work]:
        cell = self.sweep.cell(*ref)

        def seconds(experiment: Experiment) -> float:
            if isinstance(experiment, SavedPaths):
                return float(self.costs.run(ref.place, experiment.pairs, cell.steps))
            if isinstance(experiment, ExactMeanSquares):
                return recursion_seconds(cell)
            return self.costs.window(ref.place, cell) / cell.batches

        return [self.work(ref, experiment, seconds(experiment)) for experiment in experiments]

    def all_works(self) -> list[Work]:
        """List all that the selected cells take, done or not, so that every shard finds the same list."""
        store = self.results.store
        works = dict[str, Work]()
        for corner in store.corners():
            for place, _ in places_in(corner, self.mask[store.region_at(corner)]):
                experiments = self.results.window_experiments(self.sweep.cell(place))
                works |= {work.key: work for work in self.works(CellRef(place), experiments)}
        return list(works.values())

    def _missing(self, chunk: Chunk) -> Iterator[Work]:
        lacks_window = ~is_finished(chunk.values["status"])
        lacks_paths = chunk.lacks_paths
        for place, local in chunk.places(chunk.pending & self.mask[chunk.region]):
            experiments = parts_of_window(self.sweep.cell(place)) if lacks_window[local] else []
            experiments += [self.results.saved_paths] if lacks_paths[local] else []
            yield from (
                work
                for work in self.works(CellRef(place), experiments)
                if not self.records.has_ended(work.key)
            )

    def is_pending(self, place: Index) -> bool:
        return bool(self.pending[place])

    def _read(self) -> None:
        corners = self.open_chunks
        self.open_chunks = []
        for chunk in map(self.results.chunk, corners):
            if self.on_window:
                for place, local in chunk.places(
                    self.mask[chunk.region] & (chunk.values["status"] != Status.PENDING)
                ):
                    self.on_window(place, {name: values[local] for name, values in chunk.values.items()})
            self.errors[chunk.corner] = self.results.errors(chunk)
            self.pending[chunk.region] = False
            if missing := list(self._missing(chunk)):
                self.pending[tuple(np.transpose([work.ref.place for work in missing]))] = True
                self.open_chunks.append(chunk.corner)
                self.lacking += missing
