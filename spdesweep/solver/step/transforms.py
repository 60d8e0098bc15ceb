"""Sums over waves, and functions of hA, as programs for vector/passes.py.

Each is a fast transform or a dense product, whichever costs less at that size.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import next_fast_len

from spdesweep.problem.grid import Grid, Waves
from spdesweep.problem.noise import Noise
from spdesweep.problem.operators import eigensystem
from spdesweep.problem.semidiscrete import System
from spdesweep.schemes.stages import FILTERS
from spdesweep.solver.vector.passes import Butterflies, Factor, Program, cost_of, fused

Chain = list[Factor]


class Transform(NamedTuple):
    table: np.ndarray
    scratch_rows: int


NO_TRANSFORM = Transform(np.zeros(0), 0)


def _picking(rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    entries = np.broadcast_to(weights, rows.shape), (np.arange(len(rows)), rows)
    return sparse.csr_array(entries, shape=(len(rows), size))


def _on_parts(matrix: sparse.csr_array) -> sparse.csr_array:
    """A complex matrix, for real and imaginary parts that alternate."""
    real = sparse.csr_array(sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]]))
    real.eliminate_zeros()
    return real


def _fourier(size: int) -> Chain:
    """Σ zⱼ·exp(2πi·jk/size). With a prime factor above 5 it is a convolution, by Bluestein's identity."""
    if size == 1 or Butterflies(size).radices():
        return [Butterflies(size), _on_parts(_picking(Butterflies(size).places(), size))]
    longer, index = next_fast_len(2 * size - 1, real=True), np.arange(size)
    lag = np.minimum(np.arange(longer), longer - np.arange(longer))
    chirp, places = np.exp(1j * np.pi * (lag**2 % (2 * size)) / size), Butterflies(longer).places()
    return [
        _on_parts(_picking(index, longer, chirp[:size]).T),
        Butterflies(longer),
        _on_parts(_picking(places, longer, np.fft.ifft(chirp.conj()))),
        Butterflies(longer),
        _on_parts(_picking(places[-index], longer, chirp[:size])),
    ]


def _untangling(waves: Waves) -> sparse.csr_array:
    """The products with the waves, from the transform of a real sequence that was packed two to a number."""
    doubling = 1 + waves.period % 2
    half, frequency = waves.period * doubling // 2, waves.frequency * doubling
    turn = 1j * np.exp(1j * np.pi * frequency / half)
    own = _picking(frequency % half, half, waves.amplitude * (1 - turn) / 2)
    mirrored = _picking(-frequency % half, half, (waves.amplitude * (1 + turn) / 2).conj())
    return _on_parts(own + mirrored)[::2]


def analysis(waves: Waves, nodes: np.ndarray) -> Chain:
    """From values at these nodes to their products with each wave."""
    post = _untangling(waves)
    return [sparse.csr_array(_picking(nodes, post.shape[1]).T), *_fourier(post.shape[1] // 2), post]


def synthesis(waves: Waves, nodes: np.ndarray) -> Chain:
    """The transpose of `analysis`. That of a Fourier transform is the same between two conjugations."""
    post = _untangling(waves)
    conjugate = sparse.diags_array(np.tile([1.0, -1.0], post.shape[1] // 2))
    first, last = conjugate @ post.T, _picking(nodes, post.shape[1]) @ conjugate
    return [sparse.csr_array(first), *_fourier(post.shape[1] // 2), sparse.csr_array(last)]


def _side_by_side(chain: Chain, count: int) -> Chain:
    return [
        f._replace(batches=count) if isinstance(f, Butterflies) else sparse.block_diag([f] * count, "csr")
        for f in chain
    ]


def _dense(matrix: np.ndarray) -> Chain:
    return [matrix, sparse.eye_array(len(matrix), format="csr")]


def cheaper(
    pick: sparse.csr_array, fast: Chain, shape: tuple[int, int], dense: Callable[[], np.ndarray]
) -> Chain:
    chain = fused([pick, *fast])
    return (
        chain
        if cost_of(chain) < cost_of([pick, *_dense(np.broadcast_to(0.0, shape))])
        else [pick, *_dense(dense())]
    )


@lru_cache(maxsize=16)
def colouring(noise: Noise, grid: Grid, order: bytes, processes: int, width: int) -> Transform:
    """From a normal for each wave to the increments at the nodes, one Wiener process after the other."""
    waves, nodes, program = noise.waves(grid), np.frombuffer(order, np.int64), Program(width)
    count, fast = len(waves.frequency), synthesis(waves, nodes)
    for process in range(processes):
        pick = _picking(process * count + np.arange(count), processes * count)
        program.add(cheaper(pick, fast, (len(nodes), count), lambda: waves.at(nodes)), process * len(nodes))
    return Transform(program.table(), program.scratch_rows)


@lru_cache(maxsize=16)
def _there_and_back(grid: Grid, order: bytes, count: int) -> tuple[Chain, Chain]:
    modes, nodes = grid.modes(), np.frombuffer(order, np.int64)
    return fused(_side_by_side(analysis(modes, nodes), count)), fused(synthesis(modes, nodes))


def _filtered(system: System, f: int, gains: Sequence[np.ndarray], pick: sparse.csr_array) -> Chain:
    field, grid = system.problem.model.fields[f], system.grid

    def product(vectors: np.ndarray) -> np.ndarray:
        return np.hstack([(vectors * gain) @ vectors.T for gain in gains])

    if not field.is_uniform:
        return [pick, *_dense(product(eigensystem(field, grid)[1][system.order]))]
    weights = sparse.hstack([sparse.diags_array(gain) for gain in gains], format="csr")
    if not field.spreads:
        return [weights @ pick]
    there, back = _there_and_back(grid, system.order.tobytes(), len(gains))
    fast = [*there, weights * grid.dx, *back]
    return cheaper(pick, fast, weights.shape, lambda: product(grid.modes().at(system.order)) * grid.dx)


@lru_cache(maxsize=16)
@np.errstate(over="ignore")
def filtering(system: System, dt: float, filters: tuple[str, ...], width: int) -> Transform:
    """Σ filter(hA)·its array, where the arrays follow one another and their fields are interleaved."""
    fields, program = len(system.operators), Program(width)
    rows = np.arange(len(filters) * system.grid.size) * fields
    for f, spectrum in enumerate(system.spectrum):
        gains = [FILTERS[name](dt * spectrum) for name in filters]
        # Smaller gains would bring subnormal numbers, which are slow.
        gains = [np.where(gain < 1e-100 * gain.max(), 0, gain) for gain in gains]
        program.add(_filtered(system, f, gains, _picking(rows + f, len(rows) * fields)), f, fields)
    return Transform(program.table(), program.scratch_rows)
