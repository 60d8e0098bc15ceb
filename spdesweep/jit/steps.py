"""A chain's factors, regrouped into the steps that passes.py takes most quickly."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spdesweep.jit.chains import (
    DENSE_ROWS,
    Banded,
    Butterflies,
    Factor,
    RunningSum,
    Substitution,
    Weighted,
    terms_a_row,
)


class Blocks(NamedTuple):
    """Small square matrices, [block, row, column], with the places of their rows and columns."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


class Transformed(NamedTuple):
    """Butterflies that work in place, unless they read their rows from these or write them to those."""

    butterflies: Butterflies
    reads: np.ndarray | None = None
    writes: np.ndarray | None = None


Step: TypeAlias = sparse.csr_array | np.ndarray | Transformed | RunningSum | Weighted | Substitution | Banded


def as_terms(matrix: sparse.csr_array, stride: int) -> Weighted:
    rows = matrix.shape[0]
    lengths = np.diff(matrix.indptr)
    row = np.repeat(np.arange(rows), lengths)
    shape = (1, rows, max(1, int(lengths.max())))
    slot = np.arange(matrix.nnz) - matrix.indptr[row]
    # A spare term reads a row that some other term reads too: the rest may hold anything.
    columns = np.full(shape, matrix.indices[:1].sum(), np.int64)
    weights = np.zeros(shape)
    columns[0, row, slot], weights[0, row, slot] = matrix.indices, matrix.data
    return Weighted(columns * stride, weights)


def _independent_parts(matrix: sparse.csr_array) -> list[tuple[list[int], list[int]]]:
    """List the rows and the columns of each part that shares none with another. Empty rows make one."""
    count = matrix.shape[0]
    _, labels = connected_components(sparse.block_array([[None, matrix], [matrix.T, None]]), directed=False)
    labels[:count][np.diff(matrix.indptr) == 0] = -1
    rows, columns = defaultdict(list), defaultdict(list)
    for row, label in enumerate(labels[:count].tolist()):
        rows[label].append(row)
    for column, label in enumerate(labels[count:].tolist()):
        columns[label].append(column)
    return [(own, columns[label]) for label, own in rows.items()]


def as_blocks(matrix: sparse.csr_array) -> Blocks | None:
    """Group rows that share their columns, as around a real Fourier transform, to load each only once."""
    if (size := terms_a_row(matrix)) not in (2, 4):
        return None
    groups = [
        (rows[first : first + size], columns)
        for rows, columns in _independent_parts(matrix)
        for first in range(0, len(rows), size)
    ]
    counts = np.array([len(own) for _, own in groups])
    if len(groups) * size > 1.3 * matrix.shape[0] or counts.max() > size:
        return None
    rows = np.array([(own * size)[:size] for own, _ in groups])
    # A spare column is one that some row reads: the rest may hold anything.
    columns = np.array([((own or [matrix.indices[0]]) * size)[:size] for _, own in groups], np.int64)
    weights = matrix[np.repeat(rows, size), np.tile(columns, size).ravel()].reshape(-1, size, size)
    return Blocks(rows, columns, weights * (np.arange(size) < counts[:, None, None]))


def _reordering(factor: object) -> np.ndarray | None:
    """Return the row that each row is taken from, if the factor only reorders them."""
    if not isinstance(factor, sparse.csr_array) or factor.shape[0] != factor.shape[1]:
        return None
    is_plain = (np.diff(factor.indptr) == 1).all() and (factor.data == 1).all()
    is_whole = len(np.unique(factor.indices)) == factor.shape[1]
    return factor.indices.astype(np.int64) if is_plain and is_whole else None


def _can_reorder(step: Step | None) -> bool:
    return isinstance(step, Transformed) and step.reads is step.writes is None and step.butterflies.size > 1


def steps_of(chain: Sequence[Factor]) -> list[Step]:
    """Leave a reordering to the butterflies beside it, as a pass costs about as much as its stores."""
    steps = list[Step]()
    for factor in chain:
        step = Transformed(factor) if isinstance(factor, Butterflies) else factor
        last = steps[-1] if steps else None
        if isinstance(step, Transformed) and _can_reorder(step) and (rows := _reordering(last)) is not None:
            steps[-1] = step._replace(reads=rows)
        elif isinstance(last, Transformed) and _can_reorder(last) and (rows := _reordering(step)) is not None:
            steps[-1] = last._replace(writes=np.argsort(rows))
        else:
            steps.append(step)
    return steps


def rows_written(step: Step) -> int:
    """Count the rows that a step writes, which is 0 if it works in place."""
    if isinstance(step, Transformed):
        return 0 if step.reads is step.writes is None else 2 * step.butterflies.size
    if isinstance(step, Weighted):
        return step.weights.shape[1]
    if isinstance(step, Banded):
        return len(step.order)
    if isinstance(step, np.ndarray):
        return len(step) + DENSE_ROWS
    return step.shape[0] if isinstance(step, sparse.csr_array) else 0
