"""Sums of the fields in which no step changes the gap, such as the mass under Neumann ends."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spdesweep.model.semidiscrete import System
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    ONE,
    ZERO,
    Expr,
    T,
    evaluate,
    rewrite,
    state,
    symbol,
    symbols,
)

_PROBES, _WHOLE_STATES = 2000, 32


class Conserved(NamedTuple):
    """Projections of the fields: onto the sums conserved in the mean over space, and at each node."""

    in_the_mean: np.ndarray
    at_each_node: np.ndarray

    def part_of(self, gap: np.ndarray) -> np.ndarray:
        """Project gaps [..., node, field] onto the conserved sums."""
        mean = gap.mean(axis=-2, keepdims=True)
        return mean @ self.in_the_mean + (gap - mean) @ self.at_each_node

    def among(self, is_free: np.ndarray) -> "Conserved":
        """Return the projections for gaps that are zero in all but the fields that `is_free` selects."""
        identity = np.eye(len(is_free))
        return Conserved(*(identity - _onto_null_space([own * is_free]) for own in self))


def _normalised(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    largest = sizes.max(axis=1, keepdims=True)
    return np.asarray((rows / np.where(largest > 0, largest, 1))[np.isfinite(rows).all(axis=1)])


def _onto_null_space(parts: Sequence[np.ndarray]) -> np.ndarray:
    _, values, vectors = np.linalg.svd(np.concatenate(parts), full_matrices=False)
    null = vectors[values < 1e-11]
    return np.where(abs(null.T @ null) < 1e-14, 0, null.T @ null)


def _named(node: Expr) -> Expr:
    """Replace a difference or a jump by a variable of its own."""
    if node.op == "if_less" and any(symbols(node.args[:2], kind) for kind in ("u", "nearby", "jump")):
        side = symbol("jump", (node.args[0] - node.args[1]).digest.hex())
        return side * node.args[2] + (ONE - side) * node.args[3]
    return symbol("nearby", node.digest.hex()) if node.op in DIFFERENCES else node


def _sizes(generator: np.random.Generator, count: int) -> np.ndarray:
    return np.asarray(10 ** np.where(np.arange(count) % 3, 0, generator.uniform(-6, 6, count)))


def _changes_of_totals(system: System, generator: np.random.Generator) -> np.ndarray:
    """Sample what the reactions' differences add to each field's total, between two random states."""
    reactions, changes, sizes = system.problem.model.reactions, [], []
    local = [rewrite(r, lambda node: ZERO if node.op in DIFFERENCES else node) for r in reactions]
    for index, time in enumerate(np.geomspace(1e-4, 1e4, _WHOLE_STATES)):
        draw = generator.normal if index % 2 else generator.uniform
        u = draw(size=(system.fields, 2, system.grid.size)) * _sizes(generator, _WHOLE_STATES)[index]
        whole, own = (np.array(system.evaluate(part, u, time)) for part in (system.terms.reaction, local))
        totals = (whole - own).sum(axis=-1)
        changes.append(totals[:, 0] - totals[:, 1])
        sizes.append((abs(whole) + abs(own)).sum(axis=(1, 2)))
    rows = _normalised(np.array(changes), np.array(sizes))
    return rows if len(rows) > system.fields else np.eye(system.fields)


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def conserved_of(system: System, is_noisy: bool) -> Conserved:
    """Find the sums on which R′ and g′ vanish, by trying them at random states of many sizes."""
    model, noise, count = system.problem.model, system.problem.noise, system.fields
    generator, each = np.random.default_rng(0), np.eye(count)
    sizes, node = _sizes(generator, _PROBES), generator.integers(system.grid.size, size=_PROBES)
    probes = {name: values[node] for name, values in system.leaves.items()}
    probes[T] = 10 ** generator.uniform(-6, 6, _PROBES)

    def leaf(name: Expr) -> np.ndarray:
        if name not in probes:
            probes[name] = generator.normal(size=_PROBES) * sizes
            probes[name][::2] = abs(probes[name][::2])
        return probes[name]

    def slopes(expressions: Sequence[Expr]) -> list[np.ndarray]:
        named = [rewrite(e, _named) for e in expressions]
        variables = [*map(state, range(count)), *symbols(named, "jump"), *symbols(named, "nearby")]
        found = [evaluate([derivative(e, variable) for e in named], leaf) for variable in variables]
        rows = [np.column_stack([np.broadcast_to(value, _PROBES) for value in row]) for row in found]
        return [_normalised(row, abs(row)) for row in rows]

    local = slopes([rewrite(r, lambda n: ZERO if n.op in DIFFERENCES else n) for r in model.reactions])
    of_noise = slopes(noise.g) if is_noisy else []
    of_noise = of_noise if noise.shared else [rows * field for rows in of_noise for field in each]
    fluxes = [
        each[[f.linear_part.spreads for f in model.fields]],
        *(of_noise if noise.is_conservative else []),
    ]
    local += [0 * each, *([] if noise.is_conservative else of_noise)]
    outflows = [] if model.domain.conserves_mass else fluxes
    if model.is_local:
        return Conserved(_onto_null_space(local + outflows), _onto_null_space(local + fluxes))
    in_the_mean = _onto_null_space([*local, *outflows, _changes_of_totals(system, generator)])
    return Conserved(in_the_mean, _onto_null_space(local + fluxes + slopes(model.reactions)))
