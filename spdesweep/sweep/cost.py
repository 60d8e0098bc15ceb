"""Estimates of time, memory and disk. They size tasks and cluster requests, and decide no number."""

import itertools
import math
from typing import Any

import numpy as np

from spdesweep.config.sweep import Index, Sweep
from spdesweep.longrun.follow_up import FEW_PATHS, most_paths, most_paths_in_all_rounds
from spdesweep.problem.cell import Cell, batch_count
from spdesweep.problem.expressions import ARITHMETIC, nodes
from spdesweep.problem.model import Problem
from spdesweep.problem.schemes import SCHEMES
from spdesweep.problem.semidiscrete import terms_of

_SECONDS_A_CELL = 2e-3
_LANES = 16


def _nanoseconds(problem: Problem) -> tuple[float, float]:
    """For one pair, node and step, with an explicit and with an implicit reaction, fitted on AVX2."""
    terms = terms_of(problem)
    fields, band = len(terms.reaction), terms.band
    operations = sum(
        1 if node.op in ARITHMETIC else 25 for node in nodes(terms.reaction + terms.g) if node.args
    )
    explicit = fields * (3 + 6 * (problem.noise.covariance == "q_wiener")) + 0.18 * operations
    return explicit, explicit + 0.37 * operations + fields * (2.7 + band + 0.22 * band**2)


class Costs:
    def __init__(self, sweep: Sweep) -> None:
        spec = sweep.spec
        is_implicit = np.array(
            [[SCHEMES[name].beta(theta) != 0 for theta in spec.theta] for name in spec.scheme]
        )
        # Seconds for one step of one pair.
        self.unit = np.empty(sweep.shape)
        for index, problem in sweep.problems.items():
            sizes = np.array([problem.model.grid(dx).size + 2 for dx in spec.dx])
            self.unit[index] = (
                1e-9 * np.array(_nanoseconds(problem))[is_implicit.astype(int), None, None] * sizes
            )

    def run(self, place: Any, paths: int, steps: Any) -> Any:
        return _SECONDS_A_CELL + self.unit[place] * steps * math.ceil(paths / _LANES) * _LANES

    def window(self, place: Index, cell: Cell) -> float:
        return float(self.run(place, cell.paths, cell.steps))


def cell_seconds(sweep: Sweep) -> np.ndarray:
    """The CPU time of each window of the grid."""
    steps = np.array([sweep.steps(dt) for dt in sweep.spec.dt], float)
    return np.asarray(Costs(sweep).run(..., sweep.spec.paths, steps[:, None]))


def follow_up_seconds(sweep: Sweep, widest: bool) -> float:
    """If every cell and probe went on to `max_steps`: with few paths, or in every round up to `max_paths`."""
    costs, total = Costs(sweep), 0.0
    for (model, noise), step, dx in itertools.product(
        sweep.problems, range(sweep.shape[-2]), range(sweep.shape[-1])
    ):
        cell = sweep.cell((model, noise, 0, 0, 0, step, dx))
        if (limits := sweep.limits(cell)) != (cell.steps, cell.paths):
            most = most_paths(cell, limits)
            paths = most_paths_in_all_rounds(most) if widest else min(FEW_PATHS, most)
            total += float(np.sum(costs.run((model, noise, ..., step, dx), paths, limits.steps)))
    return total * (1 + probes_per_line(sweep) / len(sweep.spec.dt))


def longest_batch(sweep: Sweep) -> float:
    """Seconds of the dearest work that cannot be split."""
    seconds = cell_seconds(sweep)
    place = tuple(map(int, np.unravel_index(seconds.argmax(), sweep.shape)))
    return float(seconds[place]) / sweep.cell(place).batches


def analysis_seconds(sweep: Sweep) -> float:
    """Mostly that of the exact linear rates, which are cubic in the unknowns up to their size limit."""
    unknowns = np.array([[len(m.fields) * m.grid(dx).size for dx in sweep.spec.dx] for m in sweep.models])
    return sweep.size * float(np.mean(3e-3 + 5e-8 * np.minimum(unknowns, 256) ** 3))


def probes_per_line(sweep: Sweep) -> int:
    """The most bisections that `refine` can need between two neighbouring steps."""
    dt = sweep.spec.dt
    if sweep.spec.refine is None or len(dt) < 2:
        return 0
    return max(0, math.ceil(math.log2(np.diff(np.log(dt)).max() / math.log1p(sweep.spec.refine))))


def refine_seconds(sweep: Sweep) -> float:
    return float(cell_seconds(sweep).mean(axis=-2).sum()) * probes_per_line(sweep)


def later_seconds(sweep: Sweep) -> float:
    """Of the rounds after the windows, for a queue's time limit. Few follow-ups come near their own limit."""
    return refine_seconds(sweep) + follow_up_seconds(sweep, widest=False) / 4


def disk_bytes(sweep: Sweep) -> int:
    saved = 2 * sweep.spec.save_paths * sweep.most_nodes * len(sweep.field_names)
    return sweep.size * (8 * sweep.spec.samples * (4 + saved) + 3000) + 10**7


def worker_megabytes(sweep: Sweep) -> int:
    spec, unknowns = sweep.spec, sweep.most_nodes * max(len(model.fields) for model in sweep.models)
    paths = spec.paths / batch_count(spec.paths, unknowns, sweep.steps(spec.dt[-1]))
    paths = max(paths, min(spec.max_paths or 4096, 2**22 // unknowns))
    band = max(terms_of(problem).band for problem in sweep.problems.values())
    values = unknowns * (14 * paths + _LANES * (8 + 3 * band) + 6 * spec.save_paths * spec.samples)
    return 600 + math.ceil(8e-6 * values)


def job_minutes(seconds: float) -> int:
    """With room for a slower CPU, hard cells and start-up."""
    return 10 + math.ceil(4 * seconds / 60)


def describe_seconds(seconds: float) -> str:
    """
    >>> describe_seconds(42), describe_seconds(600), describe_seconds(9000)
    ('42 s', '10 min', '2.5 h')
    """
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
