"""The text of a step, parsed into one expression for each line. Nothing in it is ever executed."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from spdesweep.schemes.method import DW, DW_OLD, OLD, VARIANCE, H, atom
from spdesweep.symbolic import vocabulary
from spdesweep.symbolic.expressions import ONE, ZERO, Expr, constant, nodes, symbol
from spdesweep.symbolic.parser import Context, read
from spdesweep.symbolic.tokens import NAME, names_in
from spdesweep.symbolic.vocabulary import ExpressionError

MOST_LINES = 12
_MOST_CALLS = 96
_LONGEST_LINE = 600
NEW = "U_new"
# The sign between the two sides of a line, which is part of no comparison.
EQUALS = "(?<![<>=!~])=(?!=)"
THETAS = ("theta", "θ")
_NAMES = {
    **{"U": atom("value", 0), "U_old": atom("value", OLD), "h": H, "dW": DW, "dW_old": DW_OLD, "Q": VARIANCE},
    **{"dt": H, "Δt": H, "ΔW": DW},
}
# The step's own functions, with the number of their arguments.
_FUNCTIONS = dict.fromkeys(("f", "R", "diffusion", "g", "flow", "phi1", "phi2", "convolution", "norm"), 1)
_FUNCTIONS |= {"reaction_flow": 1, "dg": 2}
# These may also take the share of the step over which they act.
FLOWS = ("flow", "reaction_flow")
_OF_MODELS = ("laplace", "diff", "gradient_squared")
_HINTS = {
    "sigma|σ": "g holds the amplitude already.",
    "u": "The state is U. No field or parameter of a model is visible in a step, but its own parameters are.",
    "A": "Write diffusion(X) for −AX.",
    "t|x|y|dx": "A step reads the time and the position only through f, R, diffusion and g.",
}


class SchemeError(ValueError):
    """A step that cannot be served. `line` counts from 0."""

    def __init__(self, message: str, line: int) -> None:
        super().__init__(message)
        self.line = line


class Line(NamedTuple):
    name: str
    # With every product written out.
    text: str
    tree: Expr
    # The names that the line may use, its own included.
    names: Mapping[str, Expr]

    @property
    def is_implicit(self) -> bool:
        return holds(self.tree, self.names[self.name])


def call(function: str, *arguments: Expr) -> Expr:
    """Return a call as a leaf, so that the algebra of expressions leaves it whole."""
    return symbol("call", (function, arguments))


def calls_in(root: Expr) -> dict[Expr, tuple[str, tuple[Expr, ...]]]:
    """Find the calls of an expression that lie inside no other, each with its function and arguments."""
    return {n: n.value[1] for n in nodes([root]) if n.op == "symbol" and n.value[0] == "call"}


def all_calls(roots: Sequence[Expr]) -> dict[Expr, tuple[str, tuple[Expr, ...]]]:
    found = dict[Expr, tuple[str, tuple[Expr, ...]]]()
    waiting = list(roots)
    while waiting:
        new = {node: own for node, own in calls_in(waiting.pop()).items() if node not in found}
        found |= new
        waiting += [argument for _, arguments in new.values() for argument in arguments]
    return found


def holds(root: Expr, leaf: Expr) -> bool:
    return leaf in nodes([root, *(part for _, arguments in all_calls([root]).values() for part in arguments)])


def _called(function: str, *arguments: Expr) -> Expr:
    if function in FLOWS and len(arguments) in (1, 2):
        share = arguments[1] if arguments[1:] else ONE
        if share.op != "constant" or not 0 <= share.value <= 1:
            raise ExpressionError(
                f"the second argument of {function} is a share of the step. Give a number from 0 to 1, "
                f"as in {function}(U, 1/2)."
            )
        return call(function, arguments[0], share) if share != ZERO else arguments[0]
    if len(arguments) != _FUNCTIONS[function]:
        example = f"{function}({'U, g(U)' if _FUNCTIONS[function] == 2 else 'U'})"
        raise ExpressionError(f"{function} has {len(arguments)} arguments. Write it as in {example}.")
    if function == "f":
        return call("diffusion", *arguments) + call("R", *arguments)
    return call(function, *arguments)


def read_line(text: str, names: Mapping[str, Expr]) -> tuple[Expr, str]:
    return read(text, names, Context(functions={name: partial(_called, name) for name in _FUNCTIONS}))[:2]


def is_reserved(name: str) -> bool:
    return name in (*_NAMES, *_FUNCTIONS, *THETAS, *vocabulary.RESERVED[3:])


def _sides(text: str, taken: Sequence[str]) -> tuple[str, str]:
    if len(text) > _LONGEST_LINE:
        raise ExpressionError(f"{len(text):,} characters exceed the limit of {_LONGEST_LINE}. Add a stage.")
    name, *right = (part.strip() for part in re.split(EQUALS, text))
    if len(right) != 1 or not re.fullmatch(NAME, name):
        raise ExpressionError(
            f'"{text[:60]}" is no stage. Write one name, "=" and an expression, as in V = U + h*f(U). '
            "In [brackets], quote a line that holds a comma."
        )
    if name in taken:
        raise ExpressionError(f'"{name}" is defined twice. Give each stage a name of its own.')
    if is_reserved(name):
        raise ExpressionError(f'"{name}" already means something else. Name a stage V, or the last {NEW}.')
    return name, right[0]


def _check_names(text: str, known: Sequence[str], later: Sequence[str]) -> None:
    for name in names_in(text):
        is_plain = vocabulary.is_function(name) and vocabulary.plain_name(name) not in _OF_MODELS
        if name in later:
            raise ExpressionError(f'the stage "{name}" is used before it is defined. Move its line up.')
        if name not in (*known, *_FUNCTIONS, *vocabulary.CONSTANTS) and not is_plain:
            hint = "".join(f"{words} " for pattern, words in _HINTS.items() if re.fullmatch(pattern, name))
            listed = ", ".join(own for own in known if own.isascii())
            raise ExpressionError(
                f'unknown name "{name}". {hint}A step may use {listed}, the functions '
                f"{', '.join(_FUNCTIONS)}, and plain ones such as exp, abs and min."
            )


def lines_of(step: Sequence[str], theta: float, parameters: Sequence[tuple[str, float]] = ()) -> list[Line]:
    """Parse each line. An explicit one stands for its expression in those that follow."""
    if len(step) > MOST_LINES:
        raise SchemeError(f"{len(step)} stages exceed the limit of {MOST_LINES}. Merge some.", MOST_LINES)
    names = _NAMES | dict.fromkeys(THETAS, constant(theta))
    names |= {name: constant(value) for name, value in parameters}
    lines = list[Line]()
    sides = list[tuple[str, str]]()
    index = 0
    try:
        for index, text in enumerate(step):  # noqa: B007
            sides.append(_sides(text, [name for name, _ in (*parameters, *sides)]))
        if sides[-1][0] != NEW:
            raise ExpressionError(f'the last line defines "{sides[-1][0]}". End the step with {NEW} = ….')
        for index, (name, right) in enumerate(sides):
            names = names | {name: symbol("stage", index)}
            _check_names(right, list(names), [later for later, _ in sides[index + 1 :]])
            tree, text = read_line(right, names)
            if len(all_calls([tree, *(line.tree for line in lines)])) > _MOST_CALLS:
                raise ExpressionError(f"the step calls its functions over {_MOST_CALLS} times. Shorten it.")
            lines.append(line := Line(name, text, tree, names))
            names = names if line.is_implicit else names | {name: tree}
    except ExpressionError as error:
        raise SchemeError(str(error), index) from None
    return lines


def summands(text: str) -> list[str]:
    """Split the text of a line into the terms of its outermost sum.

    >>> summands("U + h*f(U + V) - g(U)*dW")
    ['U', 'h*f(U + V)', 'g(U)*dW']
    """
    parts = [""]
    depth = 0
    for token in re.split(r"( [-+] |[()])", text):
        depth += (token == "(") - (token == ")")
        if depth == 0 and token in (" + ", " - "):
            parts.append("")
        else:
            parts[-1] += token
    return parts
