"""Sums of the fields in which no step changes the gap, such as the mass under Neumann ends."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from spdesweep.model.semidiscrete import System
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.derivatives import has_derivatives
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    ONE,
    ZERO,
    Expr,
    T,
    evaluate,
    reads_other_nodes,
    rewrite,
    state,
    symbol,
    symbols,
)

_PROBES = 2000
_WHOLE_STATES = 32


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
    return symbol("nearby", node.digest.hex()) if reads_other_nodes(node) else node


def _sizes(generator: np.random.Generator, count: int) -> np.ndarray:
    return np.asarray(10 ** np.where(np.arange(count) % 3, 0, generator.uniform(-6, 6, count)))


def _has_own_ends(system: System) -> bool:
    """Tell whether the domain's kinds of end do not decide which totals A keeps."""
    model = system.problem.model
    return model.is_coupled or model.has_mixed_ends or bool(model.robin_ends)


def _changes_of_totals(
    system: System, generator: np.random.Generator, whole: Sequence[Expr], local: Sequence[Expr] = ()
) -> np.ndarray:
    """Sample what expressions add to each field's total, between two random states.

    Given their `local` parts, they are reactions: those parts are left out, and −Au is counted where A is
    coupled.
    """
    changes = []
    sizes = []
    count = system.fields
    for index, time in enumerate(np.geomspace(1e-4, 1e4, _WHOLE_STATES)):
        draw = generator.normal if index % 2 else generator.uniform
        u = draw(size=(count, 2, system.grid.size)) * _sizes(generator, _WHOLE_STATES)[index]
        parts: list[Any] = [
            system.evaluate(whole, u, time),
            np.negative(system.evaluate(local or [ZERO] * count, u, time)),
        ]
        parts += [-system.operator.times(u)] if local and _has_own_ends(system) else []
        totals = np.sum(parts, axis=(0, -1))
        changes.append(totals[:, 0] - totals[:, 1])
        sizes.append(np.abs(parts).sum(axis=(0, 2, 3)))
    rows = _normalised(np.array(changes), np.array(sizes))
    return rows if len(rows) > count else np.eye(count)


@lru_cache(maxsize=64)
@np.errstate(all="ignore")
def conserved_of(system: System, is_noisy: bool) -> Conserved:
    """Find the sums on which R′ and g′ vanish, by trying them at random states of many sizes."""
    model = system.problem.model
    noise = system.problem.noise
    count = system.fields
    generator = np.random.default_rng(0)
    each = np.eye(count)
    sizes = _sizes(generator, _PROBES)
    node = generator.integers(system.grid.size, size=_PROBES)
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

    without_derivatives = [rewrite(r, lambda n: ZERO if n.op in DIFFERENCES else n) for r in model.reactions]
    if model.has_nonlocal_reaction:
        # Such a term can take from the total what a local one adds, so only whole states tell.
        without_derivatives = [ZERO] * count
    local = [0 * each, *slopes(without_derivatives)]
    fluxes = list[np.ndarray]()
    outflows = list[np.ndarray]()
    for number, term in enumerate(noise.terms if is_noisy else ()):
        rows = [own * driven for own in slopes(term.g) for driven in term.driven]
        if term.law.is_conservative:
            fluxes = fluxes + rows
            outflows = outflows + ([] if model.domain.conserves_mass else rows)
        elif term.law.covariance == "scalar" and has_derivatives(term.g):
            totals = _changes_of_totals(
                system, generator, system.terms.g[number * count : (number + 1) * count]
            )
            fluxes = fluxes + rows
            outflows = outflows + [totals * driven for driven in term.driven]
        else:
            local += rows
    fluxes += [spreading := each[[f.linear_part.spreads for f in model.fields]]]
    outflows += [] if model.domain.conserves_mass or _has_own_ends(system) else [spreading]
    if not model.is_local or _has_own_ends(system):
        outflows.append(_changes_of_totals(system, generator, system.terms.reaction, without_derivatives))
        fluxes += slopes([field.reaction + field.coupling for field in model.fields])
    return Conserved(_onto_null_space(local + outflows), _onto_null_space(local + fluxes))
