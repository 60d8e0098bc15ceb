"""Verdicts for a whole store, read a chunk at a time, and for the probes of refinement."""

from pathlib import Path

import numpy as np

from spdesweep.analysis.brackets import Bisection, grid_brackets
from spdesweep.analysis.verdicts import CURVES_NEEDED, judge
from spdesweep.config.sweep import Index, Sweep
from spdesweep.sweep.cost import cell_seconds
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.probes import load_probes
from spdesweep.sweep.store import Store
from spdesweep.sweep.tasks import Entry

_DT = 5


def judge_store(sweep: Sweep, store: Store) -> dict[str, np.ndarray]:
    time, whole = store.read("time"), dict[str, np.ndarray]()
    for region in store.regions():
        chunk = {name: store.read(name, region) for name in CURVES_NEEDED}
        for offset, step in enumerate(range(region[_DT].start, region[_DT].stop)):
            shape = chunk["status"].take(offset, _DT).shape
            cells = {n: v.take(offset, _DT).reshape(-1, *v.shape[len(region) :]) for n, v in chunk.items()}
            for name, values in judge(time[step], sweep.spec.dt[step], sweep.spec.paths, cells).items():
                if name not in whole:
                    whole[name] = np.empty(sweep.shape, values.dtype)
                whole[name][region][..., offset, :] = values.reshape(shape)
    return whole


class Refinement:
    """The bisection of every line, replayed from the probes on disk."""

    def __init__(self, sweep: Sweep, folder: Folder, verdict: np.ndarray) -> None:
        self.sweep, self.folder = sweep, folder
        safe, unsafe = grid_brackets(np.moveaxis(verdict, _DT, -1), sweep.spec.dt)
        self.lines = {
            line: Bisection(float(safe[line]), float(unsafe[line])) for line in np.ndindex(safe.shape)
        }
        self.verdicts: dict[str, str] = {}
        self.seen: set[Path] = set()

    def _read_new_probes(self) -> None:
        for probes in load_probes(self.folder, self.seen):
            for row, digest in enumerate(probes["digest"]):
                cell = {name: probes[name][row : row + 1] for name in CURVES_NEEDED}
                found = judge(probes["time"][row], probes["dt"][row], self.sweep.spec.paths, cell)
                self.verdicts[str(digest)] = found["verdict"][0]

    def _narrow(self, line: Index, width: float) -> tuple[Index, float | None]:
        place = (*line[:_DT], 0, line[-1])
        return place, self.lines[line].narrow(
            width, lambda dt: self.verdicts.get(self.sweep.cell(place, dt).digest)
        )

    def advance(self) -> list[Entry]:
        """Narrow the brackets as far as the stored probes allow. Returns the probes that are wanted next."""
        sweep = self.sweep
        if sweep.spec.refine is None:
            return []
        self._read_new_probes()
        per_step = cell_seconds(sweep) / sweep.steps(sweep.spec.dt[0])
        wanted = [self._narrow(line, sweep.spec.refine) for line in self.lines]
        return [Entry(place, per_step[place] * sweep.steps(dt), dt) for place, dt in wanted if dt]
