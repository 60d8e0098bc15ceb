"""Q-Wiener increments from white ones, by a fast Fourier transform across lanes.

At node j the increment is Re Σₘ cₘ·ξₘ·ω^(kₘ·j), with ω a root of unity of order 2N. Where 2N is no power of
two, Bluestein's identity kj = (k² + j² − (j−k)²)/2 turns the sum into a convolution of such a length.
"""

from functools import lru_cache

import numpy as np

from spdesweep.problem.semidiscrete import System
from spdesweep.solver.vector.lanes import Code, Memory, Value

_HEADER = 4
Complex = tuple[Value, Value]


@lru_cache(maxsize=16)
def transform_plan(system: System, processes: int) -> tuple[np.ndarray, int]:
    """The table that `write_transform` reads, and the rows of scratch that it needs."""
    grid = system.grid
    wavenumber, period, node = grid.wavenumbers(), 2 * grid.intervals, system.order
    before = system.problem.noise.mode_amplitudes(grid) * np.exp(
        1j * np.pi * wavenumber * grid.x[0] / grid.length
    )
    convolve = period & (period - 1) != 0
    stages = (period + convolve).bit_length() - (not convolve)
    size = 2**stages
    bit_reversed = sum(((np.arange(size) >> bit) & 1) << (stages - 1 - bit) for bit in range(stages))
    assert isinstance(bit_reversed, np.ndarray)
    after, source, response = np.ones(grid.size), bit_reversed[node], np.zeros(size)
    if convolve:
        lag = np.minimum(np.arange(size), size - np.arange(size))
        chirp = np.exp(1j * np.pi * (lag**2 % (2 * period)) / period)
        before, after, source = before * chirp[wavenumber], chirp[node], node
        response = np.fft.ifft(chirp.conj())[bit_reversed]
    twiddle = np.exp(2j * np.pi * np.arange(size) / size)
    by_node = np.column_stack([wavenumber, before.real, before.imag, source, after.real, after.imag])
    by_point = np.column_stack([twiddle.real, twiddle.imag, response.real, response.imag])
    header = [grid.size, stages, convolve, processes]
    return np.concatenate([header, by_node.ravel(), by_point.ravel()]), 2 * size


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def write_transform(code: Code) -> None:
    """Colour the normals in place, one Wiener process after the other."""
    plan, normals, scratch = (Memory(argument) for argument in code.arguments[:3])
    nodes, stages, convolve, processes = (plan.integer(index) for index in range(_HEADER))
    size = code.integer(1) << stages

    def planned(index: Value) -> Complex:
        return plan.number(index), plan.number(index + 1)

    def by_point(point: Value) -> Value:
        return nodes * 6 + point * 4 + _HEADER

    def get(point: Value) -> Complex:
        return scratch[point * 2], scratch[point * 2 + 1]

    def put(point: Value, value: Complex) -> None:
        scratch[point * 2], scratch[point * 2 + 1] = value

    def butterflies(inverse: bool) -> None:
        """The forward pass leaves its result bit-reversed, which is how the inverse takes it."""
        with code.loop(stages, backwards=not inverse) as stage, code.loop(size >> 1) as index:
            half = code.integer(1) << stage
            within = index & (half - 1)
            low = (index - within) * 2 + within
            cosine, sine = planned(by_point(within << (stages - 1 - stage)))
            a, b = get(low), get(low + half)
            if inverse:
                b = _times(b, (cosine, -sine))
            minus = a[0] - b[0], a[1] - b[1]
            put(low, (a[0] + b[0], a[1] + b[1]))
            put(low + half, minus if inverse else _times(minus, (cosine, sine)))

    with code.loop(processes) as process:
        rows = normals.from_row(process * nodes)
        with code.loop(size * 2) as row:
            scratch[row] = code.number(0)
        with code.loop(nodes) as mode:
            point, weight = plan.integer(mode * 6 + _HEADER), planned(mode * 6 + (_HEADER + 1))
            real, imaginary = get(point)
            put(point, (real + weight[0] * rows[mode], imaginary + weight[1] * rows[mode]))
        butterflies(inverse=False)
        with code.when(convolve > 0):
            with code.loop(size) as point:
                put(point, _times(get(point), planned(by_point(point) + 2)))
            butterflies(inverse=True)
        with code.loop(nodes) as node:
            point = plan.integer(node * 6 + (_HEADER + 3))
            rows[node] = _times(get(point), planned(node * 6 + (_HEADER + 4)))[0]
