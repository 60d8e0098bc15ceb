"""A cell from start to end: its batches of pairs, and their merger into one measurement."""

import time
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from spdesweep.problem.cell import Cell, Status, sample_steps, slope_weights
from spdesweep.solver import constants
from spdesweep.solver.initial import fields_of, start_of
from spdesweep.solver.kernel import stepper_for
from spdesweep.solver.native import aligned_zeros, compiling
from spdesweep.solver.population import CURVES, PROGRESS, Population, Schedule, advance

Arrays = dict[str, Any]

# About a second of work, after which Python gets a chance to save a checkpoint or to stop.
_SLICE_NODE_STEPS = 3e8


@cache
def _compile_driver(signature: tuple[Any, ...]) -> None:
    with compiling("driver"):
        advance.compile(signature)


class Batch:
    """One population of a cell, which can pause and resume."""

    def __init__(self, cell: Cell, paths: range, resample: bool = True) -> None:
        start, steps = start_of(cell, paths), sample_steps(cell.steps, cell.samples)
        self.cell, self.status, self.cpu_seconds = cell, Status.PENDING, 0.0
        self.stepper = stepper_for(cell, paths, start.typical_size)
        self.schedule = Schedule(
            sample_steps=steps,
            slope_weights=slope_weights(steps * cell.dt),
            first_path=paths[0],
            may_resample=resample and cell.gap_feels_noise,
            resampling_phase=float(self.stepper.request[0]) / 2**32 + paths[0] * 2**0.5,
            swapped=start.swapped,
        )
        self.population = Population(
            pairs=aligned_zeros(*start.blocks.shape),
            unweighted=aligned_zeros(*start.blocks.shape),
            log_offset=np.zeros(len(paths)),
            ancestor=np.arange(len(paths)),
            influence=np.zeros(len(paths)),
            curves=np.zeros((len(CURVES), len(steps))),
            largest=np.full(constants.OBSERVED, -np.inf),
            progress=np.zeros(1, PROGRESS),
        )
        self.population.pairs[:] = start.blocks
        self.population.progress["interval"] = 1
        if not advance.signatures:
            _compile_driver(tuple(map(numba.typeof, (self.stepper, self.population, self.schedule, 0))))

    @classmethod
    def numbered(cls, cell: Cell, index: int) -> "Batch":
        return cls(cell, range(index * cell.paths // cell.batches, (index + 1) * cell.paths // cell.batches))

    def advance(self, until: int | None = None) -> None:
        """To the step `until`, or by one slice of work."""
        progress, started = self.population.progress[0], time.thread_time()
        if until is None:
            until = int(progress["step"]) + 1 + int(2 * _SLICE_NODE_STEPS / self.population.pairs.size)
        status = Status(advance(self.stepper, self.population, self.schedule, until))
        if status != Status.DONE or progress["step"] == self.cell.steps:
            self.status = status
        self.cpu_seconds += time.thread_time() - started

    def fields(self) -> np.ndarray:
        """U and Y now, as [U or Y, path, field, node]."""
        both = fields_of(self.cell, self.population.pairs, self.schedule.swapped)
        return both[:, : len(self.population.ancestor)]

    def checkpoint(self) -> Arrays:
        return {**self.population._asdict(), "cpu_seconds": self.cpu_seconds}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """A checkpoint from a CPU of another vector width is passed over."""
        if checkpoint["pairs"].shape == self.population.pairs.shape:
            for name, array in self.population._asdict().items():
                array[:] = checkpoint[name]
            self.cpu_seconds = float(checkpoint["cpu_seconds"])

    def result(self) -> Arrays:
        population, progress = self.population, self.population.progress[0]
        curves = np.full((len(CURVES), self.cell.samples), np.nan)
        curves[:, : progress["sample"]] = population.curves[:, : progress["sample"]]
        return {
            **dict(zip(CURVES, curves, strict=True)),
            "slope_variance": progress["closed_slope_variance"] + np.sum(population.influence**2),
            "largest": population.largest,
            "paths": len(population.ancestor),
            "status": int(self.status),
            "cpu_seconds": self.cpu_seconds,
        }


def _largest(curve: np.ndarray) -> float:
    return float(np.fmax.reduce(curve))


@np.errstate(all="ignore")
def merge(cell: Cell, results: Sequence[Mapping[str, Any]]) -> Arrays:
    """The cell's variables of sweep.zarr. Each batch's mean is unbiased, so the means are averaged."""
    parts = {name: np.array([result[name] for result in results]) for name in results[0]}
    fraction, grid = parts["paths"] / cell.paths, cell.grid
    log_parts = parts["log_squares"] + np.log(fraction)[:, None]
    log_mean = np.logaddexp.reduce(log_parts, axis=0)
    share = np.where(np.isneginf(log_mean), fraction[:, None], np.exp(log_parts - log_mean))
    weights = slope_weights(sample_steps(cell.steps, cell.samples) * cell.dt)
    recorded = share[:, : len(weights)]
    # Batches that disagree more than their own errors allow show it in their shares.
    variance = np.maximum(
        np.sum(share**2 * parts["variance"], axis=0), np.sum((share - fraction[:, None]) ** 2, axis=0)
    )
    slope_variance = np.maximum(
        np.sum(np.mean(recorded[:, weights != 0] ** 2, axis=1) * parts["slope_variance"]),
        np.sum(((recorded - fraction[:, None]) @ weights) ** 2),
    )
    bessel = cell.paths / (cell.paths - 1) if cell.paths > 1 else np.nan if cell.gap_feels_noise else 0.0
    largest = parts["largest"].max(axis=0)
    noise_scale = cell.sigma**2 * cell.problem.noise.largest_variance(grid)

    def mean(name: str) -> np.ndarray:
        return np.sum(fraction[:, None] * parts[name], axis=0)

    return {
        "log_ms_gap": log_mean + np.log(grid.dx),
        "log_ms_gap_se": np.sqrt(bessel * variance),
        "ms_state": mean("state_squares") * grid.dx,
        "ess": 1 / np.sum(share**2 / parts["ess"], axis=0),
        "rate_se": np.sqrt(bessel * slope_variance),
        "round_off": cell.round_off,
        "m1": _largest(mean("mean_norm")),
        "m2": _largest(mean("mean_norm_squared")),
        "m_sup": np.sqrt(largest[constants.REACTION_NORM_SQUARED]),
        "mu": largest[constants.ONE_SIDED],
        "lipschitz": noise_scale * largest[constants.NOISE_SLOPE_SQUARED],
        "cpu_seconds": parts["cpu_seconds"].sum(),
        "status": next((status for status in parts["status"] if status != Status.DONE), Status.DONE),
    }


def simulate(cell: Cell) -> Arrays:
    results = []
    for index in range(cell.batches):
        batch = Batch.numbered(cell, index)
        batch.advance(cell.steps)
        results.append(batch.result())
    return merge(cell, results)


def trace_paths(cell: Cell, pairs: int) -> np.ndarray:
    """The first pairs under their own law, as [U or Y, pair, field, sample, node]; NaN after a failure."""
    batch = Batch(cell, range(pairs), resample=False)
    traced = np.full((2, pairs, len(cell.problem.model.fields), cell.samples, cell.grid.size), np.nan)
    for sample, step in enumerate(batch.schedule.sample_steps):
        batch.advance(int(step))
        if batch.status not in (Status.PENDING, Status.DONE):
            break
        traced[:, :, :, sample] = batch.fields()
    return traced
