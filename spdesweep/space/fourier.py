"""Sums over waves along one axis, as chains: a fast transform or a dense product, whichever costs less."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.fft import next_fast_len

from spdesweep.jit.chains import Butterflies, Chain, RunningSum, cost_of, fused
from spdesweep.space.axis import Axis
from spdesweep.space.boundaries import DIRICHLET
from spdesweep.space.modes import FourierModes


def picking(rows: np.ndarray, size: int, weights: np.ndarray | float = 1.0) -> sparse.csr_array:
    entries = np.broadcast_to(weights, rows.shape), (np.arange(len(rows)), rows)
    return sparse.csr_array(entries, shape=(len(rows), size))


def _on_parts(matrix: sparse.csr_array) -> sparse.csr_array:
    """Write a complex matrix as a real one, for real and imaginary parts that alternate."""
    real = sparse.csr_array(sparse.kron(matrix.real, np.eye(2)) + sparse.kron(matrix.imag, [[0, -1], [1, 0]]))
    real.eliminate_zeros()
    return real


def _fourier(size: int) -> Chain:
    """Plan Σ zⱼ·exp(2πi·jk/size).

    With a prime factor above 5 it is a convolution, by Bluestein's identity.
    """
    if size == 1 or Butterflies(size).radices():
        return [Butterflies(size), _on_parts(picking(Butterflies(size).places(), size))]
    longer = next_fast_len(2 * size - 1, real=True)
    index = np.arange(size)
    lag = np.minimum(np.arange(longer), longer - np.arange(longer))
    chirp = np.exp(1j * np.pi * (lag**2 % (2 * size)) / size)
    places = Butterflies(longer).places()
    return [
        _on_parts(picking(index, longer, chirp[:size]).T),
        Butterflies(longer),
        _on_parts(picking(places, longer, np.fft.ifft(chirp.conj()))),
        Butterflies(longer),
        _on_parts(picking(places[-index], longer, chirp[:size])),
    ]


def _untangling(waves: FourierModes) -> sparse.csr_array:
    """Recover the products with the waves from the transform of real values packed two to a number."""
    doubling = 1 + waves.period % 2
    half = waves.period * doubling // 2
    frequency = waves.frequency * doubling
    turn = 1j * np.exp(1j * np.pi * frequency / half)
    own = picking(frequency % half, half, waves.amplitude * (1 - turn) / 2)
    mirrored = picking(-frequency % half, half, (waves.amplitude * (1 + turn) / 2).conj())
    return _on_parts(own + mirrored)[::2]


def analysis(waves: FourierModes, nodes: np.ndarray) -> Chain:
    """Plan the map from values at these nodes to their products with each wave."""
    post = _untangling(waves)
    return [sparse.csr_array(picking(nodes, post.shape[1]).T), *_fourier(post.shape[1] // 2), post]


def synthesis(waves: FourierModes, nodes: np.ndarray) -> Chain:
    """Plan the transpose of `analysis`. That of a Fourier transform is the same, read at −k."""
    post = _untangling(waves)
    half = post.shape[1] // 2
    last = picking(-(nodes // 2) % half * 2 + nodes % 2, 2 * half)
    return [sparse.csr_array(post.T), *_fourier(half), last]


def densely(matrix: np.ndarray) -> Chain:
    return [matrix, sparse.eye_array(len(matrix), format="csr")]


def cheaper(
    pick: sparse.csr_array, fast: Chain, shape: tuple[int, int], dense: Callable[[], np.ndarray]
) -> Chain:
    chain = fused([pick, *fast])
    return (
        chain
        if cost_of(chain) < cost_of([pick, *densely(np.broadcast_to(0.0, shape))])
        else [pick, *densely(dense())]
    )


class Basis(NamedTuple):
    """The orthogonal maps from an axis's nodes to the weights of its modes, and back."""

    there: Chain
    back: Chain


def _sine_basis(intervals: int) -> Basis:
    """Plan the sine transform, its own inverse. One real FFT gives the even modes and the odd ones' steps."""
    j = np.arange(intervals)
    k = np.arange(1, intervals)
    sine = np.sin(np.pi * j / intervals)
    nodes = np.maximum(j - 1, 0)
    own, mirrored = (
        picking(rows, len(k), (sine + half) * (j > 0))
        for rows, half in ((nodes, 0.5), (len(k) - 1 - nodes, -0.5))
    )
    waves = FourierModes(intervals, k // 2, np.where(k % 2, 1 - (k == 1) / 2, -1j) * np.sqrt(2 / intervals))
    chain = fused([sparse.csr_array(own + mirrored), *analysis(waves, j), RunningSum(len(k))])
    return Basis(chain, chain)


def _staggered_basis(axis: Axis, modes: FourierModes) -> Basis:
    """Plan the transform on cell centres. With odd nodes mirrored, each mode is a wave of half the period."""
    j = np.arange(axis.size)
    halved = modes._replace(period=modes.period // 2)
    places = np.where(j % 2, halved.period - 1 - j // 2, j // 2)
    signs = picking(j, len(j), np.where(j % 2 & (axis.boundary[0] == DIRICHLET), -1.0, 1.0))
    return Basis(fused([signs, *analysis(halved, places)]), fused([*synthesis(halved, places), signs]))


@lru_cache(maxsize=16)
def basis_of(axis: Axis) -> Basis:
    modes = axis.modes().times(np.sqrt(axis.dx))
    nodes = np.arange(axis.size)
    if axis.is_ring:
        fast = Basis(fused(analysis(modes, nodes)), fused(synthesis(modes, nodes)))
    else:
        fast = _staggered_basis(axis, modes) if axis.first < 1 else _sine_basis(axis.intervals)
    keep = picking(nodes, len(nodes))
    shape = (len(nodes), len(nodes))
    return Basis(
        cheaper(keep, fast.there, shape, lambda: modes.at(nodes).T),
        cheaper(keep, fast.back, shape, lambda: modes.at(nodes)),
    )


def summing(waves: FourierModes, nodes: np.ndarray) -> Chain:
    """Plan the map from the waves' weights to their sum at these nodes."""
    count = len(waves.frequency)
    keep = picking(np.arange(count), count)
    return cheaper(keep, synthesis(waves, nodes), (len(nodes), count), lambda: waves.at(nodes))


def to_waves(axis: Axis, waves: FourierModes) -> Chain:
    """Plan the map that takes each of an axis's modes, of norm 1, to one of these waves."""
    nodes = np.arange(axis.size)
    waves = waves.times(np.sqrt(axis.dx))
    fast = [*basis_of(axis).there, *summing(waves, nodes)]
    return cheaper(
        picking(nodes, axis.size),
        fast,
        (axis.size, axis.size),
        lambda: waves.at(nodes) @ axis.modes().at(nodes).T * np.sqrt(axis.dx),
    )
