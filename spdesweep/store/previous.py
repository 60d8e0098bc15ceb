"""An earlier store, as a source of cells for a new one."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.model.cell import is_finished
from spdesweep.store.store import Chunk, SweepStore
from spdesweep.sweep.dimensions import DT, DX, SCHEME, SIGMA, THETA, Index
from spdesweep.sweep.sweep import Sweep, sweep_from_json


def _positions(own: Sequence[object], wanted: Sequence[object]) -> list[int]:
    known = {label: index for index, label in enumerate(own)}
    return [known.get(label, -1) for label in wanted]


def _labels(sweep: Sweep) -> list[list[Any]]:
    """Return what identifies a cell along σ, and along Δt and Δx together."""
    spec = sweep.spec
    widths = np.broadcast_to(sweep.axes["dx"], sweep.dts.shape)
    steps = zip(*(part.ravel().tolist() for part in (sweep.dts, widths, sweep.window_steps)), strict=True)
    counts = spec.paths, spec.samples, spec.seed, spec.contractivity
    return [spec.sigma, [(*own, *counts) for own in steps]]


class PreviousStore:
    def __init__(self, path: Path, target: Sweep) -> None:
        self.store = SweepStore(path)
        self.target = target
        self.sweep = sweep_from_json(self.store.attributes["config"])
        self.positions = list(map(_positions, _labels(self.sweep), _labels(target)))
        self.methods = {
            place: self.sweep.methods.get(method, [])
            for method, places in target.methods.items()
            for place in places
        }
        self.shares_paths = self.sweep.spec.save_paths == target.spec.save_paths
        self.is_covered = np.zeros(self.sweep.shape, bool)
        self._chunk = lru_cache(maxsize=16)(lambda corner: self.store.read_chunk(corner, checks_paths=True))
        self._problems: dict[Index, dict[str, list[Index]]] = {}

    def _problems_at(self, sigma: int, dx: int) -> dict[str, list[Index]]:
        """Return the places along model, noise and parameters, by the digest of their problem."""
        if (sigma, dx) not in self._problems:
            found = self._problems[sigma, dx] = defaultdict(list)
            for head in np.ndindex(self.sweep.shape[:SIGMA]):
                found[self.sweep.problem((*head, sigma, 0, 0, 0, dx)).digest].append(head)
        return self._problems[sigma, dx]

    def _sources(self, place: Index) -> list[Index]:
        sigma = self.positions[0][place[SIGMA]]
        step = self.positions[1][place[DT] * self.target.shape[DX] + place[DX]]
        if min(sigma, step) < 0:
            return []
        dt, dx = divmod(step, self.sweep.shape[DX])
        heads = self._problems_at(sigma, dx).get(self.target.problem(place).digest, [])
        methods = self.methods[place[SCHEME], place[THETA]]
        alike = ((*head, sigma, *method, dt, dx) for head in heads for method in methods)
        stop_when = self.target.observables.stop_when(place)
        return [source for source in alike if self.sweep.observables.stop_when(source) == stop_when]

    def fill(self, chunk: Chunk, target: SweepStore) -> bool:
        """Give the chunk what it lacks. Returns whether there was any."""
        has_given = False
        for place, local in chunk.places(np.ones(chunk.values["status"].shape, bool)):
            for source in self._sources(place):
                self.is_covered[source], own = True, self._chunk(self.store.corner_of(source))
                there = tuple(i - start for i, start in zip(source, own.corner, strict=True))
                if is_finished(own.values["status"][there]) and not is_finished(
                    chunk.values["status"][local]
                ):
                    for name in chunk.window_names:
                        chunk.values[name][local] = own.values[name][there]
                        has_given = True
                if (
                    self.shares_paths
                    and target.has_paths
                    and chunk.lacks_paths[local]
                    and not own.lacks_paths[there]
                ):
                    paths = self.store.read_paths(self.sweep, source)
                    has_given = True
                    chunk.mark_paths(local, target.write_paths(self.target, place, paths))
        return has_given

    def keep_the_rest(self, path: Path) -> int:
        """Remove from the store, now at `path`, what the new one holds. Returns how many cells are left."""
        store = SweepStore(path)
        cuts = list[Index]()
        count = 0
        for chunk in map(store.read_chunk, store.corners()):
            covered = self.is_covered[chunk.region]
            has_paths = ~chunk.lacks_paths & store.has_paths
            is_kept = (is_finished(chunk.values["status"]) & ~covered) | (
                has_paths & ~(covered & self.shares_paths)
            )
            count += int(is_kept.sum())
            if (covered & (is_finished(chunk.values["status"]) | has_paths)).any():
                cuts.append(chunk.corner)
        for corner in cuts if count else ():
            chunk = store.read_chunk(corner)
            covered = self.is_covered[store.region_at(corner)]
            chunk.blank(covered)
            given = list(chunk.places(covered & ~chunk.lacks_paths & (store.has_paths and self.shares_paths)))
            for _, local in given:
                chunk.mark_paths(local, 0)
            store.write_chunk(chunk)
            for place, _ in given:
                store.write_paths(self.sweep, place, None)
        return count
