"""A scheme's stages as expressions, for the state U and for the scaled gap z = (U − Y)/s.

A small gap is stepped by an equation of its own, so it has no round-off floor and Newton's tolerance is
relative to it. While the pair is apart, z holds Y instead, which then inherits none of U's round-off.

A stage finds the latest value in the block, and leaves its own there. Earlier ones are in arrays "kept k".
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from spdesweep.model.terms import JacobianRow, Terms
from spdesweep.schemes.stages import Method, Term
from spdesweep.space.discretisation import OPERATOR
from spdesweep.space.shifts import column
from spdesweep.symbolic.calculus import difference, shifted_by_gaps, tangent, without_linear_part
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

SCALE = symbol("lane", "scale")
# What z holds.
HOLDS_GAP, HOLDS_PARTNER = "gap", "partner"


def setting(name: str, *index: int) -> Expr:
    return symbol("setting", " ".join([name, *map(str, index)]))


IMPLICIT_WEIGHT, AMPLITUDE = setting("implicit_weight"), setting("amplitude")


class StageSignature(NamedTuple):
    """A stage without its numbers. Stages of one signature share their machine code."""

    own: int
    terms: tuple[Term, ...]
    # The values whose weight is 1.
    units: tuple[Term, ...]
    solves: bool
    phi_functions: tuple[str, ...]
    # Whether a later stage reads the value that this one overwrites.
    keeps: bool

    @property
    def tamed(self) -> list[int]:
        return sorted({term.of for term in self.terms if term.kind == "tamed"})

    def array(self, of: int, unknown: str = "u") -> str:
        return unknown if of == self.own - 1 else f"kept {of} {unknown}"


@lru_cache(maxsize=4096)
def signatures_of(method: Method) -> list[StageSignature]:
    signatures = []
    for own, stage in enumerate(method.stages, 1):
        pairs = zip(stage.terms, stage.weights, strict=True)
        units = tuple(term for term, weight in pairs if term.kind == "value" and weight == 1)
        keeps = any(term.of == own - 1 for later in method.stages[own:] for term in later.terms)
        signatures.append(
            StageSignature(own, stage.terms, units, bool(stage.operator), tuple(stage.phi_functions), keeps)
        )
    return signatures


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


def at_value(expression: Expr, signature: StageSignature, of: int) -> Expr:
    """Take the expression at the value `of` and at its time."""
    moved = {u: symbol(signature.array(of), *u.value[1:]) for u in symbols([expression], "u")}
    return substitute(expression, moved | {T: (setting("step") + setting("time", of)) * setting("dt")})


def _banded(name: str, terms: Terms, f: int) -> Expr:
    return sum((column(name, f, shift) * state(f, shift) for shift in terms.operator_shifts[f]), ZERO)


def _diffusion(terms: Terms, f: int) -> Expr:
    """Express one field of −Au."""
    if not terms.model.space.has_filters:
        return _banded("operator", terms, f)
    return apply(f"{MAP}{OPERATOR} {f}", *map(state, range(len(terms.reaction))))


def _plain_term(terms: Terms, term: Term, f: int) -> Expr:
    """Express a term in u and t. The stage's weight has the factor h where the term needs it."""
    if term.kind == "noise":
        return sum(
            (
                coefficients[f] * symbol("normal", (f, channel))
                for channel, coefficients in enumerate(terms.noise_coefficients)
            ),
            ZERO,
        )
    if term.kind == "milstein":
        increment = AMPLITUDE * symbol("normal", (f, 0))
        return terms.milstein_terms[f] * (increment * increment - setting("noise_squared") * terms.variance)
    if term.kind == "operator":
        return _diffusion(terms, f)
    if term.kind == "tamed":
        return symbol(f"tamed {term.of} u", f)
    return {"value": state(f), "boundary": terms.forcing[f], "reaction": terms.reaction[f]}[term.kind]


def right_side(
    terms: Terms, signature: StageSignature, through: str = "", reactions: list[Expr] | None = None
) -> list[Expr]:
    """Express U's right side, by field. `reactions` stand in for R at the latest value."""
    latest, expressions = signature.own - 1, []
    # The columns "explicit" hold the latest value's own weight and its diffusion together.
    merged = Term("value", latest), Term("operator", latest)
    is_merged = merged[1] in signature.terms and not terms.model.space.has_filters
    for f in range(len(terms.reaction)):
        total = _banded("explicit", terms, f) if is_merged and not through else ZERO
        for index, term in enumerate(signature.terms):
            if term.through != through or (term in merged and is_merged):
                continue
            weight, part = (
                ONE if term in signature.units else setting("weight", index),
                _plain_term(terms, term, f),
            )
            if reactions and term == Term("reaction", latest):
                part = reactions[f]
            elif term.kind == "noise":
                # Scaling the normal, not the product, serves the state and the gap at once.
                part, weight = substitute(part, {n: n * weight for n in symbols([part], "normal")}), ONE
            total = total + weight * at_value(part, signature, term.of)
        expressions.append(total)
    return expressions


def chord_right_side(terms: Terms, signature: StageSignature) -> list[Expr]:
    """Express the right side plus βh·remainder. The stored remainder serves the explicit reaction too."""
    linear = [sum((slope * state(*key) for key, slope in row.items()), ZERO) for row in terms.frozen_jacobian]
    weight, explicit = IMPLICIT_WEIGHT, Term("reaction", signature.own - 1)
    if explicit in signature.terms:
        weight = weight + setting("weight", signature.terms.index(explicit))
    expressions = right_side(terms, signature, reactions=linear)
    return [expression + weight * symbol("remainder u", f) for f, expression in enumerate(expressions)]


def for_both(expressions: list[Expr], second_holds: str, prefix: str = "") -> dict[str, list[Expr]]:
    """Express a right side for U and for z, by the array that each goes to."""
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
    has_filters, reactions = terms.model.space.has_filters, [IMPLICIT_WEIGHT * r for r in terms.reaction]
    expressions, jacobian = [], []
    for f, shifts in enumerate(terms.operator_shifts):
        row = {key: -IMPLICIT_WEIGHT * slope for key, slope in terms.reaction_jacobian[f].items()}
        for shift in shifts:
            row[f, shift] = row.get((f, shift), ZERO) + column("implicit", f, shift)
        whole = state(f) - setting("operator_weight") * _diffusion(terms, f)
        expressions.append((whole if has_filters else _banded("implicit", terms, f)) - reactions[f])
        jacobian.append({key: _at_partner(slope) for key, slope in row.items()} if is_gap else row)
    directions = {u: symbol("direction", *u.value[1:]) for u in symbols(expressions, "u")}
    slopes = [tangent(expression, directions) for expression in expressions if has_filters]
    if is_gap:
        expressions, reactions = (list(map(_gap_of, part)) for part in (expressions, reactions))
        slopes = list(map(_at_partner, slopes))
    return ImplicitStage("z" if is_gap else "u", is_gap, expressions, jacobian, reactions, slopes)


@lru_cache(maxsize=256)
def remainders(terms: Terms) -> list[Expr]:
    """Return R(x) − R′(ū)·x."""
    return [without_linear_part(reaction, terms.frozen_state) for reaction in terms.reaction]
