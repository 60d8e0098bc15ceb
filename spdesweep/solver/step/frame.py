"""Where a stepping routine finds its data.

Every such routine takes (table, block, work, normals):

- table: the cell's SETTINGS, then one row of coefficients a node;
- block: one pair of paths a lane: HEAD rows, then U, then z, with the fields interleaved;
- work: WORK_HEAD rows, then the WORK_ARRAYS, then the factors of the Jacobian;
- normals: this step's increments, without their factor σ√h.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache

from spdesweep.problem.expressions import ONE, ZERO, Expr, evaluate, substitute
from spdesweep.problem.semidiscrete import Terms, column
from spdesweep.solver.step.equations import EXPLICIT_WEIGHT, SCALE
from spdesweep.solver.step.factors import factor_columns
from spdesweep.solver.vector.elementary import operations, power_of_two
from spdesweep.solver.vector.lanes import Code, Memory, Value, maximum, minimum, where

SETTINGS = (
    "nodes",
    "is_backward",
    "explicit_weight",
    "implicit_weight",
    "amplitude",
    "normal_node_stride",
    "normal_field_stride",
    "relative_tolerance",
    "absolute_tolerance",
    "blow_up",
    "chord_guard",
)
# The gap is 2^EXPONENT·z, or U − z where the pair is APART, and its sum of squares is 4^EXPONENT·GAP.
# Each unknown has a row of SQUARES and of SWEEPS. FAILURE holds a `Failure`.
EXPONENT, SQUARES, SWEEPS, CHORD_PAUSE, APART, GAP, FAILURE, HEAD = 0, 1, 3, 5, 6, 7, 8, 9
# Of the last implicit solve: the squared residual, and what it may be.
RESIDUAL, ALLOWED = 0, 1
# Whether the remainder arrays still belong to the block's values, as the last step left them.
HAS_REMAINDER, WORK_HEAD = 2, 3
WORK_ARRAYS = ("explicit u", "explicit z", "previous u", "previous z", "remainder u", "remainder z")
UNKNOWNS = ("u", "z")

Named = Mapping[str, Sequence[Expr]]

# A smaller gap is linear to all digits, and its products would be subnormal, which is slow.
_SMALLEST_EXPONENT = -200


@lru_cache(maxsize=64)
def table_columns(terms: Terms) -> list[Expr]:
    names = factor_columns(terms)
    for f, reach in enumerate(terms.operator_reach):
        shifts = range(-reach, reach + 1)
        names += [column(kind, f, shift) for kind in ("explicit", "implicit") for shift in shifts]
        names.append(column("forcing", f))
    if not terms.model.is_local:
        names += [column("laplace", k) for k in range(-terms.laplace_reach, terms.laplace_reach + 1)]
    return [*names, *terms.edges.values(), *terms.profiles.values()]


class Frame:
    def __init__(self, code: Code, terms: Terms, side: Value | int = 0, moves_state: bool = False) -> None:
        """With `moves_state` and `side` 1, what is written for U runs on z, where that holds Y."""
        self.side = side
        self.code, self.terms, self.fields = code, terms, len(terms.reaction)
        self.table, self.block, self.work, self.normals = (Memory(a) for a in code.arguments[:4])
        self.columns = {name.value[1]: index for index, name in enumerate(table_columns(terms))}
        self.settings = {name: self.table.number(index) for index, name in enumerate(SETTINGS)}
        self.nodes, self.node_stride, self.field_stride = (
            self.table.integer(SETTINGS.index(name))
            for name in ("nodes", "normal_node_stride", "normal_field_stride")
        )
        self.rows = self.nodes * self.fields
        self.arrays = {name: self.block.from_row(self.rows * i + HEAD) for i, name in enumerate(UNKNOWNS)}
        for index, name in enumerate([*WORK_ARRAYS, "factors"]):
            self.arrays[name] = self.work.from_row(self.rows * index + WORK_HEAD)
        for name in ("u", "explicit u") if moves_state else ():
            self.arrays[name] = self.arrays[name].from_row(self.rows * side)
        self.scale = power_of_two(minimum(maximum(self.block[EXPONENT], _SMALLEST_EXPONENT), 1000))

    def neighbour(self, node: Value, shift: int) -> Value:
        """Past the ends any node will do, as its coefficient is zero."""
        if shift == 0:
            return node
        return minimum(node + shift, self.nodes - 1) if shift > 0 else maximum(node + shift, 0)

    def coefficient(self, node: Value, *name: object) -> Value:
        return self.table.number(node * len(self.columns) + (len(SETTINGS) + self.columns[name]))

    def get(self, array: str, node: Value, field: int) -> Value:
        return self.arrays[array][node * self.fields + field]

    def put(self, array: str, node: Value, field: int, value: Value) -> None:
        self.arrays[array][node * self.fields + field] = value

    def partner(self, node: Value, field: int) -> Value:
        u, z = self.get("u", node, field), self.get("z", node, field)
        return where(self.block[APART] > 0, z, u - self.scale * z)

    def by_theta(self, sides: Named, beta: int) -> Iterator[tuple[Named, bool]]:
        """Has the caller write its code twice: at θ = 1, with this β, the right sides are much shorter."""
        known = {EXPLICIT_WEIGHT: ZERO} if beta else {}
        for f, reach in enumerate(self.terms.operator_reach):
            known |= {column("explicit", f, k): ZERO if k else ONE for k in range(-reach, reach + 1)}
        is_backward = self.table.integer(SETTINGS.index("is_backward")) > 0
        with self.code.when(is_backward):
            yield {name: [substitute(e, known) for e in row] for name, row in sides.items()}, True
        with self.code.when(~is_backward):
            yield sides, False

    def each(self, named: Named, node: Value) -> dict[tuple[str, int], Value]:
        """By name and field. Evaluated together, they share their common parts."""
        flat = {(name, f): expression for name, row in named.items() for f, expression in enumerate(row)}
        return dict(zip(flat, self.evaluate(flat.values(), node), strict=True))

    def evaluate(self, expressions: Iterable[Expr], node: Value) -> list[Value]:
        def leaf(symbol: Expr) -> Value:
            kind, index, shift = symbol.value
            if symbol == SCALE:
                return self.scale
            if kind == "setting":
                return self.settings[index]
            if kind == "normal":
                return self.normals[node * self.node_stride + self.field_stride * index]
            if kind == "y":
                return self.partner(self.neighbour(node, shift), index)
            if kind == "column":
                return self.coefficient(self.neighbour(node, shift), *index)
            return self.get(kind, self.neighbour(node, shift), index)

        return evaluate(expressions, leaf, operations(self.code))
