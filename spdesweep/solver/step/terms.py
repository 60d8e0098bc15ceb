"""The terms of a stage as expressions in the kernel's arrays, one for each field."""

from collections.abc import Sequence

from spdesweep.model.terms import Terms
from spdesweep.schemes.formulas import is_homogeneous
from spdesweep.schemes.method import (
    DW,
    DW_OLD,
    NOISES,
    QUOTIENTS,
    VARIANCE,
    H,
    inner_of,
    is_atom,
    kind_of,
    value_read_by,
)
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.space.discretisation import OPERATOR
from spdesweep.space.shifts import column
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    MAP,
    ONE,
    ZERO,
    Expr,
    T,
    apply,
    nodes,
    state,
    substitute,
    symbol,
    symbols,
)


def setting(name: str, *index: int) -> Expr:
    return symbol("setting", " ".join([name, *map(str, index)]))


def at_value(expression: Expr, signature: StageSignature, of: int) -> Expr:
    """Take the expression at the value `of` and at its time."""
    moved = {u: symbol(signature.array(of), *u.value[1:]) for u in symbols([expression], "u")}
    return substitute(expression, moved | {T: (setting("step") + setting("time", of)) * setting("dt")})


def banded(name: str, terms: Terms, f: int) -> Expr:
    return sum((column(name, f, *entry) * state(*entry) for entry in terms.operator_entries[f]), ZERO)


def diffusion(terms: Terms, f: int) -> Expr:
    """Express one field of −Au."""
    if not terms.model.space.has_maps:
        return banded("operator", terms, f)
    return apply(f"{MAP}{OPERATOR} {f}", *map(state, range(len(terms.reaction)))) + terms.coupling[f]


def _increment(terms: Terms, f: int, channel: int, increments: int, factor: Expr) -> Expr:
    number = terms.channels[channel][0]
    normal = symbol("normal", (channel, terms.noise.terms[number].process_of[f], increments))
    return normal * (factor * setting("spread", number))


def noise(terms: Terms, f: int, factor: Expr, increments: int) -> Expr:
    """Express g⊙ΔW with this set of normals, of which −1 is the last step's.

    Scaling the normal, not the product, serves the state and the gap at once.
    """
    channels = enumerate(terms.noise_coefficients)
    return sum((g[f] * _increment(terms, f, channel, increments, factor) for channel, g in channels), ZERO)


def _atom(terms: Terms, kind: str, f: int, increments: int) -> Expr:
    sigma = setting("sigma")
    if kind in NOISES:
        return noise(terms, f, setting("amplitude"), increments if kind == "noise" else -1)
    if kind in QUOTIENTS:
        return terms.quotients[kind][f] * (sigma if kind == "g/X" else ONE)
    if kind == "operator":
        return diffusion(terms, f)
    plain = {"value": state(f), "boundary": terms.forcing[f], "reaction": terms.reaction[f]}
    return (plain | {"g": terms.g[f] * sigma, "milstein": terms.milstein_terms[f] * (sigma * sigma)})[kind]


def _by_reciprocal(node: Expr) -> Expr:
    """Divide once for all nodes, where the divisor is the same at all."""
    if node.op != "div" or node.args[0] == ONE:
        return node
    kinds = {leaf.value[0].split()[0] for leaf in nodes(node.args[1:]) if leaf.op == "symbol"}
    return node.args[0] * (ONE / node.args[1]) if kinds <= {"setting", "norm"} else node


class TermLowering:
    """Rewrites terms, with the fields in these `units`. The arguments of the first `norms` are stored."""

    def __init__(
        self, terms: Terms, signature: StageSignature, units: Sequence[Expr], norms: int, increments: int = 0
    ) -> None:
        self.terms = terms
        self.signature = signature
        self.units = units
        self.increments = increments
        self.stored = {inner_of(norm): signature.own + k for k, norm in enumerate(signature.norms[:norms])}

    def _along(self, node: Expr, f: int) -> Expr:
        """Express dg(X, V), over the fields that share a Wiener process."""
        total = ZERO
        inner = inner_of(node) or ZERO
        for w in self.terms.noise.terms[0].partners(f):
            slope = at_value(derivative(self.terms.g[f], state(w)), self.signature, value_read_by(node))
            total = total + slope * self.of(inner, w) * (ONE if w == f else self.units[f] / self.units[w])
        return total * setting("sigma")

    def _leaf(self, node: Expr, f: int) -> Expr:
        kind = kind_of(node)
        if node in (DW, DW_OLD):
            return _increment(self.terms, f, 0, self.increments if node == DW else -1, setting("increment"))
        if not is_atom(node):
            return {H: setting("dt"), VARIANCE: self.terms.variance}.get(node, node)
        if kind == "norm":
            return symbol(f"norm {self.signature.norms.index(node)} u")
        if kind == "dg":
            return self._along(node, f)
        own = at_value(_atom(self.terms, kind, f, self.increments), self.signature, value_read_by(node))
        return own if kind in QUOTIENTS else own * self.units[f]

    def of(self, expression: Expr, f: int) -> Expr:
        lowered: dict[Expr, Expr] = {}
        for node in nodes([expression]):
            if node in self.stored:
                lowered[node] = symbol(f"kept {self.stored[node]} u", f)
            elif node.args:
                lowered[node] = _by_reciprocal(apply(node.op, *map(lowered.__getitem__, node.args)))
            else:
                lowered[node] = self._leaf(node, f)
        return lowered[expression]


def user_units(terms: Terms) -> list[Expr]:
    return [setting("unit", f) for f in range(len(terms.reaction))]


def lowered_term(terms: Terms, signature: StageSignature, expression: Expr, f: int, increments: int) -> Expr:
    """Express a term in the field's own unit. One that does not scale with that is taken in the user's."""
    if is_homogeneous(expression):
        return TermLowering(terms, signature, [ONE] * len(terms.reaction), 0, increments).of(expression, f)
    lowering = TermLowering(terms, signature, user_units(terms), len(signature.norms), increments)
    return lowering.of(expression, f) * (ONE / setting("unit", f))
