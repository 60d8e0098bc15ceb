"""GMRES across lanes, for a Jacobian that is written out in the array "factors". Its basis follows that.

With filters the Jacobian is dense, so each product is a derivative at the present iterate.
"""

from collections.abc import Callable, Iterator

from spdesweep.jit.lanes import Code, Memory, Mutable, Value, maximum, where
from spdesweep.model.problem import restrictions
from spdesweep.model.terms import Terms
from spdesweep.solver.step.equations import ImplicitStage
from spdesweep.solver.step.kernel_layout import MISFIT, SHIFT, TARGET, KernelLayout
from spdesweep.solver.step.newton import layout_for, sparse_format
from spdesweep.symbolic.expressions import Expr

_MOST_ITERATIONS = 600
# A cycle that leaves more of the squared residual has stalled.
_STALLED = 0.8
# What one cycle can gain in single precision.
_SINGLE_PRECISION_GAIN = 1e-5
_BASIS_VALUES = 2**23
_SHORTEST_BASIS = 12
_LONGEST_BASIS = 100


def basis_size(unknowns: int, width: int) -> int:
    return min(max(_BASIS_VALUES // (unknowns * width), _SHORTEST_BASIS), _LONGEST_BASIS, unknowns)


def storage_rows(unknowns: int, width: int, band: int) -> int:
    size = basis_size(unknowns, width)
    return unknowns * (band + size + 1) + size * (size + 3)


def _varies(entry: Expr) -> bool:
    """Tell whether an entry of the Jacobian is more than a coefficient of the table."""
    return not (entry.op == "symbol" and entry.value[0] == "column")


class _Gmres:
    """GMRES, preconditioned on the right by transforms, and by a scaling where the reaction dominates."""

    def __init__(self, layout: KernelLayout, equation: ImplicitStage, single_precision: bool) -> None:
        self.layout = layout
        self.code = layout.code
        self.equation = equation
        self.single_precision = single_precision
        # The basis and the preconditioner have this view's precision. The misfit is always exact.
        self.view = self.code.single() if single_precision else self.code
        self.band = sparse_format(equation)
        self.size = layout.whole_setting("basis_size")
        self.jacobian = layout.array("factors")
        self.scaling = self.narrow(layout.array("scaling"))
        self.basis = self.jacobian.from_row(layout.rows * self.band.width)
        small = self.basis.from_row(layout.rows * (self.size + 1))
        self.cosines, self.sines, self.weights, self.triangle = (
            small.from_row(self.size * k) for k in range(4)
        )

    def vector(self, index: Value | int) -> Memory:
        return self.narrow(self.basis).from_row(self.layout.rows * index)

    def narrow(self, array: Memory) -> Memory:
        return Memory(array.address.within(self.view))

    def fill(self, out: Memory, value: Callable[[Value], Value]) -> None:
        with self.code.loop(self.layout.rows) as row:
            out[row] = value(row).within(out.code)

    def start(self) -> None:
        layout = self.layout
        with layout.table.each_node() as node:
            for f, slots in enumerate(self.band.slots):
                row = node * layout.fields + f
                own = self.jacobian[row * self.band.width + slots[0]] + layout.work[SHIFT]
                plain = abs(layout.table.coefficient(node, "implicit", f, f, 0)) + 1e-300
                self.scaling[row] = (1 / maximum(abs(own) / plain, 1)).within(self.view)
                layout.put("update", node, f, self.code.number(0))

    def products(self, x: Memory) -> Iterator[tuple[Value, Value]]:
        """Loop over the rows of (J + SHIFT·I)·x, and yield each with its number."""
        layout = self.layout
        shift = self.layout.work[SHIFT]
        if self.equation.tangent:
            layout.bound["direction"] = x
            products = layout.with_maps_applied({"": self.equation.tangent})
            with layout.table.each_node() as node:
                for (_, f), value in layout.each(products, node).items():
                    yield node * layout.fields + f, value + shift * x[node * layout.fields + f]
            return
        with layout.table.each_node() as node:
            for f, keys in enumerate(self.equation.jacobian):
                row = node * layout.fields + f
                entries = self.jacobian.from_row(row * self.band.width)
                terms = (
                    (entries[slot] if _varies(entry) else layout.evaluate([entry], node)[0])
                    * x[layout.table.neighbour(node, k) * layout.fields + g].within(self.code)
                    for slot, ((g, k), entry) in enumerate(keys.items())
                )
                yield row, sum(terms, shift * x[row].within(self.code))

    def corrected(self, x: Memory) -> Memory:
        names = ("chord_transform", "chord_program") if self.single_precision else ("transform", "program")
        routine, program, scratch = map(self.layout.whole_setting, (*names, "scratch"))
        out = self.narrow(self.layout.array("correction"))
        self.code.call(routine, program, x.address, out.address, scratch)
        self.fill(out, lambda row: out[row] * self.scaling[row])
        return out

    def residual(self, row: Value) -> Value:
        return self.jacobian[(row + 1) * self.band.width - 1]

    def first_misfit(self) -> Value:
        """Leave the residual in the array "residual", and return its sum of squares."""
        return self._kept_misfit((row, self.residual(row)) for row in self._rows())

    def misfit(self) -> Value:
        """Do the same for what the current update leaves of the residual."""
        products = self.products(self.layout.array("update"))
        return self._kept_misfit((row, self.residual(row) - product) for row, product in products)

    def _rows(self) -> Iterator[Value]:
        with self.code.loop(self.layout.rows) as row:
            yield row

    def _kept_misfit(self, rows: Iterator[tuple[Value, Value]]) -> Value:
        total = Mutable(self.code.number(0))
        for row, value in rows:
            self.layout.array("residual")[row] = value
            total.value += value * value
        return total.value

    def begin_cycle(self, length: Value, is_active: Value) -> None:
        inverse = 1 / length
        misfit = self.layout.array("residual")
        self.fill(self.vector(0), lambda row: where(is_active, misfit[row] * inverse, 0))

    def _orthogonalised(self, k: Value) -> Value:
        """Write the next vector by modified Gram–Schmidt, and return its length.

        A pass subtracts one vector and takes the product with the next.
        """
        new = self.vector(k + 1)
        column = self.triangle.from_row(k * self.size)
        product = Mutable(self.code.number(0))
        for row, value in self.products(self.corrected(self.vector(k))):
            new[row] = value.within(self.view)
            product.value += value * self.vector(0)[row].within(self.code)
        with self.code.loop(k + 1) as i:
            column[i] = product.value
            weight = product.value.within(self.view)
            total = Mutable(self.view.number(0))
            with self.code.loop(self.layout.rows) as row:
                new[row] = value = new[row] - weight * self.vector(i)[row]
                total.value += value * self.vector(i + 1)[row]
            product.value = total.value.within(self.code)
        return product.value.sqrt()

    def extend(self, k: Value, rest: Mutable, is_active: Value) -> None:
        """Take one iteration.

        A lane that is done gets zero weights, so the others do not change its update.
        """
        length = self._orthogonalised(k)
        column = self.triangle.from_row(k * self.size)
        with self.code.loop(k) as i:
            upper = column[i]
            lower = column[i + 1]
            cosine = self.cosines[i]
            sine = self.sines[i]
            column[i] = cosine * upper + sine * lower
            column[i + 1] = cosine * lower - sine * upper
        radius = (column[k] * column[k] + length * length).sqrt()
        is_active &= radius > 0
        cosine = where(is_active, column[k] / radius, 0)
        sine = where(is_active, length / radius, 0)
        self.cosines[k], self.sines[k], column[k] = cosine, sine, where(is_active, radius, 1)
        self.weights[k], rest.value = where(is_active, cosine * rest.value, 0), -sine * rest.value
        new = self.vector(k + 1)
        goes_on = is_active & (length > 0)
        inverse = (1 / length).within(self.view)
        self.fill(new, lambda row: where(goes_on, new[row] * inverse, 0))

    def add_to_update(self, count: Value, unit: Value) -> None:
        """Sum the basis with its weights. They are taken in this `unit`, which single precision needs."""
        total = self.narrow(self.layout.array("residual"))
        update = self.layout.array("update")
        self.fill(total, lambda _: self.view.number(0))
        with self.code.loop(count, backwards=True) as k:
            column = self.triangle.from_row(k * self.size)
            weight = self.weights[k] / column[k]
            with self.code.loop(k) as i:
                self.weights[i] -= weight * column[i]
            share = (weight / unit).within(self.view)
            self.fill(total, lambda row: total[row] + share * self.vector(k)[row])
        correction = self.corrected(total)
        self.fill(update, lambda row: update[row] + correction[row].within(self.code) * unit)


def write_gmres(code: Code, terms: Terms, equation: ImplicitStage, single_precision: bool) -> None:
    """Write GMRES for (J + SHIFT·I)·update = residual. It aims at TARGET, and returns the iterations."""
    layout = layout_for(code, terms, equation)
    # Errors of single precision would push an iterate that lies on the edge of a domain across it.
    single_precision &= not restrictions(terms.model.reactions)
    gmres = _Gmres(layout, equation, single_precision)
    iterations = Mutable(code.integer(0))
    gmres.start()
    misfit = Mutable(gmres.first_misfit())
    before = Mutable(code.number(float("inf")))
    with code.loop(_MOST_ITERATIONS + 1):
        layout.work[MISFIT] = misfit.value
        goes_on = (misfit.value > layout.work[TARGET]) & (misfit.value < before.value * _STALLED)
        with code.when(~goes_on.any() | ~(iterations.value < _MOST_ITERATIONS)):
            code.finish(iterations.value)
        before.value = where(goes_on, misfit.value, 0)
        count = Mutable(code.integer(0))
        length = where(goes_on, misfit.value.sqrt(), 1)
        rest = Mutable(where(goes_on, length, 0))
        target = maximum(layout.work[TARGET], misfit.value * (_SINGLE_PRECISION_GAIN**2 * single_precision))
        gmres.begin_cycle(length, goes_on)
        with code.loop(gmres.size) as k:
            is_active = rest.value * rest.value > target
            with code.when(is_active.any()):
                gmres.extend(k, rest, is_active)
                count.value += 1
                layout.count("krylov", is_active)
        gmres.add_to_update(count.value, length)
        iterations.value += count.value
        misfit.value = gmres.misfit()
