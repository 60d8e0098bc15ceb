"""A stage's right side: what it needs beforehand, and the stages that solve nothing."""

from collections.abc import Mapping, Sequence

from spdesweep.jit.lanes import Code, Mutable, Value, maximum
from spdesweep.model.terms import Terms
from spdesweep.schemes.method import inner_of
from spdesweep.solver.step.equations import HOLDS_GAP, UNKNOWNS, for_both, right_side, unknowns_for
from spdesweep.solver.step.kernel_layout import SQUARES, KernelLayout, Named
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.solver.step.terms import TermLowering, user_units
from spdesweep.symbolic.expressions import ZERO, Expr, nodes

ValuesByField = Mapping[tuple[str, int], Value]


def sums(code: Code) -> dict[str, Mutable]:
    return {unknown: Mutable(code.number(0)) for unknown in UNKNOWNS}


def stored(layout: KernelLayout, prefix: str, node: Value, unknowns: Sequence[str]) -> ValuesByField:
    return {(name, f): layout.get(prefix + name, node, f) for name in unknowns for f in range(layout.fields)}


def note_squares(layout: KernelLayout, squares: Mapping[str, Mutable]) -> None:
    for index, unknown in enumerate(UNKNOWNS):
        layout.block[SQUARES + index] = squares[unknown].value


def _shifts_read(right_sides: Named) -> set[int]:
    """List the shifts at which right sides read the values that the stage overwrites."""
    leaves = nodes(e for right in right_sides.values() for e in right)
    return {node.value[2] for node in leaves if node.op == "symbol" and node.value[0] in UNKNOWNS} - {0}


def reads_neighbours(right_sides: Named) -> bool:
    """Tell whether any right side reads a neighbour. If none does, results can overwrite their nodes."""
    return bool(_shifts_read(right_sides))


def _measure_norm(layout: KernelLayout, signature: StageSignature, number: int, second_holds: str) -> None:
    """Store a norm's argument, and take the norm. A gap's comes from the difference of the squares."""
    lowering = TermLowering(layout.terms, signature, user_units(layout.terms), number)
    inner = inner_of(signature.norms[number]) or ZERO
    prefix = f"kept {signature.own + number} "
    both = layout.with_maps_applied(
        for_both([lowering.of(inner, f) for f in range(layout.fields)], second_holds)
    )
    own, other, excess = (Mutable(layout.code.number(0)) for _ in range(3))
    with layout.table.each_node() as node:
        values = layout.each(both, node)
        for f in range(layout.fields):
            a = values["u", f]
            z = values.get(("z", f), layout.code.number(0))
            at_partner = a - layout.scale * z if second_holds == HOLDS_GAP else z
            own.value = own.value + a * a
            other.value = other.value + at_partner * at_partner
            excess.value += (a + at_partner) * z
            layout.put(prefix + "u", node, f, a)
            layout.put(prefix + "z", node, f, z)
    volume = layout.setting("volume")
    first, last = ((total.value * volume).sqrt() for total in (own, other))
    gap = excess.value * volume / maximum(first + last, 1e-300)
    layout.named |= {
        f"norm {number} u": first,
        f"norm {number} z": gap if second_holds == HOLDS_GAP else last,
    }


def _measure_norms(layout: KernelLayout, signature: StageSignature, second_holds: str) -> None:
    for number in range(len(signature.norms)):
        _measure_norm(layout, signature, number, second_holds)


def prepare(layout: KernelLayout, signature: StageSignature, second_holds: str) -> None:
    if signature.keeps:
        with layout.code.loop(layout.rows) as row:
            for unknown in unknowns_for(second_holds):
                layout.array(f"kept {signature.own - 1} {unknown}")[row] = layout.array(unknown)[row]
    _measure_norms(layout, signature, second_holds)


def _write_out(layout: KernelLayout, right_sides: Named) -> None:
    right_sides = layout.with_maps_applied(right_sides)
    with layout.table.each_node() as node:
        for (array, f), value in layout.each(right_sides, node).items():
            layout.put(array, node, f, value)


def write_newton_right_side(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Write the right side, and keep the old values for the damped Newton iteration to start from."""
    layout = KernelLayout(code, terms)
    prepare(layout, signature, second_holds)
    _write_out(layout, for_both(right_side(terms, signature), second_holds, "explicit "))
    with code.loop(layout.rows) as row:
        for unknown in unknowns_for(second_holds):
            layout.array(f"previous {unknown}")[row] = layout.array(unknown)[row]


def write_explicit_stage(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Write a stage that solves nothing.

    A new value must not overwrite an old one that a later node reads. Within a band it waits in a register
    until then, and otherwise in the work array.
    """
    layout = KernelLayout(code, terms)
    squares = sums(code)
    _measure_norms(layout, signature, second_holds)
    right_sides = layout.with_maps_applied(for_both(right_side(terms, signature), second_holds))
    unknowns = list(right_sides)
    shifts = _shifts_read(right_sides)
    zero = code.integer(0)
    if is_stored := bool(shifts) and not terms.model.space.is_banded:
        _write_out(layout, {f"explicit {unknown}": right for unknown, right in right_sides.items()})
    delay = 0 if is_stored else -min([0, *shifts])
    waiting = {
        key: [Mutable(value) for _ in range(delay)]
        for key, value in stored(layout, "", zero, unknowns).items()
    }
    with layout.table.each_node() as node:
        values = stored(layout, "explicit ", node, unknowns) if is_stored else layout.each(right_sides, node)
        for (unknown, f), value in values.items():
            if signature.keeps:
                layout.put(f"kept {signature.own - 1} {unknown}", node, f, layout.get(unknown, node, f))
            squares[unknown].value += value * value
            due, *later = [*(entry.value for entry in waiting[unknown, f]), value]
            layout.put(unknown, maximum(node - delay, 0) if delay else node, f, due)
            for entry, newer in zip(waiting[unknown, f], later, strict=True):
                entry.value = newer
    for (unknown, f), entries in waiting.items():
        for place, entry in enumerate(entries, -delay):
            layout.put(unknown, maximum(layout.nodes + place, 0), f, entry.value)
    note_squares(layout, squares)


def write_transform_inputs(code: Code, terms: Terms, signature: StageSignature, second_holds: str) -> None:
    """Write what each function of hA is applied to. On a rectangle, a linear solve is one such function."""
    layout = KernelLayout(code, terms)
    right_sides = dict[str, list[Expr]]()
    prepare(layout, signature, second_holds)
    for index, name in enumerate(signature.phi_functions or [""], signature.first_input):
        right_sides |= for_both(right_side(terms, signature, name), second_holds, f"kept {index} ")
    _write_out(layout, right_sides)


def write_squares(code: Code, terms: Terms, unknowns: Sequence[str]) -> None:
    layout = KernelLayout(code, terms)
    squares = sums(code)
    with layout.table.each_node() as node:
        for (unknown, _), value in stored(layout, "", node, unknowns).items():
            squares[unknown].value += value * value
    note_squares(layout, squares)
