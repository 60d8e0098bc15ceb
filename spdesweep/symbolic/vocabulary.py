"""The names that an expression may use, and what to say of those that it may not.

A hint never names a different function or variable: taking it would change the equation.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce

from spdesweep.symbolic.derivatives import FIRSTS, differentiated, has_derivatives
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    DISTANCE,
    MEMORIES,
    ONE,
    POSITIONS,
    REDUCTIONS,
    ZERO,
    Expr,
    FieldMap,
    X,
    Y,
    apply,
    constant,
    nodes,
    power,
)

MAX_EXPONENT = 100
# No config may define these. It may define any other name, and then wins.
RESERVED = ("x", "pi", "randn", "exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "min", "max", "laplace")
CONSTANTS = dict.fromkeys(("pi", "Pi", "PI", "π", "Π"), math.pi) | {"e": math.e}
OF_SEVERAL = ("min", "max", "pow", "diff", "atan2", "mod", "where")
# By the number of their arguments.
NONLOCAL = {"mean": 1, "integral": 1, "inverse_laplace": 1, "convolve": 2, "fractional_laplace": 2}
OF_VECTORS = ("grad", "div", "dot", "vector")


class ExpressionError(ValueError):
    """Text that is no expression; the message says how to mend it."""


class UnknownName(ExpressionError):
    """A name that has no meaning where it stands. Its reader may know a better hint."""

    def __init__(self, message: str, name: str) -> None:
        super().__init__(message)
        self.name = name


def _cosh(a: Expr) -> Expr:
    return (apply("exp", a) + apply("exp", -a)) * 0.5


def _step(a: Expr, below: float, at: float) -> Expr:
    return apply("if_less", 0, a, 1, apply("if_less", a, 0, below, at))


def _floor(a: Expr) -> Expr:
    # As a comparison, the jump is seen by all that looks for one.
    nearest = apply("rint", a)
    return apply("if_less", a, nearest, nearest - 1, nearest)


def _asin(a: Expr) -> Expr:
    return apply("atan", a / (apply("sqrt", (ONE - a) * (ONE + a)) + 1)) * 2


def atan2(y: Expr, x: Expr) -> Expr:
    """Return the angle from −π to π, by the half angle and with no comparison, so that it counts as smooth.

    The two tiny shifts give π on the negative axis, and 0 at the origin.
    """
    y = y + 1e-150
    x = x + 1e-100
    radius_plus_x = y * y / (apply("sqrt", x * x + y * y) + apply("abs", x)) + apply("max", x, 0) * 2
    return apply("atan", y / radius_plus_x) * 2


def _where(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if condition.op == "if_less" and {*condition.args[2:]} == {ZERO, ONE}:
        branches = (then, otherwise) if condition.args[2] == ONE else (otherwise, then)
        return apply("if_less", *condition.args[:2], *branches)
    return apply("if_less", 0, apply("abs", condition), then, otherwise)


_OF_FIXED_COUNT: dict[str, tuple[Callable[..., Expr], str]] = {
    "pow": (lambda base, exponent: raised(base, exponent), "pow(u, 3)"),
    "atan2": (atan2, "atan2(v, u)"),
    "mod": (lambda a, b: a - b * _floor(a / b), "mod(x, 1)"),
    "where": (_where, "where(u > 0, u, 0)"),
}
_OF_ONE: dict[str, Callable[[Expr], Expr]] = {
    **{
        op: partial(apply, op)
        for op in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "atan", "expm1", "erf")
    },
    "laplace": partial(differentiated, "laplace"),
    "gradient_squared": lambda a: sum((power(differentiated(op, a), constant(2)) for op in FIRSTS), ZERO),
    "square": lambda a: a * a,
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
    "asin": _asin,
    "acos": lambda a: constant(math.pi / 2) - _asin(a),
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "angle": lambda a: apply("if_less", a, 0, math.pi, 0),
    "abs2": lambda a: a * a,
}
_SYNONYMS = {"ln": "log", "laplacian": "laplace", "arctan": "atan", "sgn": "sign", "power": "pow"}
_SYNONYMS |= {"fabs": "abs", "absolute": "abs", "arcsin": "asin", "arccos": "acos", "arctan2": "atan2"}
_SYNONYMS |= {"ifelse": "where"}
# The spellings of py-pde, as the derivatives that each stands for.
OTHER_DERIVATIVES = {"d_dx": "diff", "d_dy": "diff y", "d2_dx2": "diff xx", "d2_dy2": "diff yy"}
FUNCTIONS = (*_OF_ONE, *OF_SEVERAL)

_COMPLEX = "Give a field complex: true, and then write i, conj, real and imag."
_DERIVATIVES = "Write laplace(u) or u_xx for a second derivative, and u_x or diff(u) for a first."
_HINTS = {
    r"[ijI]|im|re|conj|real|imag": _COMPLEX,
    r"\w+_tt|d2_?\w*dt2": "For a second derivative in time, add a field v with the drift of u as v.",
    r"\w+_[xy]*t[xy]*|d_?\w*dt": (
        "A right side holds no derivative in time. Give each field's own as its drift."
    ),
    r"eta|η|ou|OU|colou?red\w*": (
        "For a noise that is coloured in time, add a field with reaction: -eta/tau, and let the noise "
        "drive that."
    ),
    r"curl|rot|cross": (
        "Write the components, as in diff(v) - diff(u, y) or vector(diff(psi, y), -diff(psi))."
    ),
    r"conv|convolution|fftconvolve": "Write convolve(k, u), with k an expression of the distance r.",
    r"poisson|solve_poisson|inv_?lap\w*": "Write inverse_laplace(f) for the ψ with Δψ = f.",
    r"r": "The distance r may stand in the first argument of convolve, and in a noise's kernel.",
    r"sum|trapz|average": "Write integral(u) or mean(u).",
    r"delay|delayed|roll|shift": "A value at another time or place cannot be stated.",
    r"(Δ|∆|∇|∂)(?![txy]$)\w*|\w+_(x{3,}|[xy]{5,})|nabla|[Dd]\w+dx": _DERIVATIVES + " They go up to order 4.",
    r"d[WB]\w*|xi|ξ": 'The noise is no part of an expression here: give its factor as the noise\'s "g".',
    r"t": "The time may stand in a reaction, in g and in the data at the ends.",
    r"x": "The position cannot stand here.",
    r"randn?": "Random numbers may stand in initial data only.",
    r"at": (
        "A value elsewhere may stand in observables only. For a probe, write integral(u*w) with a narrow w."
    ),
    "|".join(
        OF_VECTORS
    ): "Vectors may stand where derivatives may: in a drift, a reaction, g and observables.",
    "|".join(
        NONLOCAL
    ): "A nonlocal term may stand in a drift, a reaction and g. Observables take mean and integral.",
    "|".join(MEMORIES): "A path's past may stand in observables only.",
    r"dt|Δt": "An equation cannot depend on the time step.",
    r"dy|Δy": "The mesh width is dx both ways.",
    r"y|\w+_x*y[xy]*|d2?_dy2?": (
        "y is a position only on a rectangle, such as length: [1, 1], and only where x may stand."
    ),
}


def plain_name(token: str) -> str:
    return _SYNONYMS.get(token.lower(), token.lower())


def is_function(token: str) -> bool:
    return plain_name(token) in FUNCTIONS


def derivative_text(op: str, inner: str) -> str:
    forms = {"diff y": "diff({}, y)", "diff xx": "diff(diff({}))", "diff yy": "diff(diff({}, y), y)"}
    return forms.get(op, op + "({})").format(inner)


def may_lack_value(root: Expr) -> bool:
    """Tell whether an expression holds `first`, which is NaN on a path until its event."""
    return any(node.op == "first" for node in nodes([root]))


def compared(relation: str, a: Expr, b: Expr) -> Expr:
    """Return 1 where the relation holds. None holds of a time that has not come."""
    distance = apply("abs", a - b)
    low, high = (
        (ZERO, distance) if relation in ("==", "!=") else (a, b) if relation in ("<", ">=") else (b, a)
    )
    if relation in ("<", ">", "!="):
        return apply("if_less", low, high, 1, 0)
    has_value = apply("if_less", -1, distance, 1, 0) if may_lack_value(distance) else ONE
    return apply("if_less", low, high, 0, 1) * has_value


def _extreme(name: str, a: Expr, b: Expr) -> Expr:
    """Return min or max, which has no value unless both arguments have one."""
    found = apply(name, a, b)
    return apply("if_less", -1, apply("abs", a - b), found, a - b) if may_lack_value(found) else found


def raised(base: Expr, exponent: Expr) -> Expr:
    if exponent.op == "constant" and abs(exponent.value) > MAX_EXPONENT:
        raise ExpressionError(f"exponent {exponent.value:g} is past the limit of {MAX_EXPONENT}.")
    if base.op == "constant" and exponent.op != "constant" and base.value <= 0:
        raise ExpressionError("a varying exponent needs a positive base.")
    return power(base, exponent)


def is_comparison(node: Expr) -> bool:
    """Tell whether an expression is 0 or 1 by its form: a comparison, `ever`, or a product of such."""
    if node.op == "mul":
        return all(map(is_comparison, node.args))
    return (
        node.op == "ever" or node in (ZERO, ONE) or (node.op == "if_less" and {*node.args[2:]} == {ZERO, ONE})
    )


def varies_in_space(root: Expr) -> bool:
    """Tell whether an expression holds a field or a position outside all reductions."""
    varying = set[Expr]()
    for node in nodes([root]):
        is_leaf = node in POSITIONS or (node.op == "symbol" and node.value[0] == "u")
        if (
            is_leaf
            or node.op in DIFFERENCES
            or (node.op not in REDUCTIONS and varying.intersection(node.args))
        ):
            varying.add(node)
    return root in varying


def is_event(root: Expr) -> bool:
    """Tell whether an expression is a comparison of single numbers."""
    return is_comparison(root) and not varies_in_space(root)


def _reduced(name: str, args: Sequence[Expr]) -> Expr:
    if name == "at":
        if len(args) < 2 or any(position.op != "constant" for position in args[1:]):
            raise ExpressionError("at takes an expression and a fixed position, as in at(u, 0.5).")
    elif len(args) > 1:
        extent = "past" if name in MEMORIES else "domain"
        hint = f" To compare two values, write {name[:3]}(a, b)." if name.endswith("imum") else ""
        raise ExpressionError(
            f"{name} takes one expression, over the whole {extent}.{hint or ' Remove the rest.'}"
        )
    if name in ("ever", "first") and not is_event(args[0]):
        raise ExpressionError(f"{name} takes a comparison of single numbers, as in {name}(minimum(u) < 0).")
    if name == "time_integral" and (varies_in_space(args[0]) or may_lack_value(args[0])):
        raise ExpressionError(
            "time_integral takes a single number that every step has, as in time_integral(integral(u^2))."
        )
    return apply(name, *args)


def called(name: str, args: Sequence[Expr]) -> Expr:
    if name in REDUCTIONS:
        return _reduced(name, args)
    if name == "diff":
        if list(args[1:]) not in ([], [X], [Y]):
            raise ExpressionError(
                "diff takes an expression, and perhaps x or y. For a second derivative use laplace."
            )
        return differentiated("diff y" if Y in args[1:] else "diff", args[0])
    if name in _OF_FIXED_COUNT:
        function, example = _OF_FIXED_COUNT[name]
        if len(args) != (count := example.count(",") + 1):
            raise ExpressionError(
                f"{name} needs {'two' if count == 2 else 'three'} arguments, as in {example}."
            )
        return function(*args)
    if name in OF_SEVERAL:
        if len(args) < 2:
            raise ExpressionError(f"{name} needs two arguments or more, as in {name}(u, 0).")
        return reduce(partial(_extreme, name), args)
    return _OF_ONE[name](args[0])


def nonlocal_term(name: str, args: Sequence[Expr]) -> Expr:
    if len(args) != NONLOCAL[name]:
        example = {"convolve": "convolve(exp(-r^2), u)", "fractional_laplace": "fractional_laplace(u, 0.75)"}
        raise ExpressionError(
            f"{name} has {len(args)} arguments. Write it as in {example.get(name, name + '(u)')}."
        )
    if not args[1:]:
        return apply(FieldMap.of(name), args[0])
    inner, given = args[::-1] if name == "convolve" else args
    leaves = {node for node in nodes([given]) if node.op == "symbol" and node.value[0] != "parameter"}
    if name == "convolve" and (leaves - {DISTANCE} or has_derivatives([given])):
        raise ExpressionError(
            "the kernel of convolve may hold only the distance r and real parameters, as in "
            "convolve(exp(-r^2), u)."
        )
    if name != "convolve" and (
        leaves or has_derivatives([given]) or (given.op == "constant" and not 0 < given.value <= 2)
    ):
        raise ExpressionError("the power of fractional_laplace must be a number above 0, and at most 2.")
    return apply(FieldMap.of(name, given), inner)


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


def value_of(token: str, names: Mapping[str, Expr], following: str, reductions: Sequence[str] = ()) -> Expr:
    if token in names:
        return names[token]
    if token in CONSTANTS:
        return constant(CONSTANTS[token])
    if is_function(token) and following == "[":
        raise ExpressionError(f"{token} takes its argument in round brackets. Write {plain_name(token)}(u).")
    if is_function(token) or token.lower() in reductions:
        raise ExpressionError(f"{token} needs its argument in brackets, as in {plain_name(token)}(u)^2.")
    if following in ("(", "["):
        functions = [*reductions, *FUNCTIONS]
        hint = _respelt(token, [*functions, *names]) or _hint(token)
        raise UnknownName(
            f'unknown function "{token}". ' + (hint or f"There are: {', '.join(functions)}."), token
        )
    plain = [name for name, value in names.items() if value.op not in DIFFERENCES and name.isascii()]
    listed = f"Known here: {', '.join([*plain, 'pi', 'e'])}. Write a product of two names with *."
    raise UnknownName(f'unknown name "{token}". {_hint(token) or _respelt(token, names) or listed}', token)
