"""Text to expression tree, against a whitelist. No user text is ever executed."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import reduce

from spdesweep.errors import suggest
from spdesweep.problem.expressions import Expr, apply, constant, nodes, power

MAX_LENGTH = 4000
MAX_NESTING = 40
MAX_EXPONENT = 100

FUNCTIONS = ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "min", "max", "laplace")
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{NAME}|\*\*|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "·": "*", "×": "*", "²": "^2", "³": "^3"})
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div"}


class ExpressionError(ValueError):
    """Text that is no expression; the message says how to mend it."""


def _tokens(text: str) -> list[str]:
    if len(text) > MAX_LENGTH:
        raise ExpressionError(f"{len(text)} characters exceed the limit of {MAX_LENGTH}. Shorten it.")
    return ["^" if token == "**" else token for token in _TOKEN.findall(text.translate(_TYPOGRAPHY))]


def names_in(text: str) -> Iterator[str]:
    return (token for token in _TOKEN.findall(text.translate(_TYPOGRAPHY)) if re.fullmatch(NAME, token))


def parse(text: str, names: Mapping[str, Expr], allow_laplace: bool = False) -> Expr:
    """The tree of `text`, in which `names`, pi and FUNCTIONS are known.

    >>> parse("-2^2 + max(lambda, 1/4)", {"lambda": constant(3)}).value
    -1.0
    """
    parser = _Parser(_tokens(text), names, allow_laplace)
    try:
        result = parser.sum()
        parser.expect("")
    except ExpressionError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ExpressionError(f'in "{shown}": {error}') from None
    return result


def _finite(node: Expr) -> Expr:
    if node.op == "constant" and not math.isfinite(node.value):
        raise ExpressionError("a constant part is not a finite real number. Check divisions, roots and logs.")
    return node


class _Parser:
    def __init__(self, tokens: list[str], names: Mapping[str, Expr], allow_laplace: bool) -> None:
        self.rest = ["", *reversed(tokens)]
        self.names, self.allow_laplace = names, allow_laplace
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
            raise ExpressionError('unexpected ",". Write decimals with a point, and lists in [brackets].')
        elif found == "(" or found[0].isalnum():
            raise ExpressionError(f'an operator is missing before "{found}". Write products with "*".')
        else:
            raise ExpressionError(f'unexpected "{found}". The operators are + - * / ^.')

    def sum(self) -> Expr:
        result = self.product()
        while token := self.accept("+", "-"):
            result = _finite(apply(_OPERATORS[token], result, self.product()))
        return result

    def product(self) -> Expr:
        result = self.signed_power()
        while token := self.accept("*", "/"):
            operand = self.signed_power()
            if token == "/" and operand == constant(0):
                raise ExpressionError("division by zero. Change the divisor.")
            result = _finite(apply(_OPERATORS[token], result, operand))
        return result

    def signed_power(self) -> Expr:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise ExpressionError(f"nested deeper than the limit of {MAX_NESTING}. Flatten it.")
        if sign := self.accept("+", "-"):
            result = -self.signed_power() if sign == "-" else self.signed_power()
        else:
            result = _finite(self.atom())
            if self.accept("^"):
                exponent = self.signed_power()
                if exponent.op == "constant" and abs(exponent.value) > MAX_EXPONENT:
                    raise ExpressionError(f"exponent {exponent.value:g} is past the limit of {MAX_EXPONENT}.")
                if result.op == "constant" and exponent.op != "constant" and result.value <= 0:
                    raise ExpressionError("a varying exponent needs a positive base.")
                result = _finite(power(result, exponent))
        self.nesting -= 1
        return result

    def atom(self) -> Expr:
        if not self.rest[-1]:
            raise ExpressionError("it ends where a number or a name should follow.")
        token = self.rest.pop()
        if token == "(":
            result = self.sum()
            self.expect(")")
            return result
        if re.match(r"\.?[0-9]", token):
            return constant(float(token))
        if not re.fullmatch(NAME, token):
            raise ExpressionError(f'unexpected "{token}". A number, a name or "(" belongs here.')
        if token in self.names:
            return self.names[token]
        if self.accept("("):
            return self.call(token.lower())
        if token.lower() in ("pi", "π"):
            return constant(math.pi)
        raise ExpressionError(f'unknown name "{token}". {suggest(token, [*self.names, "pi"])}')

    def call(self, name: str) -> Expr:
        if name not in FUNCTIONS:
            hint = 'Write "log".' if name == "ln" else suggest(name, FUNCTIONS)
            raise ExpressionError(f'unknown function "{name}". {hint}')
        args = [self.sum()]
        while name in ("min", "max") and self.accept(","):
            args.append(self.sum())
        self.expect(")")
        if name in ("min", "max"):
            if len(args) < 2:
                raise ExpressionError(f"{name} needs two arguments or more, as in {name}(u, 0).")
            return reduce(lambda a, b: apply(name, a, b), args)
        if name == "laplace":
            if not self.allow_laplace:
                raise ExpressionError("laplace(...) is allowed in a reaction only.")
            if any(node.op == "laplace" for node in nodes(args)):
                raise ExpressionError("laplace(...) cannot be nested. Use the field's hyperdiffusion.")
        return apply(name, *args)
