"""Weighted sums of products: the algebra that brings a line of a step into its normal form."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import mul
from typing import NamedTuple

from spdesweep.schemes.method import DW, DW_OLD, NOISES, QUOTIENTS, H, Term, atom, kind_of, value_read_by
from spdesweep.symbolic.expressions import ONE, ZERO, Expr, constant, power

# Two sums are multiplied out only if that gives at most this many products.
_MOST_PRODUCTS = 64


class Product(NamedTuple):
    """Factors with their exponents, passed through a function of hA."""

    factors: frozenset[tuple[Expr, float]] = frozenset()
    through: str = ""

    def holds_only(self, *leaves: Expr) -> bool:
        return not self.through and all(factor in leaves for factor, _ in self.factors)

    def times(self, other: "Product") -> "Product":
        exponents = dict(self.factors)
        for factor, exponent in other.factors:
            exponents[factor] = round(exponents.get(factor, 0) + exponent, 12)
        return Product(
            frozenset(item for item in exponents.items() if item[1]), self.through or other.through
        )


Sum = Mapping[Product, float]


def single(factor: Expr) -> Sum:
    return {Product(frozenset({(factor, 1.0)})): 1.0}


def total(weighted: Iterable[tuple[Product, float]]) -> Sum:
    found = dict[Product, float]()
    for product, weight in weighted:
        found[product] = found.get(product, 0.0) + weight
    return {product: weight for product, weight in found.items() if weight}


def added(first: Sum, second: Sum, factor: float = 1.0) -> Sum:
    return total([*first.items(), *((product, factor * weight) for product, weight in second.items())])


def is_scalar(own: Sum) -> bool:
    return all(product.holds_only(H) for product in own)


def has_functions(own: Sum) -> bool:
    """Tell whether any product is passed through a function of hA."""
    return any(product.through for product in own)


def _pair(exponents: Counter[Expr]) -> None:
    """Join R(X) and g(X) with a divisor X into their quotients, and then g(X) with ΔW into the noise."""
    for quotient, kind in QUOTIENTS.items():
        for own in [factor for factor in exponents if kind_of(factor) == kind]:
            value = atom("value", of := value_read_by(own))
            count = max(0, min(exponents[own], -exponents[value]))
            exponents.update({own: -count, value: count, atom(quotient, of): count})
    factors = [factor for factor, exponent in exponents.items() if kind_of(factor) == "g" and exponent]
    for noise, increment in NOISES.items():
        if len(factors) == 1 and exponents[factors[0]] == exponents[increment] == 1:
            exponents.update({factors[0]: -1, increment: -1, atom(noise, value_read_by(factors[0])): 1})


def term_of(product: Product) -> Term:
    exponents: Counter[Expr] = Counter(dict(product.factors))
    of_h = float(exponents.pop(H, 0))
    _pair(exponents)
    ordered = sorted(exponents.items(), key=lambda item: item[0].digest)
    above, below = (
        reduce(mul, (power(factor, constant(sign * n)) for factor, n in ordered if sign * n > 0), ONE)
        for sign in (1, -1)
    )
    return Term(above / below, of_h, product.through)


def terms_in(own: Sum) -> dict[Term, float]:
    found = {term_of(product): weight for product, weight in own.items()}
    return dict(sorted(found.items(), key=lambda item: item[0].order))


def expression_of(own: Sum) -> Expr:
    """Write a sum that has no function of hA as one expression."""
    parts = (power(H, constant(t.power)) * weight * t.expression for t, weight in terms_in(own).items())
    return sum(parts, ZERO)


def _as_one_product(own: Sum) -> Sum:
    return own if len(own) <= 1 else single(expression_of(own))


def _is_multiplied_out(own: Sum) -> bool:
    """Tell whether a factor is taken into a sum beside it, where it may find a g(X) or an R(X) to join."""

    def is_divisor(product: Product) -> bool:
        return all(f == H or (kind_of(f) == "value" and exponent < 0) for f, exponent in product.factors)

    return all(product.holds_only(H, DW, DW_OLD) or is_divisor(product) for product in own)


def multiplied(first: Sum, second: Sum) -> Sum:
    """Multiply two sums. One may hold functions of hA only if the other is scalar."""
    is_short = len(first) * len(second) <= _MOST_PRODUCTS
    is_needed = has_functions(first) or has_functions(second)
    if not (is_needed or (is_short and (_is_multiplied_out(first) or _is_multiplied_out(second)))):
        first, second = _as_one_product(first), _as_one_product(second)
    return total((a.times(b), one * other) for a, one in first.items() for b, other in second.items())


def raised(own: Sum, exponent: float) -> Sum:
    """Raise a sum that is not zero to a power. Unless that is whole, the sum must be c·hᵖ with c > 0."""
    ((product, weight),) = _as_one_product(own).items()
    return {Product(frozenset((factor, n * exponent) for factor, n in product.factors)): weight**exponent}
