"""Observables and fields of a linear problem from its second moments, where no sample can be trusted.

A polynomial of degree 2 has the same mean under all laws of one mean and covariance. So it is evaluated at
the points m ± √λₖ·vₖ of the covariance's eigenvectors, as in the unscented transform.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spdesweep.experiments.protocol import Calculation, Experiment, Record, Run
from spdesweep.keys import digest_of
from spdesweep.model.cell import Cell, sample_steps
from spdesweep.model.observables import degree_in_state
from spdesweep.space.numbering import numbering_of
from spdesweep.symbolic.expressions import Expr

if TYPE_CHECKING:
    from spdesweep.solver.ensemble.observer import Observer

_WIDTH = 8


def with_exact_observables(cell: Cell) -> Cell:
    """Keep those of a cell's observables whose means follow from the second moments."""
    return replace(cell, observables=tuple(own for own in cell.observables if degree_in_state(own) <= 2))


def _moments_of_observables(observer: "Observer", p: np.ndarray, time: float) -> np.ndarray:
    """Return the mean of each observable, and the variance of its linear part."""
    mean = p[-1, :-1]
    variances, vectors = np.linalg.eigh(p[:-1, :-1] - np.outer(mean, mean))
    offsets = (vectors * np.sqrt(np.maximum(variances, 0))).T
    values = observer.of_states(np.vstack([mean, mean + offsets, mean - offsets]), time)
    above, below = np.split(values[1:] - values[0], 2)
    return np.array([values[0] + np.sum(above + below, axis=0) / 2, np.sum((above - below) ** 2, axis=0) / 4])


class ExactCurves(NamedTuple):
    # [sample, field, node], in the fields' own units and the system's order.
    means: np.ndarray
    squares: np.ndarray
    # [sample, observable]. Only an observable of degree 1 has a spread here.
    observed: np.ndarray
    spreads: np.ndarray


def exact_curves(cell: Cell, moments: Iterable[np.ndarray]) -> ExactCurves:
    """Reduce P at each of a cell's samples, as the matrices themselves would not fit in memory."""
    from spdesweep.solver.ensemble.observer import Observer

    fields = len(cell.problem.model.fields)
    observer = Observer(cell, cell.observables, _WIDTH)
    # The moments list field after field, and a block node after node.
    order = np.append(np.arange(cell.unknowns).reshape(fields, -1).T, cell.unknowns)
    of_fields, observed = [], []
    for p, step in zip(moments, sample_steps(cell.steps, cell.samples), strict=True):
        of_fields.append(np.reshape([p[-1, :-1], p.diagonal()[:-1]], (2, fields, -1)))
        observed.append(np.full((2, len(cell.observables)), np.nan))
        if cell.observables and np.isfinite(p).all():
            observed[-1] = _moments_of_observables(observer, p[np.ix_(order, order)], step * cell.dt)
    means, squares = np.swapaxes(of_fields, 0, 1)
    values, variances = np.swapaxes(observed, 0, 1)
    is_linear = [degree_in_state(own) <= 1 for own in cell.observables]
    return ExactCurves(means, squares, values, np.where(is_linear, np.sqrt(variances), np.nan))


def _records(cell: Cell) -> list[Record]:
    from spdesweep.theory.exact_moments import scheme_moments

    try:
        curves = exact_curves(cell, scheme_moments(cell))
    except (ValueError, np.linalg.LinAlgError):
        return [{"is_known": False}] * (len(cell.observables) + cell.field_statistics)
    records: list[Record] = [
        {"mean": mean, "sd": sd} for mean, sd in zip(curves.observed.T, curves.spreads.T, strict=True)
    ]
    if cell.field_statistics:
        nodes_ = np.argsort(numbering_of(cell.grid).order)
        units = np.reshape(cell.scales.units, (-1, 1, 1))
        mean, square = (part.swapaxes(0, 1)[..., nodes_] for part in curves[:2])
        records.append({"mean": mean * units, "variance": np.maximum(square - mean**2, 0) * units**2})
    return [{**record, "is_known": True} for record in records]


@dataclass(frozen=True)
class ExactObservables(Experiment):
    """The means of a cell's observables of degree 1 and 2, and its mean and variance fields."""

    kind = "exact_observed"

    def by_product_key(self, cell: Cell, observable: Expr | None) -> str:
        """Return the key of an observable's record, or with None that of the fields."""
        return digest_of(self.kind, cell.digest, observable)

    def record_keys(self, cell: Cell) -> list[str]:
        wanted = *with_exact_observables(cell).observables, *([None] if cell.field_statistics else [])
        return [self.by_product_key(cell, own) for own in wanted]

    def key(self, cell: Cell) -> str:
        return digest_of(*self.record_keys(cell))

    def start(self, cell: Cell) -> Run:
        return Calculation(lambda: _records(with_exact_observables(cell)))
