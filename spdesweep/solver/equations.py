"""One step of the general scheme as expressions, for the state U and for the scaled gap z = (U − Y)/s.

The gap is stepped by an equation of its own, so it has no round-off floor and Newton's tolerance is
relative to it.
"""

from dataclasses import dataclass

from spdesweep.problem.calculus import difference
from spdesweep.problem.expressions import ZERO, Expr, rewrite, symbol, symbols
from spdesweep.problem.model import state
from spdesweep.problem.semidiscrete import Row, Terms, column

SCALE = symbol("lane", "scale")
EXPLICIT_WEIGHT = symbol("setting", "explicit_weight")
IMPLICIT_WEIGHT = symbol("setting", "implicit_weight")
AMPLITUDE = symbol("setting", "amplitude")


@dataclass(frozen=True)
class Equation:
    """implicit(x) = explicit, for the unknown x of kind "u" or "z"; one expression a field."""

    unknown: str
    explicit: list[Expr]
    implicit: list[Expr]
    jacobian: list[Row]
    reaction: list[Expr]


def at_partner(expression: Expr) -> Expr:
    """The expression at Y = U − s·z."""

    def move(node: Expr) -> Expr:
        is_state = node.op == "symbol" and node.value[0] == "u"
        return node - SCALE * symbol("z", *node.value[1:]) if is_state else node

    return rewrite(expression, move)


def _gap_of(expression: Expr) -> Expr:
    return difference(expression, {u: symbol("z", *u.value[1:]) for u in symbols([expression], "u")}, SCALE)


def equations(terms: Terms) -> tuple[Equation, Equation]:
    explicit, implicit, jacobian = [], [], []
    for f, (reaction, reach) in enumerate(zip(terms.reaction, terms.operator_reach, strict=True)):
        right = column("forcing", f) + EXPLICIT_WEIGHT * reaction
        left = -IMPLICIT_WEIGHT * reaction
        row = {key: -IMPLICIT_WEIGHT * slope for key, slope in terms.reaction_jacobian[f].items()}
        for shift in range(-reach, reach + 1):
            right = right + column("explicit", f, shift) * state(f, shift)
            left = left + column("implicit", f, shift) * state(f, shift)
            row[f, shift] = row.get((f, shift), ZERO) + column("implicit", f, shift)
        explicit.append(right + terms.g[f] * (AMPLITUDE * symbol("normal", f)))
        implicit.append(left)
        jacobian.append(row)
    gap_jacobian = [{key: at_partner(slope) for key, slope in row.items()} for row in jacobian]
    gap_explicit, gap_implicit, gap_reaction = (
        [_gap_of(e) for e in part] for part in (explicit, implicit, terms.reaction)
    )
    return (
        Equation("u", explicit, implicit, jacobian, terms.reaction),
        Equation("z", gap_explicit, gap_implicit, gap_jacobian, gap_reaction),
    )
