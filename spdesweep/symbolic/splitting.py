"""A whole right side, split into its linear part and its reaction.

The split is made on the text, so that the printed parts are exactly what is solved. It does not depend on
any parameter's value.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from spdesweep.symbolic.derivatives import FIRSTS, SECONDS
from spdesweep.symbolic.expressions import DIFFERENCES, POSITIONS, Expr, T, nodes, symbols
from spdesweep.symbolic.phrases import ParsedExpression
from spdesweep.symbolic.tokens import names_in
from spdesweep.symbolic.vocabulary import derivative_text


class Split(NamedTuple):
    diffusion: str
    hyperdiffusion: str
    # The rest of the linear part.
    coupling: str
    reaction: str


class _Derivative(NamedTuple):
    field: int
    laplacians: int = 0
    along_x: int = 0
    along_y: int = 0
    # Of (d·uₓ)ₓ: the axis, where d varies.
    flux_axis: int | None = None
    # Of a nonlocal term: all of it.
    text: str = ""


class _Linear(NamedTuple):
    derivative: _Derivative
    sign: int = 1
    # Factors, each with its "*" or "/".
    factors: str = ""

    @property
    def size(self) -> str:
        return self.factors.removeprefix("*") if self.factors.startswith("*") else f"1{self.factors}"


def _sum_text(terms: Sequence[tuple[int, str]]) -> str:
    text = "".join(f" {'+' if sign > 0 else '-'} {term}" for sign, term in terms)
    return text.removeprefix(" + ").replace(" - ", "-", text.startswith(" - "))


def _derivative_of(tree: Expr, outer: Sequence[str]) -> _Derivative | None:
    """Recognise a field, or a derivative of one."""
    ops = list(outer)
    while tree.op in DIFFERENCES:
        ops = [*ops, tree.op]
        tree = tree.args[0]
    if symbols([tree], "u") != [tree]:
        return None
    along_x, along_y = (
        ops.count(first) + 2 * ops.count(second) for first, second in zip(FIRSTS, SECONDS, strict=True)
    )
    return _Derivative(tree.value[1], ops.count("laplace"), along_x, along_y)


class _Splitter:
    def __init__(self, names: Mapping[str, Expr], takes_all: bool) -> None:
        """Unless it `takes_all` linear terms, it leaves those below the second order."""
        self.names = names
        self.takes_all = takes_all

    def _of_nonlocal(self, whole: ParsedExpression, outer: Sequence[str]) -> tuple[list[_Linear], str]:
        """Take a term that is linear as a whole. One with a direction is left, as advection is."""
        ops = [*outer, *(node.op for node in nodes([whole.tree]))]
        if _Splitter(self.names, True).split(whole.parts[0])[1] or (
            set(ops) & set(FIRSTS) and not self.takes_all
        ):
            return [], whole.text
        text = reduce(lambda inner, op: derivative_text(op, inner), reversed(outer), whole.text)
        return [_Linear(_Derivative(-1, text=text))], ""

    def _reads(self, part: ParsedExpression) -> set[Expr]:
        """List the fields, positions and time that a text names."""
        leaves = nodes(self.names[name] for name in names_in(part.text) if name in self.names)
        return {*symbols(leaves, "u"), *({*POSITIONS, T} & set(leaves))}

    def _of_product(self, whole: ParsedExpression, outer: Sequence[str]) -> tuple[list[_Linear], str]:
        reads = [self._reads(part) for part in whole.parts]
        of_fields = [k for k, own in enumerate(reads) if symbols(own, "u")]
        if len(of_fields) != 1 or whole.signs[k := of_fields[0]] == "/":
            return [], whole.text
        texts = [sign + part.text for sign, part in zip(whole.signs, whole.parts, strict=True)]
        factors = "".join(texts[:k] + texts[k + 1 :])
        others = set().union(*reads[:k], *reads[k + 1 :])
        if others:
            inner = whole.parts[k].tree
            is_flux = list(outer) == [inner.op] and inner.op in FIRSTS and T not in others
            if not (is_flux and (own := _derivative_of(inner.args[0], ())) and own == _Derivative(own.field)):
                return [], whole.text
            return [_Linear(own._replace(flux_axis=FIRSTS.index(inner.op)), 1, factors)], ""
        linear, rest = self.split(whole.parts[k], outer)
        kept = "".join([*texts[:k], "*" + rest, *texts[k + 1 :]])[1:] if rest else ""
        return [term._replace(factors=factors + term.factors) for term in linear], kept

    def split(self, whole: ParsedExpression, outer: Sequence[str] = ()) -> tuple[list[_Linear], str]:
        """Return the linear terms under these outer derivatives, and the text of the rest, if any."""
        if whole.op == "product":
            return self._of_product(whole, outer)
        if whole.op == "nonlocal":
            return self._of_nonlocal(whole, outer)
        if whole.op == "name" and (own := _derivative_of(whole.tree, outer)):
            is_linear = self.takes_all or 2 * own.laplacians + own.along_x + own.along_y >= 2
            return ([_Linear(own)], "") if is_linear else ([], whole.text)
        linear = list[_Linear]()
        rests = list[tuple[int, str]]()
        inner = [*outer, whole.op] if whole.op in DIFFERENCES else outer
        for sign, part in zip(whole.signs or "+", whole.parts, strict=False):
            terms, rest = self.split(part, inner)
            linear += [term._replace(sign=-term.sign) if sign == "-" else term for term in terms]
            rests += [(-1 if sign == "-" else 1, rest)] if rest else []
        if not (linear and rests):
            return linear, "" if linear else whole.text
        if whole.op in DIFFERENCES:
            return linear, derivative_text(whole.op, rests[0][1])
        return linear, f"({rests[0][1]})" if whole.op == "brackets" else _sum_text(rests)


def _term_text(term: _Linear, fields: Sequence[str]) -> str:
    own = term.derivative
    factor = f"{term.size}*" if term.factors else ""
    if own.text:
        return factor + own.text
    if own.flux_axis is not None:
        return derivative_text(FIRSTS[own.flux_axis], f"{factor}{fields[own.field]}_{'xy'[own.flux_axis]}")
    text = fields[own.field] + (
        f"_{'x' * own.along_x}{'y' * own.along_y}" if own.along_x + own.along_y else ""
    )
    return factor + "laplace(" * own.laplacians + text + ")" * own.laplacians


def split_drift(
    drift: ParsedExpression,
    names: Mapping[str, Expr],
    fields: Sequence[str],
    own: int,
    axes: int,
    takes_all: bool = False,
) -> Split:
    """Split the drift of the field with the number `own`."""
    linear, reaction = _Splitter(names, takes_all).split(drift)
    alike = defaultdict[_Derivative, list[_Linear]](list)
    for term in linear:
        key = term.derivative
        key = key._replace(laplacians=0, along_x=key.along_x + 2 * key.laplacians) if axes == 1 else key
        alike[key].append(term._replace(derivative=key))
    if axes == 1:
        second = alike.pop(_Derivative(own, along_x=2), []) + alike.pop(_Derivative(own, flux_axis=0), [])
        fourth = alike.pop(_Derivative(own, along_x=4), [])
    else:
        second, fourth = (alike.pop(_Derivative(own, count), []) for count in (1, 2))
        pair = _Derivative(own, along_x=2), _Derivative(own, along_y=2)
        if [term[1:] for term in alike[pair[0]]] == [term[1:] for term in alike[pair[1]]]:
            second = second + alike.pop(pair[0])
            alike[pair[1]] = []
    texts = (
        _sum_text([(term.sign, term.size) for term in second]),
        _sum_text([(-term.sign, term.size) for term in fourth]),
        _sum_text([(term.sign, _term_text(term, fields)) for terms in alike.values() for term in terms]),
    )
    return Split(*(text or "0" for text in (*texts, reaction)))
