"""Text to expression tree, against a whitelist. No user text is ever executed."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

from spdesweep.symbolic import phrases, vocabulary
from spdesweep.symbolic.conditioning import well_conditioned
from spdesweep.symbolic.derivatives import FIRSTS, MOST_ORDER, SECONDS, differentiated, order_of
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    DISTANCE,
    ONE,
    POSITIONS,
    REDUCTIONS,
    Expr,
    T,
    Y,
    constant,
    symbols,
)
from spdesweep.symbolic.phrases import ParsedExpression
from spdesweep.symbolic.tokens import LAPLACE, NAME, RAISED, names_in, tokens_in
from spdesweep.symbolic.vocabulary import ExpressionError, raised

MAX_LENGTH = 4000
MAX_NESTING = 40

Functions = Mapping[str, Callable[..., Expr]]


class Context(NamedTuple):
    """What a text may use besides its names."""

    allows_differences: bool = False
    allows_reductions: bool = False
    # These win over the functions of the vocabulary.
    functions: Functions = MappingProxyType({})
    # Texts by name, and the names that they read in place of the text's own.
    definitions: Mapping[str, str] = {}
    pinned: Mapping[str, Expr] = {}
    axes: int = 1


def read(
    text: str, names: Mapping[str, Expr], context: Context | None = None, longest: int = MAX_LENGTH
) -> ParsedExpression:
    """Parse text, in which `names` win over those of the vocabulary.

    >>> read("2u(1 − u²) .* ln(e)", {"u": T}).text
    '2*u*(1 - u^2)*log(e)'
    """
    found = read_any(text, names, context or Context(), longest, is_scalar=True)
    return found._replace(tree=well_conditioned(found.tree))


def read_any(
    text: str, names: Mapping[str, Expr], context: Context, longest: int = MAX_LENGTH, is_scalar: bool = False
) -> ParsedExpression:
    """Parse a text that may stand for a vector."""
    if len(text) > longest:
        raise ExpressionError(f"{len(text)} characters exceed the limit of {longest}. Shorten it.")
    try:
        found = _Parser(text, names, context, {}).whole()
        return phrases.scalar(found) if is_scalar else found
    except ExpressionError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        error.args = (f'in "{shown}": {error}',)
        raise


def parse(text: str, names: Mapping[str, Expr], allow_differences: bool = False) -> Expr:
    """Return the expression tree of a text.

    >>> parse("-2^2 + max(lambda, 1/4)", {"lambda": constant(3)}).value
    -1.0
    """
    return read(text, names, Context(allow_differences)).tree


def _ambiguous(one: str, other: str) -> ExpressionError:
    return ExpressionError(f"this has two readings, {one} and {other}. Write the one that you mean.")


def _is_number(token: str) -> bool:
    return bool(re.match(r"\.?[0-9]", token))


class _Parser:
    def __init__(
        self, text: str, names: Mapping[str, Expr], context: Context, known: dict[str, ParsedExpression]
    ) -> None:
        """`known` gathers the definitions that have been read with these names."""
        self.names = names
        self.context = context
        self.known = known
        self.own = {*names, *context.definitions}
        self.rest = ["", *reversed(list(tokens_in(text, self.own)))]
        self.functions = context.functions
        self.reductions = REDUCTIONS if context.allows_reductions else ()
        self.nesting = 0

    def whole(self) -> ParsedExpression:
        found = self.comparison()
        self.expect("")
        return found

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
            raise ExpressionError(f'unexpected "{found}". The operators are + - * / ^ < <= > >= == !=.')

    def comparison(self) -> ParsedExpression:
        """Parse a comparison. A chain such as 0 < x < 1 holds where all its links do."""
        left = self.sum()
        result = None
        text = left.text
        while token := self.accept("<", "<=", ">", ">=", "==", "!="):
            right = phrases.scalar(self.sum())
            result = (result or ONE) * vocabulary.compared(token, phrases.scalar(left).tree, right.tree)
            left = right
            text = phrases.bounded(f"{text} {token} {right.text}")
        return ParsedExpression(result, text) if result else left

    def sum(self) -> ParsedExpression:
        parts = [self.product()]
        signs = "+"
        while token := self.accept("+", "-"):
            parts.append(self.product())
            signs += token
        return phrases.summed(parts, signs)

    def factor_follows(self) -> bool:
        return self.rest[-1] == "(" or bool(re.fullmatch(NAME, self.rest[-1]))

    def product(self) -> ParsedExpression:
        parts = [self.signed_power()]
        signs = "*"
        while token := self.accept("*", "/") or ("*" if self.factor_follows() else ""):
            operand = self.signed_power()
            if token == "/" and self.factor_follows():
                text = phrases.multiplied(parts, signs).text
                more = self.signed_power().text
                raise _ambiguous(f"({text}/{operand.text})*{more}", f"{text}/({operand.text}*{more})")
            parts.append(operand)
            signs += token
        return phrases.multiplied(parts, signs)

    def signed_power(self) -> ParsedExpression:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise ExpressionError(f"nested deeper than the limit of {MAX_NESTING}. Flatten it.")
        if sign := self.accept("+", "-"):
            found = self.signed_power()
            found = phrases.negated(found) if sign == "-" else found
        else:
            found = self.atom()
            phrases.finite(found.tree)
            if token := self.accept("^", RAISED):
                exponent = phrases.scalar(self.signed_power())
                text = phrases.scalar(found).text
                if token == "^" and self.factor_follows():
                    more = self.signed_power().text
                    raise _ambiguous(f"{text}^{exponent.text}*{more}", f"{text}^({exponent.text}*{more})")
                tree = phrases.finite(raised(found.tree, exponent.tree))
                found = ParsedExpression(tree, phrases.bounded(f"{text}^{exponent.text}"))
        self.nesting -= 1
        return found

    def derivative(self, op: str, inner: ParsedExpression) -> ParsedExpression:
        if inner.op == phrases.VECTOR:
            return phrases.each(partial(self.derivative, op), inner)
        if DIFFERENCES[op][1] == (1,) and Y not in self.names.values():
            raise ExpressionError("a derivative along y needs a rectangle, such as length: [1, 1].")
        inner = inner.parts[0] if inner.op == "brackets" else inner
        tree = self.checked(differentiated(op, inner.tree))
        return ParsedExpression(
            tree, phrases.bounded(vocabulary.derivative_text(op, inner.text)), op, (inner,)
        )

    def laplacian(self) -> ParsedExpression:
        """Parse what follows Δ, as in Δu, Δ(u^3) and Δ²u."""
        count = 1
        while self.rest[-1] == LAPLACE or (self.rest[-1] in ("^", RAISED) and self.rest[-2] == "2"):
            del self.rest[-1 if self.rest[-1] == LAPLACE else -2 :]
            count += 1
        found = inner = self.atom()
        if self.rest[-1] in ("^", RAISED):
            raise _ambiguous(f"laplace({inner.text})^n", f"laplace({inner.text}^n)")
        for _ in range(count):
            found = self.derivative("laplace", found)
        return found

    def brackets(self) -> ParsedExpression:
        """Parse what follows "(". A suffix such as _x takes its derivative."""
        inner = self.comparison()
        self.expect(")")
        has_suffix = re.fullmatch("_[xy]{1,4}", self.rest[-1]) and self.rest[-1] not in self.own
        return self.along(self.rest.pop()[1:] if has_suffix else "", phrases.bracketed(inner))

    def along(self, axes: str, found: ParsedExpression) -> ParsedExpression:
        for axis in axes:
            if (op := FIRSTS["xy".index(axis)]) == found.op:
                op = SECONDS["xy".index(axis)]
                found = found.parts[0]
            found = self.derivative(op, found)
        return found

    def defined(self, name: str) -> ParsedExpression:
        """Write a definition out."""
        if name not in self.known:
            inner = _Parser(
                self.context.definitions[name],
                {**self.names, **self.context.pinned},
                self.context,
                self.known,
            )
            inner.nesting = self.nesting
            try:
                self.known[name] = phrases.as_factor(inner.whole())
            except ExpressionError as error:
                error.args = (f'in its "{name}": {error}',)
                raise
        return self.known[name]

    def named(self, token: str) -> ParsedExpression | None:
        """Read what the config has given this name, or the derivative of a definition, as in mu_x."""
        if token in self.context.definitions:
            found = self.defined(token)
        elif token in self.names:
            found = ParsedExpression(self.checked(self.names[token]), token, "name")
        elif (split := re.fullmatch("(.+)_([xy]{1,4})", token)) and split[1] in self.context.definitions:
            found = self.along(split[2], self.defined(split[1]))
        else:
            return None
        if self.rest[-1] == "(":
            self.refuse_call(token, found.tree)
        return found

    def function_of(self, token: str) -> str:
        """Return the plain name of the function that this token calls here, if any."""
        if token in self.functions:
            return token
        name = token.lower()
        is_nonlocal = name in vocabulary.NONLOCAL and not self.reductions
        if name in self.reductions or (
            self.context.allows_differences and (is_nonlocal or name in vocabulary.OF_VECTORS)
        ):
            return name
        if token in ("minimum", "maximum"):
            return token[:3]
        return vocabulary.plain_name(token) if vocabulary.is_function(token) else ""

    def atom(self) -> ParsedExpression:
        if not self.rest[-1]:
            raise ExpressionError("it ends where a number or a name should follow.")
        token = self.rest.pop()
        if token == "(":
            return self.brackets()
        if found := self.named(token):
            return found
        if token == LAPLACE:
            return self.laplacian()
        if token in vocabulary.OTHER_DERIVATIVES and self.accept("("):
            return self.derivative(vocabulary.OTHER_DERIVATIVES[token], self.brackets())
        if _is_number(token):
            if self.rest[-1] in ("e", "E") and self.rest[-2] != "^":
                raise ExpressionError(f'"{token}e" has two readings. Write {token}*e, or as in {token}e-3.')
            return ParsedExpression(constant(float(token)), token)
        if not re.fullmatch(NAME, token):
            raise ExpressionError(vocabulary.misplaced(token.replace(RAISED, "^")))
        if (name := self.function_of(token)) and self.accept("("):
            return self.call(name)
        if name in (*self.functions, *vocabulary.NONLOCAL, *vocabulary.OF_VECTORS):
            raise ExpressionError(f"{token} needs its argument in brackets.")
        value = vocabulary.value_of(token, self.names, self.rest[-1], self.reductions)
        if self.rest[-1] == "(":
            self.refuse_call(token, value)
        return ParsedExpression(value, token, "name")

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
            text = "".join(inside).replace(RAISED, "^") + ")"
            fix = f"Write {name}*{text} for the product, or {name} alone for its value here and now."
            raise ExpressionError(f'"{name}{text}" has two readings, a product and a function. {fix}')

    def checked(self, value: Expr) -> Expr:
        if order := order_of(value):
            if not self.context.allows_differences:
                raise ExpressionError(
                    "derivatives are allowed in a drift, a reaction, g and observables only."
                )
            if order > MOST_ORDER:
                raise ExpressionError(
                    f"a derivative of order {order} is past the limit of {MOST_ORDER}. Add a field."
                )
        return value

    def kernel(self) -> ParsedExpression:
        """Parse the first argument of convolve, in which r is the distance."""
        outside = self.names, self.known
        self.names = {**self.names, "r": DISTANCE}
        self.known = {}
        found = self.comparison()
        self.names, self.known = outside
        if "r" in self.own and "r" in names_in(found.text):
            raise ExpressionError(
                '"r" has two readings in convolve, the distance and your own. Rename yours.'
            )
        return found

    def of_vectors(self, name: str, args: list[ParsedExpression]) -> ParsedExpression:
        firsts = FIRSTS[: self.context.axes]
        if len(args) != (count := {"dot": 2, "vector": len(firsts)}.get(name, 1)):
            hint = ", one for each axis" if name == "vector" else ""
            raise ExpressionError(f"{name} has {len(args)} arguments. Give {count}{hint}.")
        if name == "grad":
            return phrases.vector([self.derivative(op, phrases.scalar(args[0])) for op in firsts])
        if name == "div":
            return phrases.total(list(map(self.derivative, firsts, phrases.components(args[0], name))))
        return phrases.dot(*args) if name == "dot" else phrases.vector(args)

    def call(self, name: str) -> ParsedExpression:
        args = [self.kernel() if name == "convolve" else self.comparison()]
        several = *vocabulary.OF_SEVERAL, *vocabulary.NONLOCAL, *vocabulary.OF_VECTORS, *REDUCTIONS
        while (name in several or name in self.functions) and self.accept(","):
            args.append(self.comparison())
        self.expect(")")
        if name in vocabulary.OF_VECTORS:
            return self.of_vectors(name, args)
        if args[0].op == phrases.VECTOR and name in ("abs", "abs2") and len(args) == 1:
            squares = phrases.total([self.called("abs2", [own]) for own in args[0].parts])
            return self.called("sqrt", [squares]) if name == "abs" else squares
        if name in ("laplace", "diff"):
            return phrases.each(lambda own: self.called(name, [own, *args[1:]]), args[0])
        return self.called(name, args)

    def called(self, name: str, args: list[ParsedExpression]) -> ParsedExpression:
        if self.reductions and name in ("min", "max") and len(args) == 1:
            raise ExpressionError(
                f"{name} compares two values. Over the domain, write {name}imum({args[0].text})."
            )
        trees = [phrases.scalar(arg).tree for arg in args]
        text = phrases.bounded(f"{name}({', '.join(arg.text for arg in args)})")
        if name in vocabulary.NONLOCAL and not self.reductions:
            inner = args[-1 if name == "convolve" else 0]
            return ParsedExpression(vocabulary.nonlocal_term(name, trees), text, "nonlocal", (inner,))
        value = self.functions[name](*trees) if name in self.functions else vocabulary.called(name, trees)
        if name in ("laplace", "diff"):
            return ParsedExpression(
                self.checked(value), text, "diff y" if Y in trees[1:] else name, (args[0],)
            )
        return ParsedExpression(self.checked(value), text)
