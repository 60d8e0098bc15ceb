"""Expression trees: the one form that equations take between the parser and the kernel."""

from __future__ import annotations

import hashlib
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from spdesweep.symbolic import special
from spdesweep.symbolic.extended_range import EXPONENTIALS, Extended, ExtendedRange
from spdesweep.symbolic.tabulated import Tabulated


class Expr:
    """An immutable node, equal to any other of the same structure."""

    __slots__ = ("args", "depth", "digest", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        content = repr((op, value)).encode() + b"".join(arg.digest for arg in args)
        self.digest: bytes = hashlib.blake2b(content, digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"<{self.op} {self.digest.hex()}>"

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


def constant(value: float) -> Expr:
    return Expr("constant", value=float(value) + 0.0)


def symbol(kind: str, index: Any = 0, shift: int = 0) -> Expr:
    """Return a leaf: quantity `index` of its kind, taken `shift` nodes away."""
    return Expr("symbol", value=(kind, index, shift))


def state(index: int, shift: int = 0) -> Expr:
    """Return the value of field `index`."""
    return symbol("u", index, shift)


def parameter(name: str) -> Expr:
    """Return a number that a kernel reads from its table, so that it serves every value."""
    return symbol("parameter", name)


def beside_end(side: int) -> Expr:
    """Return 1 at the nodes next to this side, and 0 elsewhere."""
    return symbol("beside end", side)


def tabulated(function: Tabulated) -> Expr:
    """Return a function of the position that interpolates given values. Only NumPy can evaluate it."""
    return Expr("table", (Expr("values", value=function), *POSITIONS[: function.values.ndim]))


MOST_NOISE_TERMS = 8
ZERO = constant(0)
ONE = constant(1)
X, Y = POSITIONS = symbol("x"), symbol("x", 1)
T = symbol("t")
RANDN = symbol("randn")
RAND = symbol("rand")
# The mesh width along each axis, and each noise term's Qᵢᵢ.
MESH_WIDTHS = symbol("dx"), symbol("dx", 1)
NODE_VARIANCES = tuple(symbol("variance", k) for k in range(MOST_NOISE_TERMS))
# The operations that read nearby nodes: the derivative's degree, and the axes over which it is summed.
DIFFERENCES = {
    "laplace": (2, (0, 1)),
    "diff": (1, (0,)),
    "diff y": (1, (1,)),
    "diff xx": (2, (0,)),
    "diff yy": (2, (1,)),
    # The difference of an expression's values at a node's two faces.
    "flux": (1, (0,)),
    "flux y": (1, (1,)),
}
# A first difference without the data at the ends, whose entries are weighted by a noise term's covariance.
CORRELATED = {f"{op} in noise {k}": (op, k) for op in ("diff", "diff y") for k in range(MOST_NOISE_TERMS)}
DIFFERENCES |= {name: DIFFERENCES[op] for name, (op, _) in CORRELATED.items()}

# The operations on a path's past, which look at every step.
MEMORIES = ("ever", "first", "time_integral")
# The operations that turn a function of the position or of the time into one number.
REDUCTIONS = ("integral", "mean", "minimum", "maximum", "at", *MEMORIES)
# The functions that are defined only where their first argument is not negative.
RESTRICTED = ("sqrt", "log", "log1p", "pow")
# An operation with this prefix is a linear map of whole fields, so its value at a node depends on all nodes.
MAP = "map "
DISTANCE = symbol("r")


class FieldMap(str):
    """The operation of a nonlocal term. `given` is a convolution's kernel, or a fractional power."""

    kind: str
    given: Expr

    @classmethod
    def of(cls, kind: str, given: Expr = ZERO) -> FieldMap:
        op = cls(f"{MAP}{kind} {given.digest.hex()}")
        op.kind = kind
        op.given = given
        return op


def is_nonlocal(node: Expr) -> bool:
    return isinstance(node.op, FieldMap)


def reads_other_nodes(node: Expr) -> bool:
    return node.op in DIFFERENCES or is_nonlocal(node)


def field_maps(roots: Iterable[Expr]) -> list[FieldMap]:
    return list(dict.fromkeys(node.op for node in nodes(roots) if isinstance(node.op, FieldMap)))


Operations = Mapping[str, Callable[..., Any]]


def _erf(x: Any) -> Any:
    # SciPy is slow to import, and reading most configs does not need it.
    from scipy.special import erf

    return erf(x)


def _where_finite(values: list[Any], others: Callable[[], list[Any]]) -> list[Any]:
    if all(np.isfinite(value).all() for value in values):
        return values
    return [np.where(np.isfinite(value), value, other) for value, other in zip(values, others(), strict=True)]


ARITHMETIC: Operations = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}
NUMPY: Operations = {
    **ARITHMETIC,
    **{
        name: getattr(np, name)
        for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "expm1", "rint")
    },
    # The arguments of log1p are 1 + a, which has the domain of a logarithm, and a.
    "log1p": lambda _, a: np.log1p(a),
    # The second argument of exprel is the degree of its derivative.
    "exprel": lambda a, degree: special.exprel(NUMPY, a, degree),
    "erf": _erf,
    "table": Tabulated.at,
    "where_finite": _where_finite,
    "constant": np.float64,
    "atan": np.arctan,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "if_less": lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
}


