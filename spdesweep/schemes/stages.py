"""From the lines of a step to its stages.

A value is stored only if it is solved for, or if one of the equation's functions or a formula needs it
whole. Every other line is merged into those that use it.
"""

import copy
import math
from collections.abc import Sequence

from spdesweep.schemes import sums
from spdesweep.schemes.method import DW, OLD, H, Stage, atom, is_atom, kind_of, leaves_of, value_read_by
from spdesweep.schemes.phi import over_part
from spdesweep.schemes.sums import Product, Sum, added, expression_of, multiplied, single
from spdesweep.schemes.text import Line, SchemeError, all_calls, call, calls_in, holds, read_line, summands
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import ZERO, Expr, apply, nodes, substitute
from spdesweep.symbolic.vocabulary import ExpressionError

MOST_STAGES = 16
MOST_TERMS = 32
MOST_NORMS = 4
# The number of a stage's own value, until the stages that it needs have got theirs.
_OWN = -2
_AT_A_VALUE = {"R": "reaction", "g": "g"}
_THROUGH = {"phi1": "phi", "phi2": "phi2"}
_IMPLICIT = ("R", "diffusion")
# From this weight up, an implicit stage's equation gives f at its value for nothing, and magnifies the
# solver's error little.
_DIVIDES_SAFELY = 0.25


class _NotLinearError(Exception):
    """A stage uses its own value in a way that cannot be solved for."""


def _times_h(kind: str, of: int) -> Product:
    return Product(frozenset({(atom(kind, of), 1.0), (H, 1.0)}))


def _reads_own(own: Sum) -> bool:
    leaves = leaves_of(factor for product in own for factor, _ in product.factors)
    return any(value_read_by(leaf) == _OWN for leaf in filter(is_atom, leaves))


