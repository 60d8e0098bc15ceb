"""Text to expression tree, against a whitelist. No user text is ever executed."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from spdesweep.symbolic import vocabulary
from spdesweep.symbolic.conditioning import well_conditioned
from spdesweep.symbolic.derivatives import FIRSTS, MOST_ORDER, SECONDS, differentiated, order_of
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    ONE,
    POSITIONS,
    REDUCTIONS,
    Expr,
    T,
    Y,
    apply,
    constant,
    symbols,
)
from spdesweep.symbolic.vocabulary import ExpressionError, raised

MAX_LENGTH = 4000
MAX_NESTING = 40

# A regex's \w leaves out combining marks, without which many scripts and names such as ρ̄ cannot be written.
MARKS = "".join(sign for sign in map(chr, range(0x300, 0xABF0)) if unicodedata.category(sign)[0] == "M")
NAME = rf"[^\W\d][\w{MARKS}]*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}|\*\*|\.[*/^]|[<>]=|\S")
# A raised digit is a power whose exponent is known to end there.
_RAISED = "\0"
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*", "≤": "<=", "≥": ">=", _RAISED: "?", "∆": "Δ"}
    | {"²": _RAISED + "2", "³": _RAISED + "3"}
)
_PREFIXES = re.compile(r"(?<![^\W\d])(?:np|numpy|math|jnp)\.(?=[^\W\d])")
_LAPLACE = "Δ"
_NABLA_SQUARED = re.compile(r"∇ *(?:²|\^ *2|\*\* *2)")
_HIGH_POWER = re.compile("(.*?)([⁴⁵⁶⁷⁸⁹])")
_SPELLINGS = {"**": "^", ".^": "^", ".*": "*", "./": "/"}
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}


Functions = Mapping[str, Callable[..., Expr]]


class ParsedExpression(NamedTuple):
    tree: Expr
    # With every product written out, and each function under its plain name.
    text: str
    # How the text is built, where it is a "name", "brackets", a "sum", a "product" or one of the DIFFERENCES.
    op: str = ""
    parts: tuple["ParsedExpression", ...] = ()
    # Of a sum or a product: the operator before each part.
    signs: str = ""


def _plain(text: str) -> str:
    return _NABLA_SQUARED.sub(f" {_LAPLACE} ", _PREFIXES.sub("", text)).translate(_TYPOGRAPHY)


def _tokens(text: str, names: Mapping[str, Expr]) -> Iterator[str]:
    for token in _TOKEN.findall(_plain(text)):
        if token not in names and token[0] == _LAPLACE and token[1:] not in ("x", "y", "t", "W"):
            yield from (_LAPLACE, *_tokens(token[1:], names))
        elif token not in names and (power := _HIGH_POWER.fullmatch(token)):
            yield from filter(None, (power[1], _RAISED, str("⁴⁵⁶⁷⁸⁹".index(power[2]) + 4)))
        else:
            yield _SPELLINGS.get(token, token)


def names_in(text: str) -> Iterator[str]:
    tokens = [*_TOKEN.findall(_plain(text)), *_tokens(text, {})]
    return (token for token in tokens if re.fullmatch(NAME, token))


def read(
    text: str,
    names: Mapping[str, Expr],
    allow_differences: bool = False,
    allow_reductions: bool = False,
    functions: Functions | None = None,
) -> ParsedExpression:
    """Parse text, in which `names` and `functions` win over those of the vocabulary.

    >>> read("2u(1 − u²) .* ln(e)", {"u": T}).text
    '2*u*(1 - u^2)*log(e)'
    """
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"{len(text)} characters exceed the limit of {MAX_LENGTH}. Shorten it.")
    parser = _Parser(list(_tokens(text, names)), names, allow_differences, allow_reductions, functions or {})
    try:
        result = parser.comparison()
        parser.expect("")
    except ExpressionError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        error.args = (f'in "{shown}": {error}',)
        raise
    return result._replace(tree=well_conditioned(result.tree))


def parse(text: str, names: Mapping[str, Expr], allow_differences: bool = False) -> Expr:
    """Return the expression tree of a text.

    >>> parse("-2^2 + max(lambda, 1/4)", {"lambda": constant(3)}).value
    -1.0
    """
    return read(text, names, allow_differences).tree


def _finite(node: Expr) -> Expr:
    if node.op == "constant" and not math.isfinite(node.value):
        raise ExpressionError("a constant part is not a finite real number. Check divisions, roots and logs.")
    return node


def _ambiguous(one: str, other: str) -> ExpressionError:
    return ExpressionError(f"this has two readings, {one} and {other}. Write the one that you mean.")


def _is_number(token: str) -> bool:
    return bool(re.match(r"\.?[0-9]", token))


class _Parser:
    def __init__(
        self,
        tokens: list[str],
        names: Mapping[str, Expr],
        allow_differences: bool,
        allow_reductions: bool,
        functions: Functions,
    ) -> None:
        self.rest = ["", *reversed(tokens)]
        self.names = names
        self.allow_differences = allow_differences
        self.functions = functions
        self.reductions = REDUCTIONS if allow_reductions else ()
        self.nesting = 0

    def accept(self, *tokens: str) -> str:
        return self.rest.pop() if self.rest[-1] in tokens else ""

    def expect(self, token: str) -> None:
        found = self.rest[-1]
        if found == token:
            self.accept(")")
        elif not found:
            raise ExpressionError('a bracket is left open. Add ")".')
        elif found == ",":
            raise ExpressionError(
                'unexpected ",". Write decimals with a point, thousands unseparated, and lists in [brackets].'
            )
        elif _is_number(found):
            raise ExpressionError(f'an operator is missing before "{found}". Add it, or remove the space.')
        else:
            raise ExpressionError(f'unexpected "{found}". The operators are + - * / ^ < <= > >=.')

    def comparison(self) -> ParsedExpression:
        """Parse a comparison. A chain such as 0 < x < 1 holds where all its links do."""
        left = self.sum()
        result = None
        text = left.text
        while token := self.accept("<", "<=", ">", ">="):
            right = self.sum()
            result = (result or ONE) * vocabulary.compared(token, left.tree, right.tree)
            left = right
            text = f"{text} {token} {right.text}"
        return ParsedExpression(result, text) if result else left

    def sum(self) -> ParsedExpression:
        result, text, *_ = first = self.product()
        parts = [first]
        signs = "+"
        while token := self.accept("+", "-"):
            operand = self.product()
            result = _finite(apply(_OPERATORS[token], result, operand.tree))
            text = f"{text} {token} {operand.text}"
            parts = [*parts, operand]
            signs = signs + token
        return ParsedExpression(result, text, "sum", tuple(parts), signs) if parts[1:] else first

    def factor_follows(self) -> bool:
        return self.rest[-1] == "(" or bool(re.fullmatch(NAME, self.rest[-1]))

    def product(self) -> ParsedExpression:
        result, text, *_ = first = self.signed_power()
        parts = [first]
        signs = "*"
        while token := self.accept("*", "/") or ("*" if self.factor_follows() else ""):
            operand = self.signed_power()
            if token == "/" and self.factor_follows():
                more = self.signed_power().text
                raise _ambiguous(f"({text}/{operand.text})*{more}", f"{text}/({operand.text}*{more})")
            if token == "/" and operand.tree == constant(0):
                raise ExpressionError("division by zero. Change the divisor.")
            result = _finite(apply(_OPERATORS[token], result, operand.tree))
            text = text + token + operand.text
            parts = [*parts, operand]
            signs = signs + token
        return ParsedExpression(result, text, "product", tuple(parts), signs) if parts[1:] else first

    def signed_power(self) -> ParsedExpression:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise ExpressionError(f"nested deeper than the limit of {MAX_NESTING}. Flatten it.")
        if sign := self.accept("+", "-"):
            found = self.signed_power()
            found = (
                ParsedExpression(-found.tree, "-" + found.text, "sum", (found,), "-")
                if sign == "-"
                else found
            )
        else:
            found = self.atom()
            _finite(found.tree)
            if token := self.accept("^", _RAISED):
                exponent = self.signed_power()
                text = found.text
                if token == "^" and self.factor_follows():
                    more = self.signed_power().text
                    raise _ambiguous(f"{text}^{exponent.text}*{more}", f"{text}^({exponent.text}*{more})")
                found = ParsedExpression(
                    _finite(raised(found.tree, exponent.tree)), f"{text}^{exponent.text}"
                )
        self.nesting -= 1
        return found

    def derivative(self, op: str, inner: ParsedExpression) -> ParsedExpression:
        if DIFFERENCES[op][1] == (1,) and Y not in self.names.values():
            raise ExpressionError("a derivative along y needs a rectangle, such as length: [1, 1].")
        inner = inner.parts[0] if inner.op == "brackets" else inner
        tree = self.checked(differentiated(op, inner.tree))
        return ParsedExpression(tree, vocabulary.derivative_text(op, inner.text), op, (inner,))

    def laplacian(self) -> ParsedExpression:
        """Parse what follows Δ, as in Δu, Δ(u^3) and Δ²u."""
        count = 1
        while self.rest[-1] == _LAPLACE or (self.rest[-1] in ("^", _RAISED) and self.rest[-2] == "2"):
            del self.rest[-1 if self.rest[-1] == _LAPLACE else -2 :]
            count += 1
        found = inner = self.atom()
        if self.rest[-1] in ("^", _RAISED):
            raise _ambiguous(f"laplace({inner.text})^n", f"laplace({inner.text}^n)")
        for _ in range(count):
            found = self.derivative("laplace", found)
        return found

    def brackets(self) -> ParsedExpression:
        """Parse what follows "(". A suffix such as _x takes its derivative."""
        inner = self.comparison()
        self.expect(")")
        found = ParsedExpression(inner.tree, f"({inner.text})", "brackets", (inner,))
        if re.fullmatch("_[xy]{1,4}", self.rest[-1]) and self.rest[-1] not in self.names:
            for axis in self.rest.pop()[1:]:
                if (op := FIRSTS["xy".index(axis)]) == found.op:
                    op = SECONDS["xy".index(axis)]
                    found = found.parts[0]
                found = self.derivative(op, found)
        return found

    def atom(self) -> ParsedExpression:
        if not self.rest[-1]:
            raise ExpressionError("it ends where a number or a name should follow.")
        token = self.rest.pop()
        if token == "(":
            return self.brackets()
        if token == _LAPLACE and token not in self.names:
            return self.laplacian()
        if token in vocabulary.OTHER_DERIVATIVES and token not in self.names and self.accept("("):
            return self.derivative(vocabulary.OTHER_DERIVATIVES[token], self.brackets())
        if (
            token in ("minimum", "maximum")
            and not self.reductions
            and token not in self.names
            and self.accept("(")
        ):
            return self.call(token[:3])
        if _is_number(token):
            if self.rest[-1] in ("e", "E") and self.rest[-2] != "^":
                raise ExpressionError(f'"{token}e" has two readings. Write {token}*e, or as in {token}e-3.')
            return ParsedExpression(constant(float(token)), token)
        if not re.fullmatch(NAME, token):
            raise ExpressionError(vocabulary.misplaced(token.replace(_RAISED, "^")))
        if token in self.functions and token not in self.names:
            if not self.accept("("):
                raise ExpressionError(f"{token} needs its argument in brackets.")
            return self.call(token)
        if token not in self.names and token.lower() in self.reductions and self.accept("("):
            return self.call(token.lower())
        # A parameter called Exp or LOG leaves those spellings to the parameter.
        if token not in self.names and vocabulary.is_function(token) and self.accept("("):
            return self.call(vocabulary.plain_name(token))
        value = vocabulary.value_of(token, self.names, self.rest[-1], self.reductions)
        if self.rest[-1] == "(":
            self.refuse_call(token, value)
        return ParsedExpression(self.checked(value), token, "name")

    def refuse_call(self, name: str, value: Expr) -> None:
        """Refuse u(x), u(t − 1) and D(u), which may be meant as functions. u(1 − u) is a product."""
        depth = 0
        inside = []
        for token in reversed(self.rest):
            depth += (token == "(") - (token == ")")
            if depth == 0:
                break
            inside.append(token)
        leaves = [self.names[token] for token in inside[1:] if token in self.names]
        is_place = (
            bool(symbols([value], "u")) and bool({*POSITIONS, T} & set(leaves)) and not symbols(leaves, "u")
        )
        if len(inside) == 2 or is_place:
            text = "".join(inside).replace(_RAISED, "^") + ")"
            fix = f"Write {name}*{text} for the product, or {name} alone for its value here and now."
            raise ExpressionError(f'"{name}{text}" has two readings, a product and a function. {fix}')

    def checked(self, value: Expr) -> Expr:
        if order := order_of(value):
            if not self.allow_differences:
                raise ExpressionError(
                    "derivatives are allowed in a drift, a reaction, g and observables only."
                )
            if order > MOST_ORDER:
                raise ExpressionError(
                    f"a derivative of order {order} is past the limit of {MOST_ORDER}. Add a field."
                )
        return value

    def call(self, name: str) -> ParsedExpression:
        args = [self.comparison()]
        while name in (*vocabulary.OF_SEVERAL, *REDUCTIONS, *self.functions) and self.accept(","):
            args.append(self.comparison())
        self.expect(")")
        if self.reductions and name in ("min", "max") and len(args) == 1:
            raise ExpressionError(
                f"{name} compares two values. Over the domain, write {name}imum({args[0].text})."
            )
        trees = [arg.tree for arg in args]
        value = self.functions[name](*trees) if name in self.functions else vocabulary.called(name, trees)
        text = f"{name}({', '.join(arg.text for arg in args)})"
        if name in ("laplace", "diff"):
            return ParsedExpression(
                self.checked(value), text, "diff y" if Y in trees[1:] else name, (args[0],)
            )
        return ParsedExpression(self.checked(value), text)
