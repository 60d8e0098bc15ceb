"""Where a stepping routine finds its data.

Every such routine takes (table, block, work, normals):

- table: the stage's settings and coefficients, as tables.py packs them;
- block: one pair of paths a lane: HEAD rows, then U, then z, with the fields interleaved. Under a
  two-step scheme U and z of the step before follow, and then that step's normals;
- work: WORK_HEAD rows, then the WORK_ARRAYS, then the factors of the Jacobian;
- normals: this step's increments, without their factor σ√h.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from spdesweep.jit.elementary import LONG_FUNCTIONS, operations, power_of_two
from spdesweep.jit.lanes import Code, Memory, Value, maximum, minimum, where
from spdesweep.model.cell import ITERATIONS
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import Method
from spdesweep.solver.step.equations import SCALE, UNKNOWNS
from spdesweep.solver.step.tables import SETTINGS, table_kind
from spdesweep.space.discretisation import NONLOCAL_MAPS, OPERATOR
from spdesweep.space.shifts import shift_by, shifted
from spdesweep.symbolic.expressions import (
    ARITHMETIC,
    MAP,
    Expr,
    FieldMap,
    Operations,
    T,
    evaluate,
    nodes,
    rewrite,
    symbol,
)
from spdesweep.symbolic.special import exprel

# The gap is 2^EXPONENT·z, or U − z where the pair is APART, and its sum of squares is 4^EXPONENT·GAP.
# Each unknown has a row of SQUARES and of SWEEPS. FAILURE holds a `Failure`.
EXPONENT = 0
SQUARES = 1
SWEEPS = 3
CHORD_PAUSE = 5
APART = 6
GAP_SQUARES = 7
FAILURE = 8
HAS_PAST = 9
HEAD = 10
# Of the last implicit solve: the squared residual, and what it may be.
RESIDUAL = 0
ALLOWED = 1
# Whether the remainder arrays still belong to the block's values, as the last step left them.
HAS_REMAINDER = 2
# Of a Krylov solve: what is added to the diagonal, and the squared residual to reach and that reached.
SHIFT = 3
TARGET = 4
MISFIT = 5
# The first of the rows that count each lane's `ITERATIONS`.
COUNTS = 6
WORK_HEAD = COUNTS + len(ITERATIONS)
# Those that a scheme does not use are never touched, and so take no memory.
WORK_ARRAYS = (
    *(f"{name} {unknown}" for name in ("explicit", "previous", "remainder") for unknown in UNKNOWNS),
    *("residual", "update", "correction", "scaling"),
)
_IN_BLOCK = (*UNKNOWNS, "old u", "old z", "old normals")

Named = Mapping[str, Sequence[Expr]]

# A smaller gap is linear to all digits, and its products would be subnormal, which is slow.
_SMALLEST_EXPONENT = -200
# With more elementary functions written out, LLVM would take time that grows faster than their number.
_MOST_INLINED = 24


def lane_operations(code: Code, expressions: Sequence[Expr]) -> Operations:
    count = sum(node.op in LONG_FUNCTIONS for node in nodes(expressions))
    plain = {**ARITHMETIC, **operations(code, is_outlined=count > _MOST_INLINED)}
    return plain | {"exprel": partial(exprel, plain)}


def gap_scale(block: Memory) -> Value:
    """Return the factor that turns z into the gap, where the pair is together."""
    return power_of_two(minimum(maximum(block[EXPONENT], _SMALLEST_EXPONENT), 1000))


def slots_for(terms: Terms, method: Method) -> int:
    """Count the arrays for the values of maps: for both unknowns at every value of a step."""
    return (1 + 2 * (len(method.stages) + 2) * (1 + len(terms.maps))) * terms.model.space.has_maps


class KernelLayout:
    def __init__(self, code: Code, terms: Terms, member: Value | int = 0, moves_state: bool = False) -> None:
        """Lay out a routine. With `moves_state` and `member` 1, code for U runs on z, where that holds Y."""
        self.member = member
        self._moves_state = moves_state
        self.code = code
        self.terms = terms
        self.fields = len(terms.reaction)
        self.header, self.block, self.work, self.normals = (Memory(a) for a in code.arguments[:4])
        self.nodes = self.whole_setting("nodes")
        self.rows = self.nodes * self.fields
        self.scale = gap_scale(self.block)
        self._start = code.listing.block
        self._settings = dict[str, Value]()
        self.table = table_kind(terms)(self.header, terms, self.nodes)
        # Further arrays that expressions may name.
        self.bound: dict[str, Memory] = {}
        # Further values that they may name.
        self.named: dict[str, Value] = {}

    def setting(self, name: str) -> Value:
        """Load a setting at the routine's start. LLVM would not move the load past the stores of a loop."""
        if name not in self._settings:
            with self.code.listing.within(self._start):
                self._settings[name] = self.header.number(SETTINGS.index(name))
        return self._settings[name]

    def count(self, kind: str, lanes: Value) -> None:
        """Count one more of the `ITERATIONS` in these lanes."""
        self.work[COUNTS + ITERATIONS.index(kind)] += where(lanes, 1, 0)

    def whole_setting(self, name: str) -> Value:
        return self.header.integer(SETTINGS.index(name))

    def array(self, name: str) -> Memory:
        if name in self.bound:
            return self.bound[name]
        if name.startswith("kept"):
            _, number, unknown = name.split()
            with self.code.listing.within(self._start):
                return Memory(self.whole_setting(f"kept {unknown}")).from_row(self.rows * int(number))
        if name in _IN_BLOCK:
            memory = self.block.from_row(self.rows * _IN_BLOCK.index(name) + HEAD)
        else:
            memory = self.work.from_row(self.rows * (*WORK_ARRAYS, "factors").index(name) + WORK_HEAD)
        return (
            memory.from_row(self.rows * self.member) if self._moves_state and name.endswith("u") else memory
        )

    def get(self, array: str, node: Value, field: int) -> Value:
        return self.array(array)[node * self.fields + field]

    def put(self, array: str, node: Value, field: int, value: Value) -> None:
        self.array(array)[node * self.fields + field] = value

    def partner(self, node: Value, field: int) -> Value:
        u, z = self.get("u", node, field), self.get("z", node, field)
        return where(self.block[APART] > 0, z, u - self.scale * z)

    def _normal(self, node: Value, channel: int, process: int, increments: int) -> Value:
        number = self.terms.channels[channel][0]
        if self.terms.noise.terms[number].law.is_conservative:
            node = node + self.table.offset(node, "increment", channel)
        with self.code.listing.within(self._start):
            stride, first = (
                self.whole_setting(f"{name} {number}") for name in ("node stride", "first normal")
            )
            first += self.whole_setting(f"process stride {number}") * process
            first += self.whole_setting("normal_set_stride") * max(increments, 0)
        return (self.normals if increments >= 0 else self.array("old normals"))[node * stride + first]

    def _slot(self, number: int) -> Memory:
        """Return one of the arrays that hold the values of maps. The first is for their arguments."""
        with self.code.listing.within(self._start):
            return Memory(self.whole_setting("slots")).from_row(self.rows * number)

    def _as_array(self, args: Sequence[Expr]) -> Memory:
        """Interleave the values of expressions at all nodes, unless an array already holds them so."""
        name = args[0].value[0] if args[0].op == "symbol" else ""
        if list(args) == [symbol(name, f) for f in range(self.fields)]:
            return self.array(name)
        if name == "mapped" and list(args) == [symbol(name, (slot := args[0].value[1][0], 1, 0))]:
            return self._slot(slot)
        with self.table.each_node() as node:
            for index, value in enumerate(self.evaluate(args, node)):
                self._slot(0)[node * len(args) + index] = value
        return self._slot(0)

    def with_maps_applied(self, named: Named) -> Named:
        """Apply the maps of whole fields that these expressions hold, and name their results in their place.

        The results last until the next call.
        """
        slots: dict[tuple[str, tuple[Expr, ...]], int] = {}

        def applied(node: Expr) -> Expr:
            if not node.op.startswith(MAP):
                return node
            if (shift := shift_by(node.op)) is not None:
                return shifted(node.args[0], shift)
            name = node.op.removeprefix(MAP)
            field = 0
            if isinstance(node.op, FieldMap):
                name = NONLOCAL_MAPS[self.terms.field_maps.index(node.op)]
            elif name.startswith(OPERATOR):
                name, field = OPERATOR, int(name.removeprefix(OPERATOR))
            if (name, node.args) not in slots:
                slots[name, node.args] = len(slots) + 1
                ends = self._as_array(node.args).address, self._slot(len(slots)).address
                routine, program, scratch = map(self.whole_setting, ("transform", name, "scratch"))
                self.code.call(routine, program, *ends, scratch)
            return symbol("mapped", (slots[name, node.args], len(node.args), field))

        return {name: [rewrite(expression, applied) for expression in row] for name, row in named.items()}

    def each(self, named: Named, node: Value) -> dict[tuple[str, int], Value]:
        """Evaluate expressions by name and field. Evaluated together, they share their common parts."""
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
            if kind in self.named:
                return self.named[kind]
            if kind == "normal":
                return self._normal(node, *index)
            if kind == "mapped":
                slot, count, field = index
                return self._slot(slot)[self.table.neighbour(node, shift) * count + field]
            if kind == "y":
                return self.partner(self.table.neighbour(node, shift), index)
            if kind == "column":
                return self.table.coefficient(self.table.neighbour(node, shift), *index)
            return self.get(kind, self.table.neighbour(node, shift), index)

        roots = list(expressions)
        return evaluate(roots, leaf, lane_operations(self.code, roots))
