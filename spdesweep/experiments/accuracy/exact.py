"""The errors of a linear problem under multiplicative noise, from the recursions of its second moments."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from spdesweep.experiments.accuracy.comparison import reference_of
from spdesweep.experiments.accuracy.intervals import Estimate
from spdesweep.experiments.accuracy.measured import ErrorEstimates
from spdesweep.experiments.accuracy.observed import Divisor, ObservedError
from spdesweep.experiments.accuracy.spread import Spread, field_sizes, share, spread_of
from spdesweep.experiments.linear_means import ROUND_OFF
from spdesweep.experiments.observables.exact import ExactCurves, exact_curves, with_exact_observables
from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.symbolic.expressions import Expr

# Round-off can spoil a small error beside a large mean. Past this share of the error and this floor, it is
# sampled.
_WORST_PRECISION = 0.1
_NEGLIGIBLE = 1e-5
# Errors are taken at each of so many first steps, and then at so many times in ever eight times the span. A
# linear equation without t has nothing brief left by then.
_LOOKS = 256
_GROWTH = 8


@lru_cache(maxsize=16)
def _of_equation(cell: Cell) -> ExactCurves:
    from spdesweep.theory.exact_moments import equation_moments

    return exact_curves(cell, equation_moments(cell))


def _curves(cell: Cell, steps: int) -> tuple[np.ndarray, ExactCurves, ExactCurves]:
    """Return the moments over so many steps, and the curves of the scheme and of the equation."""
    from spdesweep.theory.exact_moments import cross_moments, scheme_moments

    observables = cell.observables if steps == cell.steps else ()
    cell = replace(cell, steps=steps, samples=_LOOKS + 1, observables=observables)
    own = exact_curves(cell, scheme_moments(cell))
    exact = _of_equation(reference_of(cell, cell.dt))
    cross = np.reshape([p.diagonal()[:-1] for p in map(np.copy, cross_moments(cell))], own.squares.shape)
    return np.sum([own.squares, cross, exact.squares, exact.means], axis=-1) * cell.grid.volume, own, exact


def _records(cell: Cell) -> list[Record]:
    spans = [cell.steps]
    while spans[0] > _LOOKS:
        spans.insert(0, max(_LOOKS, spans[0] // _GROWTH))
    try:
        *earlier, (whole, own, exact) = (_curves(cell, steps) for steps in spans)
    except (ValueError, np.linalg.LinAlgError):
        return [{"moments": np.full((4, 1, 1), math.nan)}] * (1 + len(cell.observables))
    moments = np.concatenate([*(curves[0] for curves in earlier), whole], axis=1)
    last = zip(own.observed[-1], exact.observed[-1], exact.spreads[-1], strict=True)
    return [
        {"moments": moments, "mean_first": whole[3].mean(axis=0)},
        *({"error": value - mean, "mean": mean, "spread": spread} for value, mean, spread in last),
    ]


@dataclass(frozen=True)
class ExactErrors(Experiment):
    """E‖U‖², E⟨U, U*⟩, E‖U*‖² and E∫U* by sample and field, and the errors of quadratic observables."""

    kind = "exact_errors"

    def member_key(self, cell: Cell, observable: Expr | None = None) -> str:
        return digest_of(self.kind, cell.digest, observable)

    def record_keys(self, cell: Cell) -> list[str]:
        return [self.member_key(cell, own) for own in (None, *with_exact_observables(cell).observables)]

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        return Calculation(lambda: _records(with_exact_observables(cell)))


def _round_off(cell: Cell) -> float:
    return float(1e-12 + 2e-15 * cell.steps * (1 + cell.stiffness))


def _root(
    cell: Cell, scheme: np.ndarray, cross: np.ndarray, exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return (E‖U − U*‖²)^½, and the doubt that round-off leaves in it."""
    doubt = _round_off(cell) * np.maximum(scheme, exact)
    error = np.sqrt(np.maximum(scheme - 2 * cross + exact, 0))
    return error, share(doubt, error + np.sqrt(doubt)) + ROUND_OFF * error


def _spread(cell: Cell, record: Record) -> Spread:
    _, _, squares, means = record["moments"][..., None]
    centre = np.zeros(means.shape[1])
    return spread_of(
        cell, cell.grid.volume * cell.grid.size, centre, (means, squares), record["mean_first"], np.ones(1)
    )


@np.errstate(all="ignore")
def exact_estimates(cell: Cell, record: Record) -> ErrorEstimates | None:
    """Turn the moments into errors, or return None if the recursion gave none that can be used."""
    if not np.isfinite(moments := record["moments"]).all():
        return None
    scheme, cross, exact = moments[:3, -1] @ np.square(cell.scales.units)
    errors, doubts = (part.max(axis=0) for part in _root(cell, *moments[:3]))
    divisor = _spread(cell, record).divisor(errors + doubts)
    relative = Estimate(float(share(errors, divisor).max()), 0.0, float(share(doubts, divisor).max()))
    if not relative.doubt <= max(_WORST_PRECISION * relative.value, _NEGLIGIBLE):
        return None
    error, doubt = map(float, _root(cell, scheme, cross, exact))
    weak = Estimate(scheme - exact, 0.0, _round_off(cell) * max(scheme, exact))
    return ErrorEstimates(Estimate(error, 0.0, doubt), weak, relative, math.sqrt(exact))


def exact_observed_error(cell: Cell, observable: Expr, record: Record, of_moments: Record) -> ObservedError:
    """The spread of an observable of degree 2 is not known, and counts as 0."""
    mean = float(record["mean"])
    spread = float(np.nan_to_num(record["spread"]))
    doubt = ROUND_OFF * math.hypot(mean, spread)
    error = Estimate(float(record["error"]), 0.0, doubt)
    divisor = Divisor(Divisor.of(mean, doubt, spread).value)
    last_norm = math.sqrt(of_moments["moments"][2, -1] @ np.square(cell.scales.units))
    sizes = field_sizes(cell, _spread(cell, of_moments), last_norm)
    return ObservedError.of(cell, observable, error, divisor, sizes)
