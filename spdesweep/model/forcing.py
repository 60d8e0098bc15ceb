"""How an equation changes with time: its terms in t, their slowest beat, and the step that resolves them."""

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from spdesweep.model.problem import Problem
from spdesweep.model.semidiscrete import System
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    ZERO,
    Expr,
    T,
    evaluate,
    nodes,
    reads_other_nodes,
    rewrite,
)
from spdesweep.symbolic.intervals import Interval, enclose, point

WAVES = ("sin", "cos")
_MOST_NODES = 16
# Beats are sums of at least and at most this many frequencies.
_LEAST_ORDER = 4
_MOST_ORDER = 8
_MOST_BEATS = 100_000
# A step resolves a term if the term varies within steps by this share of its variation over the whole time.
_RESOLVED = 0.25
_DEEPEST_LEVEL = 21


def all_terms(problem: Problem) -> list[Expr]:
    return [*problem.sources, *(end for field in problem.model.fields for end in field.ends)]


def changes_with_time(problem: Problem) -> bool:
    return T in nodes(all_terms(problem))


def terms_in_time(roots: Iterable[Expr]) -> list[Expr]:
    """List the parts that depend on t but not on the state, arguments first."""
    of_states = set[Expr]()
    of_time = dict[Expr, None]()
    for node in nodes(roots):
        is_state = node.op == "symbol" and node.value[0] == "u"
        if is_state or reads_other_nodes(node) or of_states.intersection(node.args):
            of_states.add(node)
        elif node == T or of_time.keys() & set(node.args):
            of_time[node] = None
    return list(of_time)


def at_some_nodes(system: System) -> Callable[[Expr], Any]:
    """Return a function that gives any symbol but t at a few nodes, or at one if it is the same at all."""
    at = np.unique(np.linspace(0, system.grid.size - 1, _MOST_NODES).astype(int))
    return lambda leaf: values[at] if np.ptp(values := system.leaves[leaf]) else values[:1]


def frequency_of(wave: Expr) -> Expr | None:
    """Return the mean slope of a sine's phase, or None if the phase is not linear in t up to other sines."""
    phase = rewrite(wave.args[0], lambda node: ZERO if node.op in WAVES and T in nodes([node]) else node)
    slope = derivative(phase, T)
    return None if T in nodes([slope]) else slope


def _order(terms: list[Expr]) -> int:
    """Count the sines that a term multiplies together. Other functions of them have every harmonic."""
    degree: dict[Expr, int] = {}
    for term in terms:
        parts = [degree.get(arg, 0) for arg in term.args]
        if not any(parts):
            degree[term] = int(term.op in WAVES)
        elif term.op in ("add", "sub", "neg", "mul") or (term.op == "div" and not parts[1]):
            degree[term] = sum(parts) if term.op == "mul" else max(parts)
        else:
            degree[term] = _MOST_ORDER
    return min(_MOST_ORDER, max([_LEAST_ORDER, *degree.values()]))


def frequencies(system: System, roots: Iterable[Expr]) -> np.ndarray:
    slopes = [frequency_of(term) for term in terms_in_time(roots) if term.op in WAVES]
    values = evaluate(filter(None, slopes), at_some_nodes(system))
    found = np.unique(abs(np.concatenate([[0.0], *map(np.ravel, values)])))
    return np.asarray(found[found > 0])


@lru_cache(maxsize=256)
def slowest_period(system: System, dt: float) -> float:
    """Return the period of the slowest beat in the gap's equation, in steps, or 0 if nothing swings.

    A beat is a sum of a few frequencies with either sign. Steps see a frequency only up to 2π/Δt.
    """
    own = frequencies(system, system.problem.changing) * dt
    sums = np.zeros(1)
    if not own.size:
        return 0.0
    round_off = 1e-11 * own.max()
    for _ in range(_order(terms_in_time(system.problem.changing))):
        if sums.size * own.size <= _MOST_BEATS:
            sums = np.sort(abs(np.add.outer(sums, [0, *own, *-own])), axis=None)
            sums = sums[np.diff(sums, prepend=-1) > round_off / 100]
    seen = abs(sums - 2 * math.pi * np.round(sums / (2 * math.pi)))
    return 2 * math.pi / float(np.min(seen, where=seen > round_off, initial=math.inf))


@np.errstate(all="ignore")
def _unresolved_shares(system: System, terms: list[Expr], end: float, level: int) -> list[float]:
    """Enclose terms over each of 2^level steps, and compare their widths with their variation."""
    edges = np.linspace(1e-12 * end, (1 - 1e-12) * end, 2**level + 1)[:, None]
    leaf = at_some_nodes(system)
    steps = Interval(edges[:-1], edges[1:])
    shares = []
    for low, high in enclose(terms, lambda name: steps if name == T else point(leaf(name)), is_proof=False):
        is_finite = np.isfinite(high - low)
        middle = np.median(np.where(is_finite, low + high, 0), axis=0) / 2
        distance = np.maximum(low - middle, middle - high)
        variation = np.maximum(distance, 0).sum(where=is_finite)
        width = np.sum(high - low, where=is_finite)
        shares.append(float(width / variation) if width else 0.0)
    return shares


@lru_cache(maxsize=64)
def resolution_of_forcing(system: System, end: float) -> tuple[float, float]:
    """Return the least level at which 2^level steps to `end` resolve R, g and the data at the ends.

    It is infinite if none is found. With it comes the share of a term that jumps which those steps can miss.
    """
    terms = terms_in_time(all_terms(system.problem))
    has_jump = [any(node.op == "if_less" for node in nodes([term])) for term in terms]
    for level in range(3, _DEEPEST_LEVEL + 1) if terms else ():
        shares = _unresolved_shares(system, terms, end, level)
        if max(shares) <= _RESOLVED:
            return level, float(np.max(shares, where=has_jump, initial=0.0))
    return (math.inf if terms else 0), 0.0
