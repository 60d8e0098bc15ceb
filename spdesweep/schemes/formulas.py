"""What the form of a step's terms tells: which are linear, which are free of units, and which are tamed."""

from collections.abc import Collection
from functools import lru_cache

import numpy as np

from spdesweep.schemes.method import (
    DW,
    DW_OLD,
    NOISES,
    OF_NOISE,
    QUOTIENTS,
    VARIANCE,
    H,
    Method,
    increments_in,
    inner_of,
    is_atom,
    kind_of,
    leaves_of,
    slopes_of,
)
from spdesweep.schemes.plain_step import PlainProblem, PlainStep
from spdesweep.symbolic.expressions import ONE, ZERO, Expr, evaluate, nodes, substitute

ALL_KINDS = frozenset({"value", "operator", "reaction", *OF_NOISE, *QUOTIENTS})


def _reads(expression: Expr, kinds: Collection[str]) -> bool:
    return any(kind_of(leaf) in kinds for leaf in leaves_of([expression]))


def is_linear(expression: Expr, varying: frozenset[str] = ALL_KINDS) -> bool:
    """Tell whether a term is affine in the atoms of these kinds."""
    tests = [part for node in nodes([expression]) if node.op == "if_less" for part in node.args[:2]]
    for own, slope in slopes_of(expression):
        if _reads(own, varying):
            inner = inner_of(own)
            is_straight = not inner or (
                kind_of(own) == "dg" and "dg" not in varying and is_linear(inner, varying)
            )
            if _reads(slope, varying) or not is_straight:
                return False
    return not any(_reads(test, varying) for test in tests)


@lru_cache(maxsize=1024)
def is_homogeneous(expression: Expr) -> bool:
    """Tell whether a term scales with the field's unit, so that it can be taken in any unit."""
    degree: dict[Expr, float] = {}
    for node in nodes([expression]):
        parts = [degree[arg] for arg in node.args]
        if not parts:
            degree[node] = np.nan if inner_of(node) else is_atom(node) and kind_of(node) not in QUOTIENTS
        elif node.op in ("mul", "div"):
            degree[node] = parts[0] + (parts[1] if node.op == "mul" else -parts[1])
        else:
            is_kept = len(set(parts)) == 1 and (node.op in ("add", "sub", "neg") or parts[0] == 0)
            degree[node] = parts[0] if is_kept else np.nan
    return degree[expression] == 1


@lru_cache(maxsize=1024)
def multiplies_state_by_increments(method: Method) -> bool:
    """Tell whether the increments reach the gap even where g is constant, as in a balanced method."""
    for formula in method.formulas:
        atoms = [leaf for leaf in nodes([formula]) if kind_of(leaf) in OF_NOISE]
        plain = substitute(
            formula, {a: NOISES.get(kind_of(a), ONE if kind_of(a) == "g" else ZERO) for a in atoms}
        )
        pairs = slopes_of(plain)
        if any(increments_in(slope) or (inner_of(own) and increments_in(own)) for own, slope in pairs):
            return True
    return False


@np.errstate(all="ignore")
def is_tamed(expression: Expr) -> bool:
    """Tell whether a term is c·E/D, where D is positive and grows like ‖E‖ or |E|. It is then bounded."""
    if expression.op != "div":
        return False
    above, below = expression.args
    sizes = [node for node in nodes([below]) if node.op == "abs" or kind_of(node) == "norm"]
    if not sizes or set(leaves_of([substitute(below, {sizes[-1]: ONE})])) - {H}:
        return False
    generator = np.random.default_rng(0)
    size = np.append(0, np.geomspace(1e-6, 1e60, 23))
    tried = {leaf: generator.uniform(1, 2, len(size)) for leaf in leaves_of([expression])} | {
        H: np.float64(0.01)
    }
    ratio = evaluate([above / (inner_of(sizes[-1]) or sizes[-1].args[0])], tried.__getitem__)[0]
    divisor = evaluate([substitute(below, {sizes[-1]: DW_OLD})], (tried | {DW_OLD: size}).__getitem__)[0]
    return bool(np.ptp(ratio) <= 1e-12 * abs(ratio).max() and (divisor > 1e-9 * (1 + size)).all())


@lru_cache(maxsize=1024)
def without_tamed_terms(method: Method) -> Method:
    """Return the method that differs from this one by bounded terms, as it acts on states far out."""
    stages = []
    for stage in method.stages:
        kept = {t: w for t, w in zip(stage.terms, stage.weights, strict=True) if not is_tamed(t.expression)}
        stages.append(stage._replace(terms=tuple(kept), weights=tuple(kept.values())))
    return Method(tuple(stages), method.calculus)


@lru_cache(maxsize=1024)
def keeps_sums(method: Method) -> bool:
    """Tell whether a sum that the equation conserves is conserved by the step too."""
    for own, slope in (pair for formula in method.formulas for pair in slopes_of(formula)):
        others = {leaf for leaf in nodes([slope]) if leaf.op == "symbol"} - {H}
        if kind_of(own) in OF_NOISE - QUOTIENTS.keys():
            others -= {DW, DW_OLD, VARIANCE}
        if kind_of(own) != "value":
            others = {leaf for leaf in others if kind_of(leaf) != "norm"}
        if kind_of(own) in QUOTIENTS or (others and kind_of(own) != "norm"):
            return False
    return bool(abs(PlainStep(method, PlainProblem(), 0.37, {}, 1.0).new.item() - 1) < 1e-12)


def reads_increments(method: Method) -> bool:
    """Tell whether a linearised step may hold ΔW even where g′ vanishes."""
    return "g/X" in method.kinds or multiplies_state_by_increments(method)
