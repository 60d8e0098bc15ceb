"""The user's observables as a compiled routine, which evaluates them on one block of paths.

The routine unpacks U onto the `Points`, and then makes one pass for each derivative and each reduction. All
numbers reach it as data, so it serves every mesh and every value of a parameter.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spdesweep.jit.arrays import BoundRoutine
from spdesweep.jit.lanes import Code, Memory, Mutable, Value, maximum, minimum, where
from spdesweep.jit.native import aligned_zeros
from spdesweep.jit.programs import INPUT, OUTPUT, Lines, Program
from spdesweep.model.cell import Cell
from spdesweep.model.problem import Model
from spdesweep.solver.ensemble.hooks import HAS_HELD, LAST, MEMORY_ROWS, TIME, TOTAL, Hooks
from spdesweep.solver.linear.transforms import Transform
from spdesweep.solver.step.driver import Traced, run_transform
from spdesweep.solver.step.kernel_layout import APART, HEAD, gap_scale, lane_operations
from spdesweep.solver.step.stepper import block_rows
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.grid import Grid
from spdesweep.space.numbering import numbering_of
from spdesweep.space.points import Points, Side, WeightedPoints, points_of
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    MEMORIES,
    MESH_WIDTHS,
    ONE,
    REDUCTIONS,
    ZERO,
    Expr,
    T,
    apply,
    constant,
    evaluate,
    nodes,
    substitute,
    symbol,
    symbols,
)


def state_in(block: Any, row: Value, rows: Value, is_partner: Value) -> Value:
    """Read an unknown of U from a block, which holds U as its state or else as the state's partner."""
    state = block[row + HEAD]
    second = block[row + rows + HEAD]
    partner = where(block[APART] > 0, second, state - gap_scale(block) * second)
    return where(is_partner > 0, partner, state)


def _tabulate(roots: Sequence[Expr]) -> tuple[list[Expr], list[Expr], dict[Expr, Expr]]:
    """Replace passes, and the parts without state and time, by symbols.

    Returns the new roots, the parts that were replaced, and each pass with its new argument.
    """
    new = dict[Expr, Expr]()
    fixed = dict[Expr, Expr]()
    passes = dict[Expr, Expr]()

    def operand(node: Expr) -> Expr:
        if node in new or node in (ZERO, ONE):
            return new.get(node, node)
        return fixed.setdefault(node, symbol("number" if node.op == "constant" else "profile", len(fixed)))

    for node in nodes(roots):
        if node.op in DIFFERENCES or node.op in REDUCTIONS:
            new[node] = symbol("derivative" if node.op in DIFFERENCES else "reduction", len(passes))
            passes[node] = operand(node.args[0])
        elif node == T or (node.op == "symbol" and node.value[0] == "u"):
            new[node] = node
        elif any(arg in new for arg in node.args):
            new[node] = apply(node.op, *map(operand, node.args))
    return list(map(operand, roots)), list(fixed), passes


class _Data(NamedTuple):
    # [field or pass, point, lane]. The fields are in the user's units.
    values: np.ndarray
    units: np.ndarray
    is_partner: int
    # For each pass, the stencils that a filter follows, and the plan of that filter.
    filters: tuple[tuple[tuple[WeightedPoints, TransformPlans], ...], ...]
    # The nodes of a block that are read, the point of each, and the count of all nodes.
    read_nodes: np.ndarray
    node_points: np.ndarray
    nodes: int
    fixed: tuple[np.ndarray, ...]
    sides: tuple[Side, ...]
    passes: tuple[WeightedPoints, ...]


