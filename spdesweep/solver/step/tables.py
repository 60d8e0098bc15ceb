"""A stage's table: its SETTINGS, followed by its coefficients at every node."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from spdesweep.jit.lanes import Memory, Value, maximum, minimum
from spdesweep.model.problem import MAX_FIELDS
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import OLD
from spdesweep.schemes.stages import MOST_STAGES, MOST_TERMS
from spdesweep.solver.linear.factors import factor_columns
from spdesweep.space.discretisation import FIELD_MAPS
from spdesweep.space.shifts import column
from spdesweep.symbolic.expressions import MOST_NOISE_TERMS, Expr

SETTINGS = (
    "step",
    "nodes",
    "dt",
    "volume",
    "own_time",
    "implicit_weight",
    "operator_weight",
    "followed",
    "sigma",
    # The factors that turn a normal into ΔW and into σΔW.
    "increment",
    "amplitude",
    # For each term of the noise: that factor's share which is its own, and where its normals lie.
    *(
        f"{name} {k}"
        for name in ("spread", "first normal", "node stride", "process stride")
        for k in range(MOST_NOISE_TERMS)
    ),
    "normal_set_stride",
    # The addresses of the arrays "kept k", and the row from which a transform reads them.
    "kept u",
    "kept z",
    "inputs",
    "relative_tolerance",
    "absolute_tolerance",
    "blow_up",
    "chord_guard",
    # The most that a squared move of 1 can leave in the squared residual.
    "chord_bound",
    # For a stage that is solved by transforms. All but the first two are addresses.
    "chord_passes",
    "basis_size",
    "krylov",
    "gap_krylov",
    "transform",
    "program",
    "scratch",
    "chord_transform",
    "chord_program",
    "slots",
    *FIELD_MAPS,
    # The share of the state's norm by which round-off can take each field below zero, where that matters.
    *(f"density {field}" for field in range(MAX_FIELDS)),
    # The user's units of each field, for what is defined in those.
    *(f"unit {field}" for field in range(MAX_FIELDS)),
    *(f"time {value}" for value in range(OLD, MOST_STAGES + 1)),
    *(f"weight {term}" for term in range(MOST_TERMS)),
)

STEP, OWN_TIME, INPUTS = map(SETTINGS.index, ("step", "own_time", "inputs"))


class Table(ABC):
    """Packs the coefficients of a stage, and reads them back inside a routine."""

    def __init__(self, memory: Memory, terms: Terms, nodes: Value) -> None:
        self.memory = memory
        self.nodes = nodes
        self.columns = {name.value[1]: index for index, name in enumerate(table_columns(terms))}

    @staticmethod
    @abstractmethod
    def own_columns(terms: Terms) -> list[Expr]:
        """List the columns that only this kind of table has."""

    @staticmethod
    @abstractmethod
    def packed(rows: np.ndarray) -> np.ndarray:
        """Turn coefficients [node, column] into the part of the table that follows the settings."""

    @abstractmethod
    def each_node(self) -> AbstractContextManager[Value]:
        """Loop over the nodes."""

    @abstractmethod
    def _entry(self, load: Callable[[Value], Value], node: Value, name: tuple[object, ...]) -> Value: ...

    @abstractmethod
    def _nearby(self, node: Value, shift: int) -> Value: ...

    @abstractmethod
    def reaches(self, node: Value, shift: int) -> Value:
        """Tell whether the coefficients of `neighbour(node, shift)` that point back at `node` count."""

    def neighbour(self, node: Value, shift: int) -> Value:
        """Find a nearby node. Past an end any node will do, as its coefficient is zero."""
        return self._nearby(node, shift) if shift else node

    def coefficient(self, node: Value, *name: object) -> Value:
        return self._entry(self.memory.number, node, name)

    def offset(self, node: Value, *name: object) -> Value:
        """Read a column that holds whole numbers."""
        return self._entry(self.memory.integer, node, name)


class BandedTable(Table):
    """Each node has a row of its own, which also holds the factors of a banded matrix."""

    @staticmethod
    def own_columns(terms: Terms) -> list[Expr]:
        return factor_columns(terms)

    @staticmethod
    def packed(rows: np.ndarray) -> np.ndarray:
        return rows.ravel()

    def each_node(self) -> AbstractContextManager[Value]:
        return self.memory.code.loop(self.nodes)

    def _entry(self, load: Callable[[Value], Value], node: Value, name: tuple[object, ...]) -> Value:
        return load(node * len(self.columns) + (len(SETTINGS) + self.columns[name]))

    def _nearby(self, node: Value, shift: int) -> Value:
        return minimum(node + shift, self.nodes - 1) if shift > 0 else maximum(node + shift, 0)

    def reaches(self, node: Value, shift: int) -> Value:
        return (node + shift > -1) & (node + shift < self.nodes)


class SharedRowTable(Table):
    """Nodes share their rows, of which few are distinct, and a run of equal rows is loaded once.

    After the settings come the position of each node's row, the count and the starts of the runs, and the
    rows.
    """

    # Inside `each_node`: the node, the first of its run, and the block of code that starts the run.
    _run: tuple[Value, Value, Any] | None = None

    @staticmethod
    def own_columns(terms: Terms) -> list[Expr]:
        return [column("neighbour", shift) for shift in terms.shifts]

    @staticmethod
    def packed(rows: np.ndarray) -> np.ndarray:
        _, firsts, kinds = np.unique(
            rows.view(f"V{rows[0].nbytes}").ravel(), return_index=True, return_inverse=True
        )
        starts = np.flatnonzero(np.diff(kinds, prepend=-1, append=-1))
        positions = len(SETTINGS) + len(rows) + 1 + len(starts) + kinds * rows.shape[1]
        return np.concatenate([positions, [len(starts) - 1], starts, rows[firsts].ravel()])

    @contextmanager
    def each_node(self) -> Iterator[Value]:
        code = self.memory.code
        runs = self.nodes + len(SETTINGS)
        with code.loop(self.memory.integer(runs)) as run:
            first, end = (self.memory.integer(runs + run + k) for k in (1, 2))
            start = code.listing.block
            with code.loop(end - first) as index:
                self._run = (node := first + index), first, start
                yield node
        self._run = None

    def _entry(self, load: Callable[[Value], Value], node: Value, name: tuple[object, ...]) -> Value:
        if self._run and node is self._run[0]:
            with self.memory.code.listing.within(self._run[2]):
                return self._entry(load, self._run[1], name)
        return load(self.memory.integer(node + len(SETTINGS)) + self.columns[name])

    def _nearby(self, node: Value, shift: int) -> Value:
        return node + self.offset(node, "neighbour", shift)

    def reaches(self, node: Value, shift: int) -> Value:
        """Accept every neighbour: across a side lies the far one, whose coefficient is zero already."""
        return self.memory.code.truth(True)


def table_kind(terms: Terms) -> type[Table]:
    return BandedTable if terms.model.space.is_banded else SharedRowTable


@lru_cache(maxsize=64)
def table_columns(terms: Terms) -> list[Expr]:
    names = table_kind(terms).own_columns(terms)
    for kind in ("explicit", "implicit", "operator"):
        names += [column(kind, f, *entry) for f, read in enumerate(terms.operator_entries) for entry in read]
    faces = [
        column("increment", channel) for channel in range(len(terms.channels)) if terms.noise.is_conservative
    ]
    return [*terms.columns, *names, *faces]
