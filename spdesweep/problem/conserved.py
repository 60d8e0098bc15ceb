"""Sums of the fields in which no step changes the gap, such as the mass under Neumann ends."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.problem.calculus import derivative
from spdesweep.problem.expressions import Expr, X, evaluate, rewrite, symbol, symbols
from spdesweep.problem.model import state
from spdesweep.problem.semidiscrete import System

_PROBES = 2000


class Conserved(NamedTuple):
    """Projections of the fields: onto the sums conserved in the mean over x, and at each node."""

    in_the_mean: np.ndarray
    at_each_node: np.ndarray

    def part_of(self, gap: np.ndarray) -> np.ndarray:
        """Of gaps [..., node, field]."""
        mean = gap.mean(axis=-2, keepdims=True)
        return mean @ self.in_the_mean + (gap - mean) @ self.at_each_node


def _onto_null_space(parts: Sequence[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(parts)
    rows = rows[np.isfinite(rows).all(axis=1)]
    sizes = abs(rows).max(axis=1, keepdims=True)
    _, values, vectors = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1), full_matrices=False)
    null = vectors[values < 1e-11]
    return np.where(abs(null.T @ null) < 1e-14, 0, null.T @ null)


def _named(node: Expr) -> Expr:
    return symbol("laplace", node.digest.hex()) if node.op == "laplace" else node


@lru_cache(maxsize=64)
def conserved_of(system: System, is_noisy: bool) -> Conserved:
    """A sum is conserved if R′ and g′ vanish on it, which is tried at random states of many sizes."""
    model, noise, count = system.problem.model, system.problem.noise, len(system.operators)
    generator, each = np.random.default_rng(0), np.eye(count)
    sizes = 10 ** np.where(np.arange(_PROBES) % 3, 0, generator.uniform(-6, 6, _PROBES))
    probes = {X: generator.choice(system.x, _PROBES)}

    def leaf(name: Expr) -> np.ndarray:
        if name not in probes:
            probes[name] = generator.normal(size=_PROBES) * sizes
            probes[name][::2] = abs(probes[name][::2])
        return probes[name]

    def slopes(expressions: Sequence[Expr], variable: Expr) -> np.ndarray:
        values = evaluate([derivative(e, variable) for e in expressions], leaf)
        return np.column_stack([np.broadcast_to(value, _PROBES) for value in values])

    reactions, states = [rewrite(f.reaction, _named) for f in model.fields], [state(f) for f in range(count)]
    local = [0 * each, *(slopes(reactions, u) for u in states)]
    for kicks in (slopes(noise.g, u) for u in states if is_noisy):
        local += [kicks] if noise.shared else [kicks * field for field in each]
    fluxes = [slopes(reactions, name) for name in symbols(reactions, "laplace")]
    spreading = [*fluxes, each[[bool(f.diffusion or f.hyperdiffusion) for f in model.fields]]]
    # Away from Dirichlet ends a Laplacian sums to zero, if its weight is the same everywhere.
    leaks = spreading if model.boundary == "dirichlet" else [flux - flux[0] for flux in fluxes]
    return Conserved(_onto_null_space(local + leaks), _onto_null_space(local + spreading))