class _Passes:
    """Writes the code of one routine."""

    def __init__(self, code: Code, data: Traced, fields: int, stops: bool) -> None:
        self.code = code
        self.data = data
        self.fields = fields
        self.reduced: dict[int, Value] = {}
        self.memory = Memory(code.arguments[3])
        self.time = code.arguments[2].reinterpret().spread()
        if stops:
            # The clock of a stopped path stands still, and so do its observables.
            self.time = where(self.memory[HAS_HELD] > 0, self.memory[TIME], self.time)

    def value(self, expression: Expr, point: Value, inner: Value | None = None) -> Value:
        """Evaluate an expression at a point, or with the fields taken at the `inner` one."""

        def leaf(node: Expr) -> Value:
            kind, index, _ = node.value
            if node == T:
                return self.time
            if kind == "reduction":
                return self.reduced[index]
            if kind in ("number", "profile"):
                return self.data.fixed[index].rows.number(point if kind == "profile" else 0)
            return self.data.values[index + self.fields * (kind != "u")].rows[
                point if inner is None else inner
            ]

        return evaluate([expression], leaf, lane_operations(self.code, [expression]))[0]

    def unpack(self, f: int) -> None:
        code = self.code
        data = self.data
        values = self.data.values[f].rows
        block = Memory(code.arguments[1])
        unit = data.units.rows.number(f)
        with code.when(data.is_partner < 1), code.loop(data.read_nodes.shape[0]) as k:
            values[data.node_points[k]] = block[data.read_nodes[k] * self.fields + (f + HEAD)] * unit
        with code.when(data.is_partner > 0), code.loop(data.read_nodes.shape[0]) as k:
            row = data.read_nodes[k] * self.fields + f
            values[data.node_points[k]] = (
                state_in(block, row, data.nodes * self.fields, data.is_partner) * unit
            )

    def extend(self, f: int, side: Traced, given: Expr) -> None:
        """Fill in a field's values on a side."""
        values = self.data.values[f].rows
        with self.code.loop(side.points.shape[0]) as k:
            inner = values[side.inner[k]]
            data = self.value(given, side.points[k], side.inner[k])
            values[side.points[k]] = inner * side.of_inner.spread() + data * side.of_data.spread()

    def _apply(self, stencil: Traced, source: Memory, target: Memory) -> None:
        points, weights = stencil
        with self.code.loop(points.shape[0]) as point:
            total = Mutable(self.code.number(0))
            with self.code.loop(points.shape[1]) as term:
                total.value += source[points[point, term]] * weights[point, term].spread()
            target[point] = total.value

    def differentiate(self, index: int, inner: Expr) -> None:
        code = self.code
        arrays = self.data.values
        filters = self.data.filters[index]
        is_in_place = inner.op == "symbol" and inner.value[0] == "u" and not filters
        spare = self.fields + len(self.data.passes)
        source = arrays[inner.value[1] if is_in_place else spare].rows
        if not is_in_place:
            with code.loop(arrays.shape[1]) as point:
                source[point] = self.value(inner, point)
        target = arrays[self.fields + index]
        for number, (stencil, plans) in enumerate(filters, 1):
            self._apply(stencil, source, target.rows)
            run_transform(code, plans, 0, target.address, arrays[spare + number].address)
        self._apply(self.data.passes[index], source, target.rows)

    def reduce(self, index: int, op: str, inner: Expr) -> None:
        code = self.code
        points, weights = self.data.passes[index]
        total = Mutable(code.number({"minimum": math.inf, "maximum": -math.inf}.get(op, 0)))
        with code.loop(points.shape[0]) as k:
            value = self.value(inner, points[k])
            if op in ("minimum", "maximum"):
                extreme = (minimum if op == "minimum" else maximum)(total.value, value)
                total.value = where(value.is_nan(), value, extreme)
            else:
                total.value += value * weights[k].spread()
        self.reduced[index] = total.value

    def remember(self, index: int, op: str, number: int, inner: Expr) -> None:
        """Bring one memory up to the present time. Doing so twice changes nothing."""
        rows = self.memory.from_row(MEMORY_ROWS * number)
        value = self.value(inner, self.code.integer(0))
        if op == "time_integral":
            rows[TOTAL] += (self.time - rows[TIME]) * (value + rows[LAST]) * 0.5
            rows[LAST] = value
            rows[TIME] = self.time
            self.reduced[index] = rows[TOTAL]
            return
        rows[TIME] = where(rows[HAS_HELD] > 0, rows[TIME], self.time)
        rows[HAS_HELD] = maximum(value, rows[HAS_HELD])
        first = where(rows[HAS_HELD] > 0, rows[TIME], math.nan)
        self.reduced[index] = rows[HAS_HELD] if op == "ever" else first


