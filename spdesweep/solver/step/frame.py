"""Where a stepping routine finds its data.

Every such routine takes (table, block, work, normals):

- table: the stage's SETTINGS, then one row of coefficients a node. A rectangle has few distinct rows, so
  there come each node's place in the table, the count and the starts of the runs of equal rows, and those;
- block: one pair of paths a lane: HEAD rows, then U, then z, with the fields interleaved;
- work: WORK_HEAD rows, then the WORK_ARRAYS, then the factors of the Jacobian;
- normals: this step's increments, without their factor σ√h.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from spdesweep.problem.expressions import ARITHMETIC, Expr, T, evaluate
from spdesweep.problem.model import MAX_FIELDS
from spdesweep.problem.terms import Terms, column
from spdesweep.schemes.stages import FILTERS, MOST_STAGES, MOST_TERMS
from spdesweep.solver.step.equations import SCALE
from spdesweep.solver.step.factors import factor_columns
from spdesweep.solver.vector.elementary import operations, power_of_two
from spdesweep.solver.vector.lanes import Code, Memory, Value, maximum, minimum, where

SETTINGS = (
    "step",
    "nodes",
    "dt",
    "volume",
    "own_time",
    "implicit_weight",
    "amplitude",
    "noise_squared",
    "normal_node_stride",
    "normal_field_stride",
    "relative_tolerance",
    "absolute_tolerance",
    "blow_up",
    "chord_guard",
    # The most that a squared move of 1 can leave in the squared residual.
    "chord_bound",
    # For a rectangle's implicit stage. The last six are addresses.
    "chord_passes",
    "basis_size",
    "krylov",
    "transform",
    "program",
    "scratch",
    "rough_transform",
    "rough_program",
    # The share of the state's norm by which round-off can take each field below zero, where that matters.
    *(f"density {field}" for field in range(MAX_FIELDS)),
    *(f"time {value}" for value in range(MOST_STAGES + 1)),
    *(f"weight {term}" for term in range(MOST_TERMS)),
)
STEP = SETTINGS.index("step")
# The gap is 2^EXPONENT·z, or U − z where the pair is APART, and its sum of squares is 4^EXPONENT·GAP.
# Each unknown has a row of SQUARES and of SWEEPS. FAILURE holds a `Failure`.
EXPONENT, SQUARES, SWEEPS, CHORD_PAUSE, APART, GAP, FAILURE, HEAD = 0, 1, 3, 5, 6, 7, 8, 9
# Of the last implicit solve: the squared residual, and what it may be.
RESIDUAL, ALLOWED = 0, 1
# Whether the remainder arrays still belong to the block's values, as the last step left them.
HAS_REMAINDER = 2
# Of a Krylov solve: what is added to the diagonal, and the squared residual to reach and that reached.
SHIFT, TARGET, MISFIT, WORK_HEAD = 3, 4, 5, 6
UNKNOWNS = ("u", "z")
# Those that a scheme does not use are never touched, and so take no memory.
WORK_ARRAYS = (
    *(f"{name} {unknown}" for name in ("explicit", "previous", "remainder") for unknown in UNKNOWNS),
    *(
        f"{name} {k} {unknown}"
        for k in range(MOST_STAGES)
        for name in ("kept", "tamed")
        for unknown in UNKNOWNS
    ),
    *(f"filtered {k} {unknown}" for unknown in UNKNOWNS for k in range(len(FILTERS))),
    *("residual", "update", "correction", "scaling"),
)
FILTERED = WORK_ARRAYS.index("filtered 0 u"), WORK_ARRAYS.index("filtered 0 z")

Named = Mapping[str, Sequence[Expr]]

# A smaller gap is linear to all digits, and its products would be subnormal, which is slow.
_SMALLEST_EXPONENT = -200


@lru_cache(maxsize=64)
def table_columns(terms: Terms) -> list[Expr]:
    nearby = sorted({*terms.stencil_shifts}.union(*terms.operator_shifts))
    names = [column("neighbour", s) for s in nearby] if terms.model.is_rectangle else factor_columns(terms)
    for kind in ("explicit", "implicit", "operator"):
        names += [
            column(kind, f, shift) for f, shifts in enumerate(terms.operator_shifts) for shift in shifts
        ]
    faces = [column("increment", side) for side in range(len(terms.kicks)) if terms.noise.is_conservative]
    return [*terms.columns, *names, *faces]


class Frame:
    def __init__(self, code: Code, terms: Terms, side: Value | int = 0, moves_state: bool = False) -> None:
        """With `moves_state` and `side` 1, what is written for U runs on z, where that holds Y."""
        self.side, self._moves_state = side, moves_state
        self.code, self.terms, self.fields = code, terms, len(terms.reaction)
        self.table, self.block, self.work, self.normals = (Memory(a) for a in code.arguments[:4])
        self.columns = {name.value[1]: index for index, name in enumerate(table_columns(terms))}
        self.nodes, self.node_stride, self.field_stride = map(
            self.whole_setting, ("nodes", "normal_node_stride", "normal_field_stride")
        )
        self.rows = self.nodes * self.fields
        self.scale = power_of_two(minimum(maximum(self.block[EXPONENT], _SMALLEST_EXPONENT), 1000))
        self._start, self._settings = code.listing.block, dict[str, Value]()
        # Inside `each_node`: the node, the first of its run, and the block of code that starts the run.
        self._run: tuple[Value, Value, Any] | None = None

    def setting(self, name: str) -> Value:
        """Loaded at the routine's start. LLVM would not move it there past the stores of a loop."""
        if name not in self._settings:
            with self.code.listing.within(self._start):
                self._settings[name] = self.table.number(SETTINGS.index(name))
        return self._settings[name]

    def whole_setting(self, name: str) -> Value:
        return self.table.integer(SETTINGS.index(name))

    def array(self, name: str) -> Memory:
        if name in UNKNOWNS:
            memory = self.block.from_row(self.rows * UNKNOWNS.index(name) + HEAD)
        else:
            memory = self.work.from_row(self.rows * (*WORK_ARRAYS, "factors").index(name) + WORK_HEAD)
        return memory.from_row(self.rows * self.side) if self._moves_state and name.endswith("u") else memory

    @contextmanager
    def each_node(self) -> Iterator[Value]:
        """On a rectangle, a run of nodes with equal rows loads its coefficients once."""
        if not self.terms.model.is_rectangle:
            with self.code.loop(self.nodes) as node:
                yield node
            return
        runs = self.nodes + len(SETTINGS)
        with self.code.loop(self.table.integer(runs)) as run:
            first, end = (self.table.integer(runs + run + k) for k in (1, 2))
            start = self.code.listing.block
            with self.code.loop(end - first) as index:
                self._run = (node := first + index), first, start
                yield node
        self._run = None

    def _entry(self, load: Callable[[Value], Value], node: Value, *name: object) -> Value:
        if self._run and node is self._run[0]:
            with self.code.listing.within(self._run[2]):
                return self._entry(load, self._run[1], *name)
        if self.terms.model.is_rectangle:
            return load(self.table.integer(node + len(SETTINGS)) + self.columns[name])
        return load(node * len(self.columns) + (len(SETTINGS) + self.columns[name]))

    def neighbour(self, node: Value, shift: int) -> Value:
        """Past the ends any node will do, as its coefficient is zero."""
        if shift == 0:
            return node
        if self.terms.model.is_rectangle:
            return node + self._entry(self.table.integer, node, "neighbour", shift)
        return minimum(node + shift, self.nodes - 1) if shift > 0 else maximum(node + shift, 0)

    def coefficient(self, node: Value, *name: object) -> Value:
        return self._entry(self.table.number, node, *name)

    def get(self, array: str, node: Value, field: int) -> Value:
        return self.array(array)[node * self.fields + field]

    def put(self, array: str, node: Value, field: int, value: Value) -> None:
        self.array(array)[node * self.fields + field] = value

    def partner(self, node: Value, field: int) -> Value:
        u, z = self.get("u", node, field), self.get("z", node, field)
        return where(self.block[APART] > 0, z, u - self.scale * z)

    def _normal(self, node: Value, field: int, channel: int) -> Value:
        if self.terms.noise.is_conservative:
            node = node + self._entry(self.table.integer, node, "increment", channel)
        return self.normals[node * self.node_stride + self.field_stride * field]

    def each(self, named: Named, node: Value) -> dict[tuple[str, int], Value]:
        """By name and field. Evaluated together, they share their common parts."""
        flat = {(name, f): expression for name, row in named.items() for f, expression in enumerate(row)}
        return dict(zip(flat, self.evaluate(flat.values(), node), strict=True))

    def evaluate(self, expressions: Iterable[Expr], node: Value) -> list[Value]:
        def leaf(symbol: Expr) -> Value:
            kind, index, shift = symbol.value
            if symbol == SCALE:
                return self.scale
            if symbol == T:
                return (self.setting("step") + self.setting("own_time")) * self.setting("dt")
            if kind == "setting":
                return self.setting(index)
            if kind == "normal":
                return self._normal(node, *index)
            if kind == "y":
                return self.partner(self.neighbour(node, shift), index)
            if kind == "column":
                return self.coefficient(self.neighbour(node, shift), *index)
            return self.get(kind, self.neighbour(node, shift), index)

        return evaluate(expressions, leaf, {**ARITHMETIC, **operations(self.code)})
