"""An expression with its text and its build, and vectors as lists of these.

Vectors and definitions are written out here, so nothing after the parser knows of them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spdesweep.symbolic.expressions import ZERO, Expr, apply
from spdesweep.symbolic.vocabulary import ExpressionError

MAX_WRITTEN_OUT = 40_000
VECTOR = "vector"
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}


class ParsedExpression(NamedTuple):
    tree: Expr
    # With every product written out, and each function under its plain name.
    text: str
    # How the text is built, where it is a "name", "brackets", a "sum", a "product", a "nonlocal" term,
    # one of the DIFFERENCES or a VECTOR.
    op: str = ""
    parts: tuple["ParsedExpression", ...] = ()
    # Of a sum or a product: the operator before each part.
    signs: str = ""


def finite(node: Expr) -> Expr:
    if node.op == "constant" and not math.isfinite(node.value):
        raise ExpressionError("a constant part is not a finite real number. Check divisions, roots and logs.")
    return node


def bounded(text: str) -> str:
    if len(text) > MAX_WRITTEN_OUT:
        raise ExpressionError(f"written out, it has over {MAX_WRITTEN_OUT:,} characters. Shorten it.")
    return text


def vector(components: Sequence[ParsedExpression]) -> ParsedExpression:
    text = bounded(f"vector({', '.join(scalar(own).text for own in components)})")
    return ParsedExpression(ZERO, text, VECTOR, tuple(components))


def scalar(found: ParsedExpression) -> ParsedExpression:
    if found.op == VECTOR:
        raise ExpressionError(f"{found.text[:60]} is a vector where a number belongs. Take div or dot of it.")
    return found


def components(found: ParsedExpression, function: str) -> tuple[ParsedExpression, ...]:
    if found.op != VECTOR:
        raise ExpressionError(
            f"{function} takes a vector, which {found.text[:60]} is not. Use grad or vector."
        )
    return found.parts


def each(build: Callable[[ParsedExpression], ParsedExpression], found: ParsedExpression) -> ParsedExpression:
    """Apply to a number, or to each component of a vector."""
    return vector(list(map(build, found.parts))) if found.op == VECTOR else build(found)


def bracketed(inner: ParsedExpression) -> ParsedExpression:
    return each(lambda own: ParsedExpression(own.tree, bounded(f"({own.text})"), "brackets", (own,)), inner)


def as_factor(found: ParsedExpression) -> ParsedExpression:
    """Add the brackets that an expression needs to stand anywhere."""
    return each(lambda own: own if own.op not in ("", "sum", "product") else bracketed(own), found)


def negated(found: ParsedExpression) -> ParsedExpression:
    if found.op == VECTOR:
        return each(negated, as_factor(found))
    return ParsedExpression(-found.tree, "-" + found.text, "sum", (found,), "-")


def _joined(op: str, parts: Sequence[ParsedExpression], signs: str) -> ParsedExpression:
    tree, text, *_ = parts[0]
    for sign, part in zip(signs[1:], parts[1:], strict=True):
        if sign == "/" and part.tree == ZERO:
            raise ExpressionError("division by zero. Change the divisor.")
        tree = finite(apply(_OPERATORS[sign], tree, part.tree))
        text = bounded(f"{text} {sign} {part.text}" if op == "sum" else text + sign + part.text)
    return ParsedExpression(tree, text, op, tuple(parts), signs) if parts[1:] else parts[0]


def summed(parts: Sequence[ParsedExpression], signs: str) -> ParsedExpression:
    if len(parts) == 1 or all(part.op != VECTOR for part in parts):
        return _joined("sum", parts, signs)
    rows = (components(as_factor(part), "a sum with a vector") for part in parts)
    return vector([_joined("sum", own, signs) for own in zip(*rows, strict=True)])


def multiplied(parts: Sequence[ParsedExpression], signs: str) -> ParsedExpression:
    vectors = [k for k, part in enumerate(parts) if part.op == VECTOR]
    if len(parts) == 1 or not vectors:
        return _joined("product", parts, signs)
    if vectors[1:] or signs[k := vectors[0]] == "/":
        raise ExpressionError("a vector is a divisor, or a factor of another. For a product write dot(v, w).")
    return each(
        lambda own: _joined("product", [*parts[:k], own, *parts[k + 1 :]], signs), as_factor(parts[k])
    )


def total(parts: Sequence[ParsedExpression]) -> ParsedExpression:
    return as_factor(summed(parts, "+" * len(parts)))


def dot(first: ParsedExpression, second: ParsedExpression) -> ParsedExpression:
    rows = (components(as_factor(own), "dot") for own in (first, second))
    return total([multiplied(pair, "**") for pair in zip(*rows, strict=True)])