@dataclass(frozen=True)
class _Program:
    """All that the machine code depends on."""

    # The data on each side, for each field. None for a field that is not read.
    ends: tuple[tuple[Expr, ...] | None, ...]
    passes: tuple[tuple[str, Expr], ...]
    # The number of each memory, by its pass.
    memories: tuple[tuple[int, int], ...]
    outputs: tuple[Expr, ...]
    # The first memory is that of `stop_when`.
    stops: bool

    def __call__(self, code: Code, data: Traced) -> None:
        writer = _Passes(code, data, len(self.ends), self.stops)
        read = {f: ends for f, ends in enumerate(self.ends) if ends is not None}
        for f in read:
            writer.unpack(f)
        for (number, side), (f, ends) in itertools.product(enumerate(data.sides), read.items()):
            writer.extend(f, side, ends[number])
        for index, (op, inner) in enumerate(self.passes):
            if op in DIFFERENCES:
                writer.differentiate(index, inner)
            elif op in MEMORIES:
                writer.remember(index, op, dict(self.memories)[index], inner)
            else:
                writer.reduce(index, op, inner)
        for row, output in enumerate(self.outputs):
            Memory(code.arguments[4])[row] = writer.value(output, code.integer(0))


def _points_of_pass(points: Points, node: Expr) -> WeightedPoints:
    if node.op in DIFFERENCES:
        return points.derivative(*DIFFERENCES[node.op]).total
    if node.op == "at":
        return points.interpolation([position.value for position in node.args[1:]])
    if node.op in ("integral", "mean"):
        own, weights = points.quadrature
        return WeightedPoints(own, weights / (weights.sum() if node.op == "mean" else 1))
    return WeightedPoints(points.nodes, np.zeros(0))


def _points_read(points: Points, passes: Iterable[Expr]) -> np.ndarray:
    """List the points that must be unpacked, which are few if only `at` reads the fields."""
    in_space = [node for node in passes if node.op not in MEMORIES]
    if any(node.op != "at" for node in in_space):
        return points.nodes
    near = (_points_of_pass(points, node).points for node in in_space)
    return np.concatenate(
        [points.nodes[:0], *near, *(side.inner for side in points.sides.values())], axis=None
    )


@lru_cache(maxsize=32)
def _filters(points: Points, op: str, width: int) -> list[tuple[WeightedPoints, Transform]]:
    planned = []
    for stencil, along, kind in points.derivative(*DIFFERENCES[op]).filtered if op in DIFFERENCES else ():
        program = Program(width)
        (*strides, count) = points.lines(along)
        program.add(
            points.grid.axes[along].filter(kind), Lines(INPUT, *strides), Lines(OUTPUT, *strides), count
        )
        planned.append((stencil, Transform.of(program)))
    return planned


@lru_cache(maxsize=8)
def _prepared(
    model: Model, grid: Grid, outputs: tuple[Expr, ...], memories: tuple[Expr, ...], stops: bool
) -> tuple[_Program, tuple[Any, ...]]:
    """Return the program for these expressions, and the numbers of `_Data` that follow from the grid."""
    points = points_of(grid)
    roots = [*outputs, *memories]
    read = {u.value[1] for u in symbols(roots, "u")}
    read |= set(range(len(model.fields))) if model.robin_ends else set()
    widths = {name: constant(axis.dx) for name, axis in zip(MESH_WIDTHS, grid.axes, strict=False)}
    ends = [
        substitute(model.sides.as_the_domains(f, side), widths)
        for f in range(len(model.fields))
        for side in points.sides
    ]
    new, fixed, passes = _tabulate([*ends, *roots])
    count = len(points.sides)
    program = _Program(
        tuple(
            tuple(new[f * count : (f + 1) * count]) if f in read else None for f in range(len(model.fields))
        ),
        tuple((node.op, inner) for node, inner in passes.items()),
        tuple((index, memories.index(node)) for index, node in enumerate(passes) if node.op in MEMORIES),
        tuple(new[len(ends) : len(ends) + len(outputs)]),
        stops,
    )
    numbers = tuple(
        np.array(values, float).ravel() for values in evaluate(fixed, points.positions.__getitem__)
    )
    of_passes = tuple(_points_of_pass(points, node) for node in passes)
    node_points = points.nodes[numbering_of(grid).order]
    read_nodes = np.flatnonzero(np.isin(node_points, _points_read(points, passes)))
    sides = tuple(points.sides.values())
    return program, (read_nodes, node_points[read_nodes], grid.size, numbers, sides, of_passes)


