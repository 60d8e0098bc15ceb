"""A scheme's stages as expressions, for the state U and for the scaled gap z = (U − Y)/s.

A small gap is stepped by an equation of its own, so it has no round-off floor and Newton's tolerance is
relative to it. While the pair is apart, z holds Y instead, which then inherits none of U's round-off.

"""

from dataclasses import dataclass
from functools import lru_cache

from spdesweep.model.terms import JacobianRow, Terms
from spdesweep.schemes.method import NOISES, Term, atom, value_read_by
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.solver.step.terms import at_value, banded, diffusion, lowered_term, noise, setting
from spdesweep.space.shifts import column
from spdesweep.symbolic.calculus import difference, shifted_by_gaps, tangent, without_linear_part
from spdesweep.symbolic.expressions import (
    ONE,
    ZERO,
    Expr,
    nodes,
    state,
    substitute,
    symbol,
    symbols,
)

SCALE = symbol("lane", "scale")
# What z holds. A run of single paths leaves it at zero.
HOLDS_GAP = "gap"
HOLDS_PARTNER = "partner"
HOLDS_NOTHING = "nothing"
UNKNOWNS = ("u", "z")

IMPLICIT_WEIGHT = setting("implicit_weight")


def _gaps(expression: Expr) -> dict[Expr, Expr]:
    leaves = [node for node in nodes([expression]) if node.op == "symbol"]
    return {u: symbol(u.value[0][:-1] + "z", *u.value[1:]) for u in leaves if u.value[0].split()[-1] == "u"}


def _at_partner(expression: Expr) -> Expr:
    """Return the expression at Y = U − s·z."""
    return shifted_by_gaps(expression, _gaps(expression), SCALE)


def _in_z(expression: Expr) -> Expr:
    return substitute(expression, _gaps(expression))


def _gap_of(expression: Expr) -> Expr:
    return difference(expression, _gaps(expression), SCALE)


def _set_of_increments(term: Term, through: str) -> int | None:
    """Return the set of increments with which a term enters this function of hA, if it does."""
    if term.through != "convolution":
        return 0 if term.through == through else None
    return 0 if through == "phi" else int(through.split()[1]) if through.startswith("convolution") else None


def right_side(
    terms: Terms, signature: StageSignature, through: str = "", reactions: list[Expr] | None = None
) -> list[Expr]:
    """Express U's right side, by field. `reactions` stand in for R at the latest value."""
    latest = signature.own - 1
    expressions = []
    # The columns "explicit" hold the latest value's own weight and its diffusion together.
    merged = Term(atom("value", latest)), Term(atom("operator", latest), 1)
    is_merged = merged[1] in signature.terms and not terms.model.space.has_maps
    for f in range(len(terms.reaction)):
        total = banded("explicit", terms, f) if is_merged and not through else ZERO
        for index, term in enumerate(signature.terms):
            if (increments := _set_of_increments(term, through)) is None or (term in merged and is_merged):
                continue
            weight = ONE if term in signature.units else setting("weight", index)
            if reactions and term == Term(atom("reaction", latest), 1):
                total = total + weight * at_value(reactions[f], signature, latest)
            elif term.kind in NOISES:
                own = noise(terms, f, weight, increments if term.kind == "noise" else -1)
                total = total + at_value(own, signature, value_read_by(term.expression))
            else:
                total = total + weight * lowered_term(terms, signature, term.expression, f, increments)
        expressions.append(total)
    return expressions


def chord_right_side(terms: Terms, signature: StageSignature) -> list[Expr]:
    """Express the right side plus βh·remainder. The stored remainder serves the explicit reaction too."""
    linear = [sum((slope * state(*key) for key, slope in row.items()), ZERO) for row in terms.frozen_jacobian]
    weight = IMPLICIT_WEIGHT
    explicit = Term(atom("reaction", signature.own - 1), 1)
    if explicit in signature.terms:
        weight = weight + setting("weight", signature.terms.index(explicit))
    expressions = right_side(terms, signature, reactions=linear)
    return [expression + weight * symbol("remainder u", f) for f, expression in enumerate(expressions)]


def unknowns_for(second_holds: str) -> tuple[str, ...]:
    return UNKNOWNS[:1] if second_holds == HOLDS_NOTHING else UNKNOWNS


def for_both(expressions: list[Expr], second_holds: str, prefix: str = "") -> dict[str, list[Expr]]:
    """Express a right side for U and for z, by the array that each goes to."""
    if second_holds == HOLDS_NOTHING:
        return {prefix + "u": expressions}
    return {
        prefix + "u": expressions,
        prefix + "z": list(map(_gap_of if second_holds == HOLDS_GAP else _in_z, expressions)),
    }


@dataclass(frozen=True, eq=False)
class ImplicitStage:
    """The left side of an implicit stage, for the unknown of kind "u" or "z"; one expression a field."""

    unknown: str
    is_gap: bool
    implicit: list[Expr]
    # That of the stencils, without any filters.
    jacobian: list[JacobianRow]
    # The reaction's part of the left side, with its sign turned.
    reaction: list[Expr]
    # With filters: the whole Jacobian times the array "direction".
    tangent: list[Expr]


@lru_cache(maxsize=256)
def implicit_equation(terms: Terms, is_gap: bool) -> ImplicitStage:
    has_maps = terms.model.space.has_maps
    reactions = [IMPLICIT_WEIGHT * r for r in terms.reaction]
    expressions, jacobian = [], []
    for f, read in enumerate(terms.operator_entries):
        row = {key: -IMPLICIT_WEIGHT * slope for key, slope in terms.reaction_jacobian[f].items()}
        for entry in read:
            row[entry] = row.get(entry, ZERO) + column("implicit", f, *entry)
        whole = state(f) - setting("operator_weight") * diffusion(terms, f)
        expressions.append((whole if has_maps else banded("implicit", terms, f)) - reactions[f])
        jacobian.append({key: _at_partner(slope) for key, slope in row.items()} if is_gap else row)
    directions = {u: symbol("direction", *u.value[1:]) for u in symbols(expressions, "u")}
    slopes = [tangent(expression, directions) for expression in expressions if has_maps]
    if is_gap:
        expressions, reactions = (list(map(_gap_of, part)) for part in (expressions, reactions))
        slopes = list(map(_at_partner, slopes))
    return ImplicitStage("z" if is_gap else "u", is_gap, expressions, jacobian, reactions, slopes)


@lru_cache(maxsize=256)
def remainders(terms: Terms) -> list[Expr]:
    """Return R(x) − R′(ū)·x."""
    return [without_linear_part(reaction, terms.frozen_state) for reaction in terms.reaction]
