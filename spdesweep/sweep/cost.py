"""Estimates of time, memory and disk. They size tasks and cluster requests, and rank cells by cost."""

import math
from typing import Any

import numpy as np

from spdesweep.model.cell import Cell, batch_count, paths_that_fit
from spdesweep.model.forms import compiled
from spdesweep.model.observables import looks_at_every_step
from spdesweep.model.terms import terms_of
from spdesweep.schemes import SCHEMES
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.step_cost import observing_seconds, step_work
from spdesweep.sweep.sweep import Sweep

_SECONDS_A_CELL = 2e-3
# For a value of one path in the field statistics, and for a saved pair of values on its way to the store.
_SECONDS_A_SUMMED_VALUE = 2e-9
_SECONDS_A_SAVED_VALUE = 1e-7
_LANES = 16
# Of the stores' metadata and the page, of one model and noise's figures, and of one field's errors in a cell.
_FOLDER_BYTES = 900_000
_FIGURE_BYTES = 300_000
_ERROR_BYTES = 35_000


def first_places(sweep: Sweep) -> dict[Index, Index]:
    """Give one place of each model and noise."""
    return {(m, n): (m, n, *[0] * (len(sweep.shape) - 2)) for m, n in np.ndindex(sweep.shape[:2])}


class Costs:
    def __init__(self, sweep: Sweep) -> None:
        solutions = 2 if sweep.spec.contractivity else 1
        # Seconds for one step of one pair, or of one path in a sweep without pairs.
        self.unit, self.reference_unit = np.empty((2, *sweep.shape))
        for (m, n), place in first_places(sweep).items():
            size = sweep.nodes[m, 0, ..., 0, 0, :, :]
            for method, places in sweep.methods.items():
                seconds = step_work(sweep.problem(place), method, size).seconds(solutions)
                for scheme, theta in places:
                    self.unit[m, n, ..., scheme, theta, :, :] = seconds
            implicit = step_work(sweep.problem(place), SCHEMES["crank_nicolson"].method(1), size).seconds(2)
            self.reference_unit[m, n] = implicit[..., None, None, :, :]

    def reference(self, place: Any, paths: int, steps: Any) -> Any:
        return _SECONDS_A_CELL + self.reference_unit[place] * steps * math.ceil(paths / _LANES) * _LANES

    def run(self, place: Any, paths: int, steps: Any) -> Any:
        return _SECONDS_A_CELL + self.unit[place] * steps * math.ceil(paths / _LANES) * _LANES

    def window(self, place: Index, cell: Cell) -> float:
        return float(self.run(place, cell.paths, cell.steps))


def is_computed(sweep: Sweep) -> np.ndarray:
    return np.asarray(sweep.originals == np.arange(sweep.size).reshape(sweep.shape))


def cell_seconds(sweep: Sweep) -> np.ndarray:
    """Return the CPU time of each window of the grid. Equal cells take it once."""
    return np.asarray(Costs(sweep).run(..., sweep.spec.paths, sweep.window_steps) * is_computed(sweep))


def by_product_seconds(sweep: Sweep) -> float:
    """Return what the observables, the field statistics and the saved paths add to the windows."""
    spec, costs = sweep.spec, Costs(sweep)
    nodes_in_all = np.broadcast_to(sweep.nodes, sweep.shape) * is_computed(sweep) * spec.paths
    samples = np.minimum(spec.samples, sweep.window_steps + 1)
    total = 0.0
    for pair, place in first_places(sweep).items():
        trees = list(sweep.observables(place).values())
        watched = [tree for tree in trees if looks_at_every_step(tree)]
        watched += filter(None, [sweep.observables.stop_when(place)])
        at_samples = observing_seconds(sweep.problem(place), trees, sweep.most_nodes)
        at_steps = observing_seconds(sweep.problem(place), watched, sweep.most_nodes)
        total += np.sum(nodes_in_all[pair] * (samples * at_samples + sweep.window_steps * at_steps))
    if spec.field_statistics:
        total += _SECONDS_A_SUMMED_VALUE * len(sweep.field_names) * np.sum(nodes_in_all * samples)
    if spec.save_paths:
        total += np.sum(costs.run(..., spec.save_paths, sweep.window_steps) * is_computed(sweep))
        total += _SECONDS_A_SAVED_VALUE * sweep.size * sweep.saved_values
    return float(total)


