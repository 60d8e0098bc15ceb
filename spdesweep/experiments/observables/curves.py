"""The records of a window's batches, pooled into curves with honest errors."""

from typing import NamedTuple

import numpy as np

from spdesweep.experiments.protocol import Record
from spdesweep.experiments.tails import Variances, may_be_heavy, paths_for_interval, variance_of_events
from spdesweep.model.cell import Cell, sample_steps
from spdesweep.model.observables import event_jump, is_bounded
from spdesweep.symbolic.expressions import Expr
from spdesweep.symbolic.vocabulary import is_comparison


class ObservedCurve(NamedTuple):
    """An observable's mean, its standard error, its spread and the paths with a value, at each sample."""

    mean: np.ndarray
    se: np.ndarray
    sd: np.ndarray
    paths: np.ndarray
    # At some sample the mean is NaN because it has no honest interval, or because a value was not finite.
    is_heavy: bool = False
    is_undefined: bool = False


class FieldCurves(NamedTuple):
    """The mean and the variance, each as [field, sample, node]."""

    mean: np.ndarray
    variance: np.ndarray
    is_heavy: bool = False


@np.errstate(all="ignore")
def merged(first: Record, second: Record) -> Record:
    """Return the sums over the paths of two batches, by the formula of Chan, Golub and LeVeque."""
    paths = first["paths"] + second["paths"]
    share = second["paths"] / np.maximum(paths, 1)
    change = second["mean"] - first["mean"]
    return {
        "paths": paths,
        "samples": min(first["samples"], second["samples"]),
        "mean": first["mean"] + share * change,
        "squares": first["squares"] + second["squares"] + first["paths"] * share * change**2,
        "tails": (1 - share) * first["tails"] + share * second["tails"],
    }


def _moments(sums: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the unbiased variance over all paths."""
    return sums["mean"], np.divide(sums["squares"], sums["paths"] - 1)


def _times(cell: Cell) -> np.ndarray:
    steps = sample_steps(cell.steps, cell.samples)
    return np.pad(steps * cell.dt, (0, cell.samples - len(steps)), constant_values=np.nan)


def _is_random(cell: Cell) -> np.ndarray:
    """Tell at which samples the paths can differ."""
    return np.asarray(((_times(cell) > 0) & (cell.sigma != 0)) | cell.problem.model.starts_at_random)


@np.errstate(all="ignore")
def observed_curve(cell: Cell, observable: Expr, sums: Record, lipschitz: float) -> ObservedCurve:
    paths = sums["paths"]
    mean, variance = np.where(paths > 0, _moments(sums), np.nan)
    is_random = _is_random(cell)
    variance = np.where(is_random, variance, 0 * mean)
    tails = Variances(*sums["tails"])
    is_heavy = may_be_heavy(lipschitz, _times(cell)) & (not is_bounded(observable))
    widened = variance + tails.for_tail(is_heavy, paths) - tails.plain
    jumps = np.where(variance == 0, *(event_jump(observable, cell, agreed) for agreed in (True, False)))
    if is_comparison(observable):
        widened = variance
    widened = variance_of_events(widened, paths, jumps)
    is_withheld = is_random & is_heavy & np.isfinite(mean) & np.isnan(widened)
    curves = mean, np.sqrt(np.where(is_random, widened, variance) / paths), np.sqrt(variance)
    own = np.where(is_withheld | ~np.isfinite(mean), np.nan, curves)
    is_undefined = not np.isfinite(mean[paths > 0]).all()
    return ObservedCurve(own[0], own[1], own[2], paths, bool(is_withheld.any()), is_undefined)


@np.errstate(all="ignore")
def field_curves(cell: Cell, sums: Record, lipschitz: float) -> FieldCurves:
    """The mean field is withheld where ‖U‖ has no honest mean, and the variance where ‖U‖² has none."""
    mean, variance = _moments(sums)
    needed = paths_for_interval(sums["tails"])
    is_withheld = may_be_heavy(lipschitz, _times(cell)) & ~(needed <= cell.paths) & np.isfinite(mean[0, :, 0])
    curves = mean, np.where(_is_random(cell)[:, None], variance, 0 * mean)
    mean, variance = np.where(is_withheld[:, None, :, None], np.nan, curves)
    return FieldCurves(mean, variance, bool(is_withheld.any()))