class Observer:
    """Evaluates a cell's observables on blocks of this width.

    `observe` and `watch` take a block, the bits of the time, the block's memory, and the rows to fill.
    `watch` only brings the memory up to date, and must be called after every step.
    """

    def __init__(self, cell: Cell, observables: Sequence[Expr], width: int, is_partner: bool = False) -> None:
        self.cell = cell
        self.count = len(observables)
        self.width = width
        self.is_partner = is_partner
        stop = [apply("first", cell.stop_when)] if cell.stop_when else []
        remembered = (node for node in nodes([*stop, *observables]) if node.op in MEMORIES)
        self.memories = tuple(dict.fromkeys([*stop, *remembered]))
        self.observe = self._routine(tuple(observables)) if observables else None
        self.watch = self._routine(()) if self.memories else None

    def _routine(self, outputs: tuple[Expr, ...]) -> BoundRoutine:
        cell = self.cell
        points = points_of(self.cell.grid)
        program, numbers = _prepared(
            cell.problem.model, cell.grid, outputs, self.memories, bool(cell.stop_when)
        )
        # Those of reductions are never touched, and so take no memory. The last three are for a derivative's
        # argument, and for what the filter along each axis gives.
        values = aligned_zeros(len(program.ends) + len(program.passes) + 3, points.size, self.width)
        filters = tuple(
            tuple(
                (stencil, TransformPlans.of([plan], self.width))
                for stencil, plan in _filters(points, op, self.width)
            )
            for op, _ in program.passes
        )
        units = np.array(cell.scales.units)
        data = _Data(values, units, self.is_partner, filters, *numbers)
        return BoundRoutine(program, self.width, data)

    def hooks(self, start: np.ndarray) -> Hooks:
        """Return the routines with a blank memory, for paths that begin as these blocks.

        They are addresses, and so can be called only while this observer is kept.
        """
        observing, watching = (own.addresses if own else (0, 0) for own in (self.observe, self.watch))
        memory = aligned_zeros(len(start), MEMORY_ROWS * len(self.memories), self.width)
        if not self.cell.stop_when:
            return Hooks(observing, watching, self.cell.dt, memory)
        held = aligned_zeros(block_rows(self.cell), self.width)
        return Hooks(observing, watching, self.cell.dt, memory, np.ascontiguousarray(start), held)

    def of_states(self, states: np.ndarray, time: float) -> np.ndarray:
        """Evaluate at states [state, unknown], laid out as in a block, and return [state, observable]."""
        assert self.observe and not self.memories
        blocks = np.zeros((-(-len(states) // self.width), self.width, HEAD + states.shape[1]))
        blocks.reshape(-1, blocks.shape[2])[: len(states), HEAD:] = states
        found = np.zeros((len(blocks), self.count, self.width))
        bits = int(np.float64(time).view(np.int64))
        for block, rows in zip(np.ascontiguousarray(blocks.swapaxes(1, 2)), found, strict=True):
            self.observe(block.ctypes.data, bits, 0, rows.ctypes.data)
        return found.swapaxes(1, 2).reshape(-1, self.count)[: len(states)]
