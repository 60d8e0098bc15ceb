"""One step of the general scheme as expressions, for the state U and for the scaled gap z = (U − Y)/s.

A small gap is stepped by an equation of its own, so it has no round-off floor and Newton's tolerance is
relative to it. While the pair is apart, z holds Y instead, which then inherits none of U's round-off.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from spdesweep.problem.calculus import difference, shifted_by_gaps, without_linear_part
from spdesweep.problem.expressions import ZERO, Expr, substitute, symbol, symbols
from spdesweep.problem.model import state
from spdesweep.problem.semidiscrete import Row, Terms, column

SCALE = symbol("lane", "scale")
EXPLICIT_WEIGHT = symbol("setting", "explicit_weight")
IMPLICIT_WEIGHT = symbol("setting", "implicit_weight")
AMPLITUDE = symbol("setting", "amplitude")


@dataclass(frozen=True, eq=False)
class Equation:
    """implicit(x) = explicit, for the unknown x of kind "u" or "z"; one expression a field."""

    unknown: str
    is_gap: bool
    explicit: list[Expr]
    implicit: list[Expr]
    jacobian: list[Row]
    remainder: list[Expr]  # R(x) − R′(ū)·x
    chord_side: list[Expr]  # explicit + βh·remainder, from the stored remainder


class Equations(NamedTuple):
    state: Equation
    gap: Equation
    partner: Equation


def _gaps(expression: Expr) -> dict[Expr, Expr]:
    return {u: symbol("z", *u.value[1:]) for u in symbols([expression], "u")}


def _at_partner(expression: Expr) -> Expr:
    """The expression at Y = U − s·z."""
    return shifted_by_gaps(expression, _gaps(expression), SCALE)


def _in_z(expression: Expr) -> Expr:
    return substitute(expression, _gaps(expression))


def _gap_of(expression: Expr) -> Expr:
    return difference(expression, _gaps(expression), SCALE)


def equations(terms: Terms) -> Equations:
    explicit, implicit, jacobian, without_remainder = [], [], [], []
    for f, (reaction, reach) in enumerate(zip(terms.reaction, terms.operator_reach, strict=True)):
        right, left = column("forcing", f), -IMPLICIT_WEIGHT * reaction
        row = {key: -IMPLICIT_WEIGHT * slope for key, slope in terms.reaction_jacobian[f].items()}
        for shift in range(-reach, reach + 1):
            right = right + column("explicit", f, shift) * state(f, shift)
            left = left + column("implicit", f, shift) * state(f, shift)
            row[f, shift] = row.get((f, shift), ZERO) + column("implicit", f, shift)
        right = right + terms.g[f] * (AMPLITUDE * symbol("normal", f))
        linear_part = sum((slope * state(*key) for key, slope in terms.reference_jacobian[f].items()), ZERO)
        explicit.append(right + EXPLICIT_WEIGHT * reaction)
        without_remainder.append(right + EXPLICIT_WEIGHT * linear_part)
        implicit.append(left)
        jacobian.append(row)
    remainder = [without_linear_part(reaction, terms.reference) for reaction in terms.reaction]

    def equation(unknown: str, convert: Callable[[Expr], Expr], place: Callable[[Expr], Expr]) -> Equation:
        chord_side = [
            convert(side) + (EXPLICIT_WEIGHT + IMPLICIT_WEIGHT) * symbol(f"remainder {unknown}", f)
            for f, side in enumerate(without_remainder)
        ]
        right, left, rest = ([convert(e) for e in part] for part in (explicit, implicit, remainder))
        rows = [{key: place(slope) for key, slope in row.items()} for row in jacobian]
        return Equation(unknown, convert is _gap_of, right, left, rows, rest, chord_side)

    return Equations(
        state=equation("u", lambda e: e, lambda e: e),
        gap=equation("z", _gap_of, _at_partner),
        partner=equation("z", _in_z, _in_z),
    )
