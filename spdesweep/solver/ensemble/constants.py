"""The constants of the inequalities, measured along the paths."""

from itertools import combinations

from spdesweep.jit.lanes import Code, Memory, Mutable, Value, maximum, where
from spdesweep.model.terms import JacobianRow, Terms
from spdesweep.solver.step.kernel_layout import KernelLayout
from spdesweep.symbolic.expressions import Expr, substitute, symbol, symbols

# The rows that `write_observe` fills: Σu², ‖R′‖², the largest eigenvalue of (R′ + R′ᵀ)/2, and ‖g′‖².
# Then come the largest u and the largest −u of each field.
STATE_SQUARES, REACTION_NORM_SQUARED, ONE_SIDED, NOISE_SLOPE_SQUARED, EXTENT = range(5)
_JACOBI_SWEEPS = 4

Matrix = dict[tuple[int, int], Value]


def _rotate(m: Matrix, p: int, q: int, size: int, zero: Value) -> None:
    """Remove the entry (p, q) of a symmetric matrix by one Jacobi rotation."""
    off = m.pop((p, q))
    half = (m[q, q] - m[p, p]) * 0.5
    del m[q, p]
    root = (half * half + off * off).sqrt() + 1e-300
    tangent = off / (half + where(half < 0, -root, root))
    m[p, p], m[q, q] = m[p, p] - tangent * off, m[q, q] + tangent * off
    cosine = 1 / (tangent * tangent + 1).sqrt()
    for r in range(size):
        if r not in (p, q) and ((r, p) in m or (r, q) in m):
            a, b = m.get((r, p), zero), m.get((r, q), zero)
            m[r, p] = m[p, r] = (a - tangent * b) * cosine
            m[r, q] = m[q, r] = (b + tangent * a) * cosine


def _largest_eigenvalue(given: Matrix, size: int, zero: Value) -> Value:
    """Bound a small symmetric matrix's largest eigenvalue by Jacobi rotations and Gershgorin's discs."""
    m = {(i, i): zero for i in range(size)} | given
    if size == 2 and (0, 1) in m:
        half = (m[0, 0] - m[1, 1]) * 0.5
        return m[1, 1] + half + (half * half + m[0, 1] * m[0, 1]).sqrt()
    for p, q in list(combinations(range(size), 2)) * _JACOBI_SWEEPS:
        if (p, q) in m:
            _rotate(m, p, q, size, zero)
    largest = m[0, 0]
    for i in range(size):
        largest = maximum(largest, sum((abs(v) for (r, c), v in m.items() if r == i != c), m[i, i]))
    return largest


def _gram(block: Matrix) -> Matrix:
    product: Matrix = {}
    for (row, i), left in block.items():
        for (other_row, j), right in block.items():
            if row == other_row:
                product[i, j] = product[i, j] + left * right if (i, j) in product else left * right
    return product


def write_observe(code: Code, terms: Terms, partner: bool) -> None:
    """Measure at U, or at Y if `partner`, in the user's units and into the fifth argument.

    A local R′ is block diagonal and its constants are exact. With derivatives they would take an
    eigensolver, so they are bounded above: ‖R′‖² by ‖R′‖₁‖R′‖∞, and μ by Gershgorin's discs.
    """
    layout = KernelLayout(code, terms)
    out = Memory(code.arguments[4])
    zero = code.number(0)
    squares, norm, row_sum, noise_slope = (Mutable(zero) for _ in range(4))
    one_sided, *extent = (Mutable(code.number(float("-inf"))) for _ in range(1 + 2 * layout.fields))

    units = [layout.setting(f"unit {f}") for f in range(layout.fields)]

    def values(expressions: list[Expr], node: Value) -> list[Value]:
        place = {u: symbol("y", *u.value[1:]) for u in symbols(expressions, "u") if partner}
        return layout.evaluate([substitute(expression, place) for expression in expressions], node)

    def entries(rows: list[JacobianRow], node: Value, shift: int = 0) -> Matrix:
        slopes = {(f, g): e for f, row in enumerate(rows) for (g, k), e in row.items() if k == shift}
        found = zip(slopes, values(list(slopes.values()), node), strict=True)
        return {
            (f, g): slope if f % len(units) == g else slope * (units[f % len(units)] / units[g])
            for (f, g), slope in found
        }

    def raise_to(total: Mutable, value: Value) -> None:
        total.value = maximum(total.value, value)

    with code.loop(layout.nodes) as node:
        for f in range(layout.fields):
            u = (layout.partner(node, f) if partner else layout.get("u", node, f)) * units[f]
            squares.value += u * u
            raise_to(extent[2 * f], u)
            raise_to(extent[2 * f + 1], -u)
        # A g with derivatives is bounded by the sum of the norms of its shifts.
        norms = (
            _largest_eigenvalue(_gram(entries(terms.g_jacobian, node, shift)), layout.fields, zero)
            for shift in sorted({0, *(shift for row in terms.g_jacobian for _, shift in row)})
        )
        raise_to(
            noise_slope,
            sum((own.sqrt() for own in norms), zero) ** 2 if terms.noise.is_transport else next(norms),
        )
        if terms.model.is_local:
            block = entries(terms.reaction_jacobian, node)
            pairs = sorted({*block, *((j, i) for i, j in block)})
            symmetric = {(i, j): (block.get((i, j), zero) + block.get((j, i), zero)) * 0.5 for i, j in pairs}
            raise_to(norm, _largest_eigenvalue(_gram(block), layout.fields, zero))
            raise_to(one_sided, _largest_eigenvalue(symmetric, layout.fields, zero))
        else:
            rows, columns, discs = ([zero] * layout.fields for _ in range(3))
            for shift in terms.stencil_shifts:
                own = entries(terms.reaction_jacobian, node, shift)
                facing = entries(terms.reaction_jacobian, layout.table.neighbour(node, shift), -shift)
                exists = layout.table.reaches(node, shift).spread()
                for f, g in sorted({*own, *((j, i) for i, j in facing)}):
                    entry = own.get((f, g), zero)
                    mirrored = where(exists, facing.get((g, f), zero), 0)
                    rows[f], columns[f] = rows[f] + abs(entry), columns[f] + abs(mirrored)
                    discs[f] += entry if (f, shift) == (g, 0) else abs(entry + mirrored) * 0.5
            for f in range(layout.fields):
                raise_to(row_sum, rows[f])
                raise_to(norm, columns[f])
                raise_to(one_sided, discs[f])
    out[STATE_SQUARES], out[ONE_SIDED] = squares.value, one_sided.value
    out[REACTION_NORM_SQUARED] = norm.value if terms.model.is_local else norm.value * row_sum.value
    out[NOISE_SLOPE_SQUARED] = noise_slope.value
    for row, end in enumerate(extent):
        out[EXTENT + row] = end.value
