"""The errors of a linear problem under multiplicative noise, from the recursions of its second moments."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spdesweep.experiments.accuracy.comparison import reference_of
from spdesweep.experiments.accuracy.estimates import ObservedError
from spdesweep.experiments.accuracy.measured import ErrorEstimates
from spdesweep.experiments.accuracy.spread import Spread, share, spread_of
from spdesweep.experiments.linear_means import ROUND_OFF
from spdesweep.experiments.observables.exact import ExactCurves, exact_curves, with_exact_observables
from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell
from spdesweep.symbolic.expressions import Expr

# Round-off can spoil a small error beside a large mean. Past this share of the error and this floor, it is
# sampled.
_WORST_PRECISION, _NEGLIGIBLE = 0.1, 1e-5


@lru_cache(maxsize=16)
def _of_equation(cell: Cell) -> ExactCurves:
    from spdesweep.theory.exact_moments import equation_moments

    return exact_curves(cell, equation_moments(cell))


def _records(cell: Cell) -> list[Record]:
    from spdesweep.theory.exact_moments import cross_moments, scheme_moments

    try:
        own, exact = exact_curves(cell, scheme_moments(cell)), _of_equation(reference_of(cell, cell.dt))
        cross = np.reshape([p.diagonal()[:-1] for p in map(np.copy, cross_moments(cell))], own.squares.shape)
    except (ValueError, np.linalg.LinAlgError):
        return [{"moments": np.full((4, 1, 1), math.nan)}] * (1 + len(cell.observables))
    moments = np.sum([own.squares, cross, exact.squares, exact.means], axis=-1) * cell.grid.volume
    # The mean square of an observable of degree 2 is not known. Its squared mean is less, which errs safely.
    rms = np.hypot(exact.observed, np.nan_to_num(exact.spreads)).max(axis=0)
    errors = own.observed[-1] - exact.observed[-1]
    return [
        {"moments": moments},
        *({"error": error, "rms": size} for error, size in zip(errors, rms, strict=True)),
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
    doubt, error = (
        _round_off(cell) * np.maximum(scheme, exact),
        np.sqrt(np.maximum(scheme - 2 * cross + exact, 0)),
    )
    return error, share(doubt, error + np.sqrt(doubt)) + ROUND_OFF * error


def exact_spread(cell: Cell, moments: np.ndarray) -> Spread:
    return spread_of(
        cell, np.zeros(moments.shape[2]), moments[3, ..., None], moments[2, ..., None], np.ones(1)
    )


@np.errstate(all="ignore")
def exact_estimates(cell: Cell, moments: np.ndarray) -> ErrorEstimates | None:
    """Turn the moments into errors, or return None if the recursion gave none that can be used."""
    if not np.isfinite(moments).all():
        return None
    scheme, cross, exact = moments[:3, -1] @ np.square(cell.scales.units)
    errors, doubts = (part.max(axis=0) for part in _root(cell, *moments[:3]))
    divisor = exact_spread(cell, moments).divisor(errors + doubts)
    relative, doubt = float(share(errors, divisor).max()), float(share(doubts, divisor).max())
    if not doubt <= max(_WORST_PRECISION * relative, _NEGLIGIBLE):
        return None
    error, se = map(float, _root(cell, scheme, cross, exact))
    return ErrorEstimates(
        error, se, scheme - exact, _round_off(cell) * max(scheme, exact), math.sqrt(exact), relative, doubt
    )


def exact_observed_error(cell: Cell, observable: Expr, record: Record, moments: np.ndarray) -> ObservedError:
    error, rms = float(record["error"]), float(record["rms"])
    return ObservedError.of(cell, observable, error, ROUND_OFF * rms, rms, exact_spread(cell, moments))
