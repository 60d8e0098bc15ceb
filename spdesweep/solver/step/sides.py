"""A stage's right side: what it needs beforehand, and the stages that solve nothing."""

from collections.abc import Mapping, Sequence

from spdesweep.problem.expressions import Expr, nodes
from spdesweep.problem.terms import Terms
from spdesweep.solver.step.equations import GAP, Shape, at_value, for_both, right_side
from spdesweep.solver.step.frame import SQUARES, UNKNOWNS, Frame, Named
from spdesweep.solver.vector.lanes import Code, Value, Variable, maximum

Values = Mapping[tuple[str, int], Value]


def sums(code: Code) -> dict[str, Variable]:
    return {unknown: Variable(code.number(0)) for unknown in UNKNOWNS}


def stored(frame: Frame, prefix: str, node: Value, unknowns: Sequence[str] = UNKNOWNS) -> Values:
    return {(name, f): frame.get(prefix + name, node, f) for name in unknowns for f in range(frame.fields)}


def note_squares(frame: Frame, squares: Mapping[str, Variable]) -> None:
    for index, unknown in enumerate(UNKNOWNS):
        frame.block[SQUARES + index] = squares[unknown].value


def reads_neighbours(sides: Named) -> bool:
    """If not, each result can take the place of its own node."""
    leaves = [node.value for node in nodes(e for side in sides.values() for e in side) if node.op == "symbol"]
    return any(kind in UNKNOWNS and shift for kind, _, shift in leaves)


def _tame(frame: Frame, shape: Shape, of: int, second: str) -> None:
    """R/(1 + h‖R‖). In a gap, ‖R(U)‖ − ‖R(Y)‖ comes from the difference of the squares."""
    code, prefix, volume = frame.code, f"tamed {of} ", frame.setting("volume")
    reactions = for_both([at_value(r, shape, of) for r in frame.terms.reaction], second)
    own, other, excess = (Variable(code.number(0)) for _ in range(3))
    with frame.each_node() as node:
        values = frame.each(reactions, node)
        for f in range(frame.fields):
            r, z = values["u", f], values["z", f]
            at_partner = r - frame.scale * z if second == GAP else z
            own.value, other.value = own.value + r * r, other.value + at_partner * at_partner
            excess.value += (r + at_partner) * z
            frame.put(prefix + "u", node, f, r)
            frame.put(prefix + "z", node, f, z)
    norms = [(total.value * volume).sqrt() for total in (own, other)]
    first, last = (1 / (norm * frame.setting("dt") + 1) for norm in norms)
    change = excess.value * volume / maximum(norms[0] + norms[1], 1e-300) * frame.setting("dt") * first * last
    with code.loop(frame.rows) as row:
        r, z = (frame.array(prefix + unknown)[row] for unknown in UNKNOWNS)
        frame.array(prefix + "u")[row] = r * first
        frame.array(prefix + "z")[row] = z * last - r * change if second == GAP else z * last


def prepare(frame: Frame, shape: Shape, second: str) -> None:
    if shape.keeps:
        with frame.code.loop(frame.rows) as row:
            for unknown in UNKNOWNS:
                frame.array(f"kept {shape.own - 1} {unknown}")[row] = frame.array(unknown)[row]
    for of in shape.tamed:
        _tame(frame, shape, of, second)


def _write_out(frame: Frame, sides: Named) -> None:
    with frame.each_node() as node:
        for (array, f), value in frame.each(sides, node).items():
            frame.put(array, node, f, value)


def write_newton_side(code: Code, terms: Terms, shape: Shape, second: str) -> None:
    """Also keeps the old values, for the slow path to start from."""
    frame = Frame(code, terms)
    prepare(frame, shape, second)
    _write_out(frame, for_both(right_side(terms, shape), second, "explicit "))
    with code.loop(frame.rows) as row:
        for unknown in UNKNOWNS:
            frame.array(f"previous {unknown}")[row] = frame.array(unknown)[row]


def write_explicit_stage(code: Code, terms: Terms, shape: Shape, second: str) -> None:
    frame, sides = Frame(code, terms), for_both(right_side(terms, shape), second)
    prepare(frame, shape, second)
    if waits := reads_neighbours(sides):
        _write_out(frame, {f"explicit {unknown}": side for unknown, side in sides.items()})
    squares = sums(code)
    with frame.each_node() as node:
        for (unknown, f), value in (
            stored(frame, "explicit ", node) if waits else frame.each(sides, node)
        ).items():
            frame.put(unknown, node, f, value)
            squares[unknown].value += value * value
    note_squares(frame, squares)


def write_filtered_sides(code: Code, terms: Terms, shape: Shape, second: str) -> None:
    """What each function of hA is to be applied to. On a rectangle, a linear solve is one."""
    frame, sides = Frame(code, terms), dict[str, list[Expr]]()
    prepare(frame, shape, second)
    for index, name in enumerate(shape.filters or [""]):
        sides |= for_both(right_side(terms, shape, name), second, f"filtered {index} ")
    _write_out(frame, sides)


def write_squares(code: Code, terms: Terms) -> None:
    frame, squares = Frame(code, terms), sums(code)
    with frame.each_node() as node:
        for (unknown, _), value in stored(frame, "", node).items():
            squares[unknown].value += value * value
    note_squares(frame, squares)