def apply(op: str, *operands: Expr | float) -> Expr:
    """Return a node, with constants folded and neutral elements dropped."""
    args = tuple(arg if isinstance(arg, Expr) else constant(arg) for arg in operands)
    if op in NUMPY and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(NUMPY[op](*(np.float64(arg.value) for arg in args)))
    first = args[0]
    last = args[-1]
    if op == "if_less" and first.op == args[1].op == "constant":
        return args[2] if first.value < args[1].value else last
    if (op == "mul" and ZERO in args) or (op == "div" and first == ZERO):
        return ZERO
    if op.startswith(MAP) and set(args) == {ZERO}:
        return ZERO
    if (op in ("add", "sub") and last == ZERO) or (op in ("mul", "div") and last == ONE):
        return first
    if (op, first) in (("add", ZERO), ("mul", ONE)) or (op == "if_less" and args[2] == last):
        return last
    if op == "sub" and first == ZERO:
        return -last
    return Expr(op, args)


def power(base: Expr, exponent: Expr) -> Expr:
    """Whole powers become products, so that polynomials stay recognisable and negative bases work."""
    if exponent.op != "constant":
        is_fixed = all(node.value[0] == "parameter" for node in nodes([exponent]) if node.op == "symbol")
        return apply("pow", base, exponent) if is_fixed else apply("exp", exponent * apply("log", base))
    if base.op == "constant" or not exponent.value.is_integer():
        return apply("sqrt", base) if exponent.value == 0.5 else apply("pow", base, exponent)
    result = ONE
    for bit in bin(abs(int(exponent.value)))[2:]:
        result = result * result * (base if bit == "1" else ONE)
    return result if exponent.value >= 0 else ONE / result


def nodes(roots: Iterable[Expr]) -> list[Expr]:
    """List every distinct node, arguments first."""
    return list(_in_order(tuple(roots)))


@lru_cache(maxsize=512)
def _in_order(roots: tuple[Expr, ...]) -> tuple[Expr, ...]:
    """Sort the nodes without recursion, as derivatives are deeper than Python's stack."""
    ordered: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in ordered]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            ordered[stack.pop()] = None
    return tuple(ordered)


def symbols(roots: Iterable[Expr], kind: str) -> list[Expr]:
    return [node for node in nodes(roots) if node.op == "symbol" and node.value[0] == kind]


def _in_extended_range(roots: list[Expr], values: Mapping[Expr, Any], operations: Operations) -> list[Any]:
    arithmetic = ExtendedRange(operations)
    found = dict[Expr, Extended]()
    for node in nodes(roots):
        degree = int(node.args[1].value) if node.op == "exprel" else 0
        args = (found[arg] for arg in node.args)
        found[node] = arithmetic.apply(node.op, args, degree) if node.args else Extended(values[node])
    return [arithmetic.as_float(found[root]) for root in roots]


def evaluate(roots: Iterable[Expr], leaf: Callable[[Expr], Any], operations: Operations = NUMPY) -> list[Any]:
    """Return the values of `roots` in any arithmetic. Shared subexpressions are computed once.

    Where an exponential leaves a value not finite, that value is computed again in extended range.
    """
    roots = list(roots)
    has_exponentials = False
    values: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(roots):
            has_exponentials |= node.op in EXPONENTIALS
            if node.op == "symbol":
                values[node] = leaf(node)
            elif node.op == "constant":
                values[node] = operations["constant"](node.value)
            elif node.op == "values":
                values[node] = node.value
            elif node.op == "exprel":
                values[node] = operations["exprel"](values[node.args[0]], node.args[1].value)
            else:
                values[node] = operations[node.op](*(values[arg] for arg in node.args))
        found = [values[root] for root in roots]
        if has_exponentials:
            found = operations["where_finite"](found, lambda: _in_extended_range(roots, values, operations))
    return found


def rewrite(root: Expr, rule: Callable[[Expr], Expr]) -> Expr:
    """Rebuild the tree from the leaves up, passing each rebuilt node through `rule`."""
    rebuilt: dict[Expr, Expr] = {}
    for node in nodes([root]):
        rebuilt[node] = rule(apply(node.op, *(rebuilt[arg] for arg in node.args)) if node.args else node)
    return rebuilt[root]


def substitute(root: Expr, values: Mapping[Expr, Expr]) -> Expr:
    return rewrite(root, lambda node: values.get(node, node))