class _Builder:
    def __init__(self, lines: Sequence[Line]) -> None:
        self.stages = list[Stage]()
        # The sum that each node stands for, and the number of each sum that is stored.
        self.sums = dict[Expr, Sum]()
        self.numbers = dict[frozenset[tuple[Product, float]], int]()
        calls = all_calls([line.tree for line in lines]).values()
        arguments = {own[0] for function, own in calls if function in (*_AT_A_VALUE, "diffusion", "dg")}
        self.stored_lines = {
            line.tree for line in lines if line.tree in arguments and line.tree.op != "constant"
        }
        # How many times U each value holds, as h → 0.
        self.shares = {OLD: 1.0, 0: 1.0}
        # For each implicit stage whose right side holds only values: its drift, and what that equals.
        self.equations = list[tuple[Sum, Sum]]()

    def _with_known_drifts(self, own: Sum) -> Sum:
        """Take the drift at an implicit stage's value from that stage's equation."""
        for implicit, equal in self.equations:
            ratios = {round(own.get(product, 0) / weight, 13) for product, weight in implicit.items()}
            if len(ratios) == 1 and ratios != {0}:
                product, weight = next(iter(implicit.items()))
                own = added({p: w for p, w in own.items() if p not in implicit}, equal, own[product] / weight)
        return own

    def _append(self, own: Sum, operator: float = 0.0, reaction: float = 0.0, followed: float = 0.0) -> int:
        terms = sums.terms_in(own)
        stage = Stage(tuple(terms), tuple(terms.values()), operator, reaction, followed=followed)
        if len(self.stages) == MOST_STAGES:
            raise ExpressionError(f"the step stores over {MOST_STAGES} values. Merge some stages.")
        if len(terms) > MOST_TERMS or list(map(kind_of, stage.leaves)).count("norm") > MOST_NORMS:
            raise ExpressionError(f"a stage has over {MOST_TERMS} terms or {MOST_NORMS} norms. Shorten it.")
        if not all(map(math.isfinite, [*stage.weights, operator, reaction])):
            raise ExpressionError("a weight is not finite. Check the divisions.")
        self.stages.append(stage)
        self.shares[len(self.stages)] = sum(
            weight * self.shares[value_read_by(term.expression)]
            for term, weight in terms.items()
            if term.kind == "value" and not term.power and term.through != "phi2"
        )
        return len(self.stages)

    def stored(self, own: Sum) -> int:
        """Return the number of the value that holds this sum."""
        for of in (_OWN, *self.shares):
            if own == single(atom("value", of)):
                return of
        if _reads_own(own):
            raise _NotLinearError
        if (key := frozenset(own.items())) not in self.numbers:
            self.numbers[key] = self._append(self._with_known_drifts(own))
        return self.numbers[key]

    def finish(self, new: Sum) -> None:
        """Make this sum the last stage's value."""
        if self.stored(new) != len(self.stages) or not self.stages:
            self._append(single(atom("value", self.stored(new))))

    def _plain(self, own: Sum) -> Sum:
        return single(atom("value", self.stored(own))) if sums.has_functions(own) else own

    def _through(self, name: str, own: Sum) -> Sum:
        return {product._replace(through=name): weight for product, weight in self._plain(own).items()}

    def _convolution(self, own: Sum) -> Sum:
        leaves = leaves_of(factor for product in own for factor, _ in product.factors)
        if sums.has_functions(own) or not all(leaf == H or kind_of(leaf) == "g" for leaf in leaves):
            raise ExpressionError("convolution takes only g or a number, as in convolution(g(U)).")
        return self._through("convolution", multiplied(own, single(DW)))

    def _called(self, function: str, arguments: tuple[Expr, ...]) -> Sum:
        first, *rest = map(self.sum_of, arguments)
        if function == "convolution":
            return self._convolution(first)
        if function == "norm":
            return single(atom("norm", 0, expression_of(self._plain(first))))
        if function in _THROUGH:
            return self._through(_THROUGH[function], first)
        if function == "flow":
            share = arguments[1].value
            held = {_times_h("boundary", 0)._replace(through=over_part("phi", share)): share}
            return added(self._through(over_part("decay", share), first), held)
        of = self.stored(first)
        if function == "reaction_flow":
            return single(atom("value", self._append(single(atom("value", of)), followed=arguments[1].value)))
        if function == "diffusion":
            return added(single(atom("operator", of)), single(atom("boundary", of)))
        if function == "dg":
            direction = expression_of(self._plain(rest[0]))
            return single(atom("milstein", of) if direction == atom("g", of) else atom("dg", of, direction))
        return single(atom(_AT_A_VALUE[function], of))

    def _combined(self, node: Expr, parts: list[Sum]) -> Sum:
        first = parts[0]
        last = parts[-1]
        if node.op in ("add", "sub", "neg"):
            return added(first if node.op != "neg" else {}, last, 1 if node.op == "add" else -1)
        if node.op == "div":
            if not last:
                raise ExpressionError("division by zero. Change the divisor.")
            last = sums.raised(self._plain(last), -1)
        if node.op in ("mul", "div"):
            if not (sums.is_scalar(first) or sums.is_scalar(last)):
                first, last = self._plain(first), self._plain(last)
            return multiplied(first, last)
        is_power_of_h = len(first) == 1 and sums.is_scalar(first) and min(first.values()) > 0
        if is_power_of_h and (node.op == "sqrt" or (node.op == "pow" and node.args[1].op == "constant")):
            return sums.raised(first, 0.5 if node.op == "sqrt" else node.args[1].value)
        return single(apply(node.op, *(expression_of(self._plain(part)) for part in parts)))

    def sum_of(self, root: Expr) -> Sum:
        calls = calls_in(root)
        for node in (node for node in nodes([root]) if node not in self.sums):
            if node.op == "constant":
                own = sums.total([(Product(), node.value)])
            elif node.args:
                own = self._combined(node, [self.sums[arg] for arg in node.args])
            else:
                own = self._called(*calls[node]) if node in calls else single(node)
            self.sums[node] = single(atom("value", self.stored(own))) if node in self.stored_lines else own
        return self.sums[root]

    def implicit_parts(self, tree: Expr, own: Expr) -> tuple[dict[str, float], Sum]:
        """Split a right side into the weights of h·R and h·diffusion at the stage's value, and the rest."""
        rest = dict(self.sum_of(_with_own_marked(tree, own)))
        weights = {kind: rest.pop(_times_h(kind, _OWN), 0.0) for kind in ("operator", "boundary", "reaction")}
        if _reads_own(rest):
            raise _NotLinearError
        return weights, rest

    def solve(self, line: Line) -> None:
        """Add an implicit stage. If f takes b·X + c in place of X, that is solved for."""
        own = line.names[line.name]
        taken = {a[0] for f, a in calls_in(line.tree).values() if f in _IMPLICIT and holds(a[0], own)}
        argument = next(iter(taken)) if len(taken) == 1 else own
        slope = derivative(argument, own)
        offset = substitute(argument, {own: ZERO})
        is_step = any(node.op == "if_less" and holds(node, own) for node in nodes([argument]))
        if slope.op != "constant" or slope == ZERO or holds(offset, own) or is_step:
            raise _NotLinearError
        tree = substitute(line.tree, {call(f, argument): call(f, own) for f in _IMPLICIT})
        weights, rest = self.implicit_parts(offset + tree * slope, own)
        rest = self._plain(self._with_known_drifts(rest))
        if abs(self.shares[len(self.stages)] - 1) > 1e-9:
            # Newton's method starts from the latest value, which must be near the state.
            self._append(single(atom("value", 0)))
        number = len(self.stages) + 1
        implicit = sums.total((_times_h(kind, number), weight) for kind, weight in weights.items())
        held = {
            product: weight for product, weight in implicit.items() if product == _times_h("boundary", number)
        }
        self._append(added(rest, held), weights["operator"], weights["reaction"])
        value = single(atom("value", number))
        is_of_values = all(term.kind == "value" for term in sums.terms_in(rest))
        if is_of_values and implicit and min(implicit.values()) >= _DIVIDES_SAFELY:
            self.equations.append((implicit, added(value, rest, -1)))
        self.sums[own] = multiplied(added(value, self.sum_of(offset), -1), {Product(): 1 / slope.value})