def longest_batch(sweep: Sweep) -> float:
    """Return seconds of the dearest work that cannot be split."""
    seconds = cell_seconds(sweep)
    place = tuple(map(int, np.unravel_index(seconds.argmax(), sweep.shape)))
    return float(seconds[place]) / sweep.cell(place).batches


def analysis_seconds(sweep: Sweep) -> float:
    """Estimate the time of aggregation, mostly for the exact rates, which are cubic in the unknowns."""
    if not sweep.spec.contractivity:
        return 1e-3 * sweep.size
    unknowns = np.array(
        [len(model.stored_fields) * size for model, size in zip(sweep.spec.model, sweep.nodes, strict=True)]
    )
    return sweep.size * float(np.mean(3e-3 + 5e-8 * np.minimum(unknowns, 256) ** 3))


def probes_per_line(sweep: Sweep) -> int:
    """Return the most bisections that `refine` can need between two neighbouring steps."""
    dt = sweep.dts[:, 0]
    if sweep.spec.refine is None or len(dt) < 2:
        return 0
    return max(0, math.ceil(math.log2(np.diff(np.log(dt)).max() / math.log1p(sweep.spec.refine))))


def refine_seconds(sweep: Sweep) -> float:
    return float(cell_seconds(sweep).mean(axis=-2).sum()) * probes_per_line(sweep)


def disk_bytes(sweep: Sweep) -> int:
    """Estimate the size of a finished sweep's folder."""
    spec = sweep.spec
    observables = len(spec.observables or ())
    of_cell = 3000 + (32 + 80 * observables) * spec.samples + 14 * observables * spec.paths
    of_cell += (14 if spec.contractivity else 7) * sweep.saved_values
    of_problem = _FIGURE_BYTES
    if spec.field_statistics:
        of_cell += 28 * sweep.field_values
    if spec.measures_errors:
        of_cell += _ERROR_BYTES * len(sweep.field_names) * (2 if spec.reference == "equation" else 1)
        of_problem *= 2
    return _FOLDER_BYTES + math.prod(sweep.shape[:2]) * of_problem + sweep.size * of_cell


def population_bytes(sweep: Sweep) -> float:
    """Return what the pairs of one batch take: their start, and U and Y in two copies."""
    unknowns = sweep.most_nodes * max(len(model.stored_fields) for model in sweep.spec.model)
    paths = sweep.spec.paths / batch_count(sweep.spec.paths, unknowns, int(sweep.window_steps.min()))
    return 8 * 6 * unknowns * max(paths, _LANES)


def worker_megabytes(sweep: Sweep) -> int:
    spec = sweep.spec
    unknowns = sweep.most_nodes * max(len(model.stored_fields) for model in sweep.spec.model)
    cells = [sweep.cell(place) for place in first_places(sweep).values()]
    paths = spec.paths / batch_count(spec.paths, unknowns, int(sweep.window_steps.min()))
    paths = max(paths, min(sweep.limits(cells[0]).paths, paths_that_fit(unknowns)))
    band = max(terms_of(compiled(cell.problem)).band for cell in cells)
    solver: float = _LANES * (8 + 3 * band)
    if not all(cell.space.is_banded for cell in cells):
        # The Krylov basis, and the torus on which a correlated noise is drawn.
        solver += 8 * 100 * min(1, 2**16 / unknowns) + 2**25 / unknowns * any(
            term.correlation_length or term.kernel for n in spec.noise for term, _ in n.summands
        )
    if spec.measures_errors and spec.reference == "equation":
        # A few solutions on meshes of up to 16 times the nodes.
        solver *= 40
    kept = 3 * sweep.saved_values + 16 * sweep.field_values * spec.field_statistics
    return 600 + math.ceil(8e-6 * (unknowns * (24 * paths + solver) + kept))


def job_minutes(seconds: float) -> int:
    """Return a job's time limit, with room for a slower CPU, hard cells and start-up."""
    return 10 + math.ceil(4 * seconds / 60)


def describe_seconds(seconds: float) -> str:
    """Write a duration in a fitting unit.

    >>> describe_seconds(42), describe_seconds(600), describe_seconds(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
