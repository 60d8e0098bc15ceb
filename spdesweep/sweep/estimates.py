"""The CPU time that each rule of a sweep will take, for `spdesweep check` and for a queue's time limits.

`benchmarks.estimates` compares these with the examples' times.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from spdesweep.experiments.accuracy.comparison import FIRST_HALVINGS, most_halvings
from spdesweep.experiments.contractivity.follow_up import Limits, most_paths, most_paths_in_all_rounds
from spdesweep.experiments.equation import MOST_REFERENCES as MOST_VERDICT_REFERENCES
from spdesweep.experiments.equation import reference_limits
from spdesweep.experiments.lyapunov.exponent import MOST_LYAPUNOV_PATHS, MOST_REFERENCES
from spdesweep.experiments.stationary.average import average_paths, likely_relaxations
from spdesweep.model.cell import FEW_PATHS, Cell
from spdesweep.sweep.cost import (
    Costs,
    analysis_seconds,
    by_product_seconds,
    cell_seconds,
    first_places,
    is_computed,
    probes_per_line,
    refine_seconds,
)
from spdesweep.sweep.dimensions import DT, DX, SIGMA
from spdesweep.sweep.stated import StatedReference
from spdesweep.sweep.sweep import Sweep

# From an empty cache: the routines that all problems of one discretisation share, and then those of each
# problem and scheme.
_EACH_DISCRETISATION = 1.1
_EACH_KERNEL = 0.45
# Starting the rules' processes, and drawing the figures of one model and noise.
_PROCESSES = 15.0
_FIGURES = 3.0
# A follow-up mostly ends after a third of `max_steps`, or after this many steps if that is less.
_LIKELY_STEPS = 20_000
# What a queue is asked for where only the run can tell: a search, or means to a tolerance.
_OPEN_ENDED = 3600.0


class Span(NamedTuple):
    likely: float
    most: float


class Estimates(NamedTuple):
    windows: float
    # With the runs for the equations' verdicts.
    follow_ups: Span
    # By the key that asks for each study.
    studies: dict[str, Span]
    rest: float

    @property
    def likely(self) -> float:
        return self.windows + self.rest + sum(own.likely for own in (self.follow_ups, *self.studies.values()))


def compiling_seconds(sweep: Sweep) -> float:
    fields = sum(len(model.stored_fields) for model in sweep.spec.model)
    spaces = {type(sweep.problem(place).model.space) for place in first_places(sweep).values()}
    kernels = fields * sweep.shape[1] * math.sqrt(len(sweep.schemes))
    return _EACH_DISCRETISATION * len(spaces) + _EACH_KERNEL * kernels


def _references(costs: Costs, paths: int, steps: Any) -> float:
    """Add up one reference run for each system of SDEs."""
    return float(costs.reference((..., 0, 0, 0, slice(None)), paths, steps).sum())


def _coarsest_cell(sweep: Sweep) -> Cell:
    return sweep.cell((*[0] * (len(sweep.shape) - 1), sweep.shape[DX] - 1))


def _accuracy(sweep: Sweep, costs: Costs) -> Span:
    """Count the cells again, and twice the finest level of each reference. Single paths cost half a pair."""
    cell = sweep.cell((0,) * len(sweep.shape))
    windows = float(cell_seconds(sweep).sum())
    if stated := sweep.spec.stated_reference:
        # Each method and mesh has a reference, whose Brownian path costs as much again.
        own = StatedReference(sweep, stated).of(cell)
        nodes = cell.space.grid(own.dx).size / sweep.nodes if stated.dx or stated.intervals else 1
        first_steps = sweep.dts[:1]
        each = cell_seconds(sweep)[..., :1, :] * first_steps
        each = each * (nodes * own.length / own.dt)
        total = 3 * windows + 2 * float(each.sum()) / (len(sweep.methods) if stated.scheme else 1)
        return Span(total, total)
    first = FIRST_HALVINGS
    last = most_halvings(cell, sweep.limits(cell))

    def seconds(halvings: int, rounds: int, finer_nodes: float) -> float:
        steps = 3 * sweep.window_steps[0] * 2**halvings
        if sweep.spec.reference == "equation":
            # A first reference has 8 or 16 times the nodes, and its step is refined less often.
            steps = steps * finer_nodes * len(cell.grid.axes)
        return rounds * windows + _references(costs, cell.paths, steps)

    return Span(seconds(min(last, first + 2), 2, 4), seconds(last, last - first + 2, 8))


def _stationary(sweep: Sweep, costs: Costs) -> Span:
    """Take the slowest rate for that of the gap. At the most, references go on to ten times `max_steps`."""
    cell, counts = _coarsest_cell(sweep), is_computed(sweep)
    paths = average_paths(cell)
    most = sweep.limits(cell).steps
    rate = max(cell.scales.slowest_rate, float(cell.spectrum.min()) / cell.dt, 1e-100)
    steps = np.minimum(most, likely_relaxations(paths) * np.maximum(1 / (2 * rate * sweep.dts), 4))
    likely = np.sum(costs.run(..., paths, steps) * counts) + _references(costs, paths, steps.max())
    return Span(
        likely, np.sum(costs.run(..., paths, most) * counts) + 4 * _references(costs, paths, 10 * most)
    )


def _lyapunov(sweep: Sweep, costs: Costs) -> Span:
    """Few cells need a third of `max_steps`, and few equations more than two references."""
    paths = min(sweep.spec.paths, MOST_LYAPUNOV_PATHS)
    own = float(np.sum(costs.run(..., paths, sweep.most_steps) * is_computed(sweep)))
    references = _references(costs, paths, sweep.most_steps)
    return Span(own / 3 + references, own + MOST_REFERENCES * references)


def _runs_to_a_verdict(cell: Cell, limits: Limits) -> list[tuple[int, float]]:
    """Return the paths and steps of a likely follow-up, and of all rounds of one that meets its limits."""
    most = most_paths(cell, limits)
    # A nonlinear pair may be followed once more, and any after a pilot run.
    in_all_rounds = most_paths_in_all_rounds(most) + (0 if cell.stepped.is_linear else most) + FEW_PATHS
    return [(min(FEW_PATHS, most), min(limits.steps / 3, _LIKELY_STEPS)), (in_all_rounds, limits.steps)]


def _follow_ups(sweep: Sweep, costs: Costs) -> Span:
    """Add up the follow-ups of cells and probes, and the references of the nonlinear equations."""
    if not sweep.spec.contractivity:
        return Span(0, 0)
    counts = is_computed(sweep)
    cells = np.zeros(2)
    references = np.zeros(2)
    for pair, place in first_places(sweep).items():
        for step, dx in np.ndindex(sweep.shape[DT:]):
            cell = sweep.cell((*place[:SIGMA], sweep.shape[SIGMA] - 1, 0, 0, step, dx))
            part: Any = (*pair, ..., step, dx)
            limits = sweep.limits(cell)
            if limits != (cell.steps, cell.paths):
                cells += [
                    np.sum(costs.run(part, *run) * counts[part]) for run in _runs_to_a_verdict(cell, limits)
                ]
            if step == 0 and not cell.stepped.is_linear:
                runs = _runs_to_a_verdict(cell, reference_limits(cell, limits))
                references += [np.sum(costs.reference((*pair, ..., 0, 0, 0, dx), *run)) for run in runs]
    cells *= 1 + probes_per_line(sweep) / sweep.shape[DT]
    total = cells + references * (2, MOST_VERDICT_REFERENCES)
    return Span(*(total + compiling_seconds(sweep))) if total.any() else Span(0, 0)


def _studies(sweep: Sweep, costs: Costs) -> dict[str, Span]:
    kinds = {"accuracy": _accuracy, "stationary": _stationary, "lyapunov": _lyapunov}
    if sweep.spec.tolerances:
        del kinds["accuracy"]
    is_asked = sweep.spec.model_dump(include=set(kinds)) | {"accuracy": sweep.spec.measures_errors}
    spans = {key: seconds(sweep, costs) for key, seconds in kinds.items() if is_asked[key]}
    # Single paths have routines of their own.
    compiling = compiling_seconds(sweep) / 2
    return {key: Span(own.likely + compiling, max(own) + compiling) for key, own in spans.items()}


def estimates_of(sweep: Sweep) -> Estimates:
    costs = Costs(sweep)
    windows = float(cell_seconds(sweep).sum()) + refine_seconds(sweep) + by_product_seconds(sweep)
    rest = _PROCESSES + _FIGURES * math.prod(sweep.shape[:2]) + analysis_seconds(sweep)
    return Estimates(
        windows + compiling_seconds(sweep), _follow_ups(sweep, costs), _studies(sweep, costs), rest
    )


def refine_rule_seconds(sweep: Sweep) -> float:
    """Estimate the follow-ups and probes, for a queue's time limit."""
    return refine_seconds(sweep) + _follow_ups(sweep, Costs(sweep)).likely


def study_rule_seconds(sweep: Sweep) -> float:
    """Estimate the studies. Their rule also steps windows without pairs, and those of added observables."""
    studies = sum(own.likely for own in _studies(sweep, Costs(sweep)).values())
    if sweep.automatic or sweep.spec.tolerances:
        studies += _OPEN_ENDED
    has_windows = sweep.has_path_statistics or not sweep.spec.contractivity
    return studies + (float(cell_seconds(sweep).sum()) if has_windows else 0)
