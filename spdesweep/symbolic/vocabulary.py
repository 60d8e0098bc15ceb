"""The names that an expression may use, and what to say of those that it may not.

A hint never names a different function or variable: taking it would change the equation.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce

from spdesweep.symbolic.expressions import DIFFERENCES, ONE, Expr, X, Y, apply, constant, power

MAX_EXPONENT = 100
# No config may define these. It may define any other name, and then wins.
RESERVED = ("x", "pi", "randn", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "min", "max", "laplace")
OF_SEVERAL = ("min", "max", "pow", "diff")


class ExpressionError(ValueError):
    """Text that is no expression; the message says how to mend it."""


def _cosh(a: Expr) -> Expr:
    return (apply("exp", a) + apply("exp", -a)) * 0.5


def _step(a: Expr, below: float, at: float) -> Expr:
    return apply("if_less", 0, a, 1, apply("if_less", a, 0, below, at))


_OF_ONE: dict[str, Callable[[Expr], Expr]] = {
    **{
        op: partial(apply, op)
        for op in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "atan", "expm1", "erf", "laplace")
    },
    "log1p": lambda a: apply("log1p", a + 1, a),
    "exprel": lambda a: apply("exprel", a, 0),
    "log10": lambda a: apply("log", a) / math.log(10),
    "tan": lambda a: apply("sin", a) / apply("cos", a),
    "cosh": _cosh,
    # The difference of two exponentials would lose a small argument's digits.
    "sinh": lambda a: apply("tanh", a) * _cosh(a),
    "sech": lambda a: ONE / _cosh(a),
    "sign": lambda a: _step(a, -1, 0),
    "heaviside": lambda a: _step(a, 0, 0.5),
}
_SYNONYMS = {"ln": "log", "laplacian": "laplace", "arctan": "atan", "sgn": "sign"}
FUNCTIONS = (*_OF_ONE, *OF_SEVERAL)

_COMPLEX = "Complex fields are unsupported: write the real and imaginary parts as two fields."
_DERIVATIVES = "Write laplace(u) or u_xx for a second derivative, and u_x or diff(u) for a first."
_HINTS = {
    r"[ijI]|im|1j": _COMPLEX,
    r"(Δ|∆|∇|∂)(?![txy]$)\w*|\w+_x{3,}|grad|div|nabla|[Dd]\w+dx": _DERIVATIVES + " u_xxxx is hyperdiffusion.",
    r"\w+_(xy|yx|y{3,}|xxyy)": "Mixed derivatives are unsupported, and Δ²u is hyperdiffusion.",
    r"d[WB]\w*|xi|ξ": 'The noise is no part of an expression here: give its factor as the noise\'s "g".',
    r"t": "The time may stand in a reaction, in g and in the data at the ends.",
    r"x": "The position cannot stand here.",
    r"randn?": "Random numbers may stand in initial data only.",
    r"dt|Δt": "An equation cannot depend on the time step.",
    r"dy|Δy": "The mesh width is dx both ways.",
    r"y|\w+_yy?": "y is a position only on a rectangle, such as length: [1, 1], and only where x may stand.",
}


def plain_name(token: str) -> str:
    return _SYNONYMS.get(token.lower(), token.lower())


def is_function(token: str) -> bool:
    return plain_name(token) in FUNCTIONS


def compared(relation: str, a: Expr, b: Expr) -> Expr:
    low, high = (a, b) if relation in ("<", ">=") else (b, a)
    return apply("if_less", low, high, *((0, 1) if "=" in relation else (1, 0)))


def raised(base: Expr, exponent: Expr) -> Expr:
    if exponent.op == "constant" and abs(exponent.value) > MAX_EXPONENT:
        raise ExpressionError(f"exponent {exponent.value:g} is past the limit of {MAX_EXPONENT}.")
    if base.op == "constant" and exponent.op != "constant" and base.value <= 0:
        raise ExpressionError("a varying exponent needs a positive base.")
    return power(base, exponent)


def called(name: str, args: Sequence[Expr]) -> Expr:
    if name == "diff":
        if list(args[1:]) not in ([], [X], [Y]):
            raise ExpressionError(
                "diff takes an expression, and perhaps x or y. For a second derivative use laplace."
            )
        return apply("diff y" if Y in args[1:] else "diff", args[0])
    if name == "pow":
        if len(args) != 2:
            raise ExpressionError("pow needs two arguments, as in pow(u, 3).")
        return raised(*args)
    if name in OF_SEVERAL:
        if len(args) < 2:
            raise ExpressionError(f"{name} needs two arguments or more, as in {name}(u, 0).")
        return reduce(lambda a, b: apply(name, a, b), args)
    return _OF_ONE[name](args[0])


def _hint(token: str) -> str:
    return next((hint for pattern, hint in _HINTS.items() if re.fullmatch(pattern, token)), "")


def misplaced(token: str) -> str:
    return f'unexpected "{token}". ' + (_hint(token) or 'A number, a name or "(" belongs here.')


def _respelt(token: str, known: Iterable[str]) -> str:
    """Find the same name in another case, or a long one with its letters out of order."""
    for name in known:
        if token.lower() == name.lower() or (len(name) > 4 and sorted(token) == sorted(name)):
            return f'Did you mean "{name}"?'
    return ""


def value_of(token: str, names: Mapping[str, Expr], is_called: bool) -> Expr:
    if token in names:
        return names[token]
    if token.lower() in ("pi", "π") or token == "e":
        return constant(math.e if token == "e" else math.pi)
    if is_function(token):
        raise ExpressionError(f"{token} needs its argument in brackets, as in {plain_name(token)}(u)^2.")
    if is_called:
        hint = _respelt(token, [*FUNCTIONS, *names]) or _hint(token)
        raise ExpressionError(
            f'unknown function "{token}". ' + (hint or f"There are: {', '.join(FUNCTIONS)}.")
        )
    plain = [name for name, value in names.items() if value.op not in DIFFERENCES and name.isascii()]
    listed = f"Known here: {', '.join([*plain, 'pi', 'e'])}. Write a product of two names with *."
    raise ExpressionError(f'unknown name "{token}". {_hint(token) or _respelt(token, names) or listed}')
