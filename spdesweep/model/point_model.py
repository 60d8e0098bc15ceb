"""A problem without space: each field is one number, the amplitude of the domain's smoothest wave.

It answers questions of size and of growth, for which the shape of a state does not matter.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from spdesweep.model.problem import Problem
from spdesweep.space.grid import Grid
from spdesweep.space.nonlocal_terms import nonlocal_map
from spdesweep.space.operators import spectrum_of
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.expressions import (
    DIFFERENCES,
    MESH_WIDTHS,
    NODE_VARIANCES,
    POSITIONS,
    ZERO,
    Expr,
    T,
    apply,
    evaluate,
    field_maps,
    nodes,
    rewrite,
    state,
)

# Terms in x and t are tried at a few nodes, and at these times.
_NODES = 9
_TIMES = (0.0, 0.037, 0.61, 2.9, 23.0)


class PointModel:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        model = problem.model
        wavenumber = math.pi / max(axis.length for axis in grid.axes)
        factors = {
            op: -(wavenumber**2) if degree == 2 else wavenumber for op, (degree, _) in DIFFERENCES.items()
        }
        drifts = [part for field in model.fields for part in (field.reaction, field.coupling)]
        # With half of each nonlocal term's gain, f − mean(f) does not vanish.
        factors |= {
            op: nonlocal_map(op, grid).typical_gain / 2 for op in field_maps([*drifts, *problem.noise.g])
        }

        def plain(root: Expr) -> Expr:
            return rewrite(root, lambda node: node.args[0] * factors[node.op] if node.op in factors else node)

        self.fields = len(model.fields)
        terms = problem.noise.terms
        self.reactions = [plain(field.reaction + field.coupling) for field in model.fields]
        # Several terms count by the sum of their sizes.
        self.g = [
            plain(sum((apply("abs", term.g[f]) for term in terms), ZERO) if terms[1:] else terms[0].g[f])
            for f in range(self.fields)
        ]
        self.spectrum = spectrum_of(model.linear_parts, grid)
        self.damping = self.spectrum.min(axis=1)
        self.variance = problem.noise.largest_variance(grid)
        used = set(nodes([*problem.sources, *(end for field in model.fields for end in field.ends)]))
        at = np.linspace(0, grid.size - 1, _NODES if used & set(POSITIONS) else 1).astype(int)
        at, times = (part.ravel() for part in np.meshgrid(at, _TIMES if T in used else _TIMES[:1]))
        self._leaves: dict[Expr, Any] = {name: values[at] for name, values in grid.positions.items()}
        self._leaves |= {T: times} | dict.fromkeys(MESH_WIDTHS, grid.dx)
        self._leaves |= {
            name: t.law.variances(grid).max() for t, name in zip(terms, NODE_VARIANCES, strict=False)
        }

    def values(self, expressions: Sequence[Expr], u: np.ndarray) -> np.ndarray:
        """Evaluate expressions at the states u[field, ...], as [expression, ..., place and time]."""

        def leaf(node: Expr) -> Any:
            return (
                u[node.value[1], ..., None]
                if node.value[0] == "u"
                else np.asarray(self._leaves.get(node, 0.0))
            )

        shape = (*u.shape[1:], len(self._leaves[T]))
        return np.array([np.broadcast_to(value, shape) for value in evaluate(expressions, leaf)])

    @cached_property
    def _slopes(self) -> list[Expr]:
        return [derivative(e, state(g)) for e in (*self.reactions, *self.g) for g in range(self.fields)]

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """Return R′ and g′, as [R or g, field, field, ..., place and time]."""
        values = self.values(self._slopes, u)
        return values.reshape(2, self.fields, self.fields, *values.shape[1:])

    @np.errstate(all="ignore")
    def rates(self, u: np.ndarray, sigma: float) -> np.ndarray:
        """Return the rate at which each two fields act on each other, as [field, field, ...].

        These are |R′_fg·R′_gf|^½ + σ²·Qᵢᵢ·|g′_fg·g′_gf|, which no change of a field's unit alters.
        """
        reaction, noise = (abs(part * part.swapaxes(0, 1)) for part in self.slopes(u))
        rates = np.sqrt(reaction) + (sigma**2 * self.variance * noise if sigma else 0)
        return np.asarray(np.nan_to_num(rates, posinf=np.inf).max(axis=-1))


point_model_of = lru_cache(maxsize=128)(PointModel)