def _with_own_marked(tree: Expr, own: Expr) -> Expr:
    """Mark a stage's own value in the calls that may take it. Anywhere else it is refused."""
    marked = substitute(tree, {call(f, own): call(f, atom("value", _OWN)) for f in _IMPLICIT})
    if holds(marked, own):
        raise _NotLinearError
    return marked


def _misuse(builder: _Builder, line: Line) -> str:
    """Name the term by which a line cannot be solved for its own value."""
    shown = line.text
    for text in summands(line.text):
        try:
            if (part := line._replace(tree=read_line(text, line.names)[0])).is_implicit:
                copy.deepcopy(builder).solve(part)
        except (_NotLinearError, ExpressionError):
            shown = text
            break
    allowed = ", ".join(f"{function}({line.name})" for function in ("f", "R"))
    return (
        f'"{shown}" cannot be solved for {line.name}. A stage may use its own value only in {allowed} and '
        f"diffusion({line.name}), times h and a number. Solve for any other use by hand, or use an "
        "earlier stage."
    )


def stages_of(lines: Sequence[Line]) -> tuple[Stage, ...]:
    """Return the stages, without their times. The last one's value is U_new."""
    builder = _Builder(lines)
    for index, line in enumerate(lines):
        try:
            if line.is_implicit:
                builder.solve(line)
            elif line.tree in builder.stored_lines:
                builder.sum_of(line.tree)
            if line is lines[-1]:
                builder.finish(builder.sum_of(line.names[line.name] if line.is_implicit else line.tree))
        except _NotLinearError:
            raise SchemeError(_misuse(builder, line), index) from None
        except ExpressionError as error:
            raise SchemeError(str(error), index) from None
        except OverflowError:
            raise SchemeError("a weight is not finite. Check the powers.", index) from None
    return tuple(builder.stages)
