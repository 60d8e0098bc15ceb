"""GMRES across lanes, for a Jacobian that is written out in the array "factors". Its basis follows that.

With filters the Jacobian is dense, so each product is a derivative at the present iterate.
"""

from collections.abc import Callable

from spdesweep.jit.lanes import Code, Memory, Mutable, Value, maximum, where
from spdesweep.model.terms import Terms
from spdesweep.solver.step.equations import ImplicitStage
from spdesweep.solver.step.kernel_layout import MISFIT, SHIFT, TARGET, KernelLayout
from spdesweep.solver.step.newton import layout_for, sparse_format

_MOST_ITERATIONS = 600
# A cycle that leaves more of the squared residual has stalled.
_STALLED = 0.8
_BASIS_VALUES, _SHORTEST_BASIS, _LONGEST_BASIS = 2**23, 12, 100


def basis_size(unknowns: int, width: int) -> int:
    return min(max(_BASIS_VALUES // (unknowns * width), _SHORTEST_BASIS), _LONGEST_BASIS, unknowns)


def storage_rows(unknowns: int, width: int, band: int) -> int:
    size = basis_size(unknowns, width)
    return unknowns * (band + size + 1) + size * (size + 3)


class _Gmres:
    """GMRES, preconditioned on the right by transforms, and by a scaling where the reaction dominates."""

    def __init__(self, layout: KernelLayout, equation: ImplicitStage) -> None:
        self.layout, self.code, self.equation = layout, layout.code, equation
        self.band, self.size = sparse_format(equation), layout.whole_setting("basis_size")
        self.jacobian, self.scaling = layout.array("factors"), layout.array("scaling")
        self.basis = self.jacobian.from_row(layout.rows * self.band.width)
        small = self.vector(self.size + 1)
        self.cosines, self.sines, self.weights, self.triangle = (
            small.from_row(self.size * k) for k in range(4)
        )

    def vector(self, index: Value | int) -> Memory:
        return self.basis.from_row(self.layout.rows * index)

    def fill(self, out: Memory, value: Callable[[Value], Value], beside: Memory | None = None) -> Value:
        """Write a vector, and return its product with `beside`, or with itself."""
        total = Mutable(self.code.number(0))
        with self.code.loop(self.layout.rows) as row:
            out[row] = found = value(row)
            total.value += found * (found if beside is None else beside[row])
        return total.value

    def start(self) -> None:
        layout = self.layout
        with layout.table.each_node() as node:
            for f, slots in enumerate(self.band.slots):
                own = (
                    self.jacobian[(node * layout.fields + f) * self.band.width + slots[0]]
                    + layout.work[SHIFT]
                )
                plain = abs(layout.table.coefficient(node, "implicit", f, f, 0)) + 1e-300
                layout.put("scaling", node, f, 1 / maximum(abs(own) / plain, 1))
                layout.put("update", node, f, self.code.number(0))

    def multiply(self, x: Memory, out: Memory) -> None:
        layout, shift = self.layout, self.layout.work[SHIFT]
        if self.equation.tangent:
            layout.bound["direction"] = x
            products = layout.with_maps_applied({"": self.equation.tangent})
            with layout.table.each_node() as node:
                for (_, f), value in layout.each(products, node).items():
                    out[node * layout.fields + f] = value + shift * x[node * layout.fields + f]
            return
        with layout.table.each_node() as node:
            for f, keys in enumerate(self.equation.jacobian):
                row = node * layout.fields + f
                entries = self.jacobian.from_row(row * self.band.width)
                terms = (
                    entries[slot] * x[layout.table.neighbour(node, k) * layout.fields + g]
                    for slot, (g, k) in enumerate(keys)
                )
                out[row] = sum(terms, shift * x[row])

    def corrected(self, x: Memory) -> Memory:
        routine, program, scratch = map(self.layout.whole_setting, ("transform", "program", "scratch"))
        out = self.layout.array("correction")
        self.code.call(routine, program, x.address, out.address, scratch)
        self.fill(out, lambda row: out[row] * self.scaling[row])
        return out

    def misfit(self) -> Value:
        """Leave the residual of the current update as the first vector."""
        self.multiply(self.layout.array("update"), first := self.vector(0))
        return self.fill(first, lambda row: self.jacobian[(row + 1) * self.band.width - 1] - first[row])

    def _orthogonalised(self, k: Value) -> Value:
        """Orthogonalise by modified Gram–Schmidt. A pass subtracts one vector and takes the next product."""
        new, column = self.vector(k + 1), self.triangle.from_row(k * self.size)
        product = Mutable(self.fill(new, new.__getitem__, self.vector(0)))
        with self.code.loop(k + 1) as i:
            column[i] = weight = product.value
            product.value = self.fill(
                new, lambda row: new[row] - weight * self.vector(i)[row], self.vector(i + 1)
            )
        return product.value.sqrt()

    def extend(self, k: Value, length: Mutable, rest: Mutable, is_active: Value) -> None:
        """Take one iteration.

        A lane that is done gets zero weights, so the others do not change its update.
        """
        last, inverse = self.vector(k), 1 / length.value
        self.fill(last, lambda row: where(is_active, last[row] * inverse, 0))
        self.multiply(self.corrected(last), self.vector(k + 1))
        length.value, column = self._orthogonalised(k), self.triangle.from_row(k * self.size)
        with self.code.loop(k) as i:
            upper, lower, cosine, sine = column[i], column[i + 1], self.cosines[i], self.sines[i]
            column[i], column[i + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
        radius = (column[k] * column[k] + length.value * length.value).sqrt()
        is_active &= radius > 0
        cosine, sine = where(is_active, column[k] / radius, 0), where(is_active, length.value / radius, 0)
        self.cosines[k], self.sines[k], column[k] = cosine, sine, where(is_active, radius, 1)
        self.weights[k], rest.value = where(is_active, cosine * rest.value, 0), -sine * rest.value

    def add_to_update(self, count: Value) -> None:
        total, update = self.layout.array("residual"), self.layout.array("update")
        self.fill(total, lambda _: self.code.number(0))
        with self.code.loop(count, backwards=True) as k:
            column = self.triangle.from_row(k * self.size)
            weight = self.weights[k] / column[k]
            with self.code.loop(k) as i:
                self.weights[i] -= weight * column[i]
            self.fill(total, lambda row: total[row] + weight * self.vector(k)[row])
        correction = self.corrected(total)
        self.fill(update, lambda row: update[row] + correction[row])


def write_gmres(code: Code, terms: Terms, equation: ImplicitStage) -> None:
    """Write GMRES for (J + SHIFT·I)·update = residual. It aims at TARGET, and returns the iterations."""
    layout = layout_for(code, terms, equation)
    gmres, iterations, before = (
        _Gmres(layout, equation),
        Mutable(code.integer(0)),
        Mutable(code.number(float("inf"))),
    )
    gmres.start()
    with code.loop(_MOST_ITERATIONS + 1):
        layout.work[MISFIT] = misfit = gmres.misfit()
        goes_on = (misfit > layout.work[TARGET]) & (misfit < before.value * _STALLED)
        with code.when(~goes_on.any() | ~(iterations.value < _MOST_ITERATIONS)):
            code.finish(iterations.value)
        before.value, count = where(goes_on, misfit, 0), Mutable(code.integer(0))
        length, rest = Mutable(misfit.sqrt()), Mutable(where(goes_on, misfit.sqrt(), 0))
        with code.loop(gmres.size) as k:
            is_active = rest.value * rest.value > layout.work[TARGET]
            with code.when(is_active.any()):
                gmres.extend(k, length, rest, is_active)
                count.value += 1
        gmres.add_to_update(count.value)
        iterations.value += count.value
