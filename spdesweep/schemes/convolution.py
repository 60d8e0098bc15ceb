"""The stochastic convolution as a short sum of functions of hA, each applied to increments of its own.

With orthonormal functions pₘ of the time within a step, the integrals ξₘ = ∫pₘ dW are independent copies of
ΔW, whatever its covariance, and ∫e^(−(h−s)A) X dW = Σ ψₘ(hA)·Xξₘ. The first has p = 1 and ψ = φ₁.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.polynomial.legendre import leggauss

from spdesweep.schemes.phi import PHI_FUNCTIONS, phi_matrices

# The share of a mode's standard deviation that may be left out.
_TOLERANCE = 1e-6
_POINTS_A_PANEL = 16
_AT_ONCE = 4096
# Each turn of a wave within a step needs two more sets of increments.
MOST_TURNING = 100.0
_PHI = PHI_FUNCTIONS["phi"]


def fastest_wave(spectrum: np.ndarray) -> float:
    """Return the largest angle by which a mode turns within a step, before it has died out."""
    return float(np.max(abs(spectrum.imag) / np.maximum(1, spectrum.real / 15)))


class Convolution(ABC):
    # The sets of increments that are needed besides ΔW.
    count: int

    @abstractmethod
    def gains(self, z: np.ndarray) -> np.ndarray:
        """Return ψ₁, ψ₂, … at these eigenvalues of hA, as [set, mode]."""

    def matrices(self, z: np.ndarray) -> np.ndarray:
        """Return them at the matrices z[..., n, n] of an A that couples the fields, as [set, ..., n, n]."""
        raise NotImplementedError


class ModalConvolution(Convolution):
    """Where the modes' noises are independent, one more set makes up each mode's variance."""

    count = 1

    def gains(self, z: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(_PHI(2 * z) - _PHI(z) ** 2, 0))[None]


class ExpandedConvolution(Convolution):
    """The pₘ are the leading singular functions of the modes' kernels e^(−z·τ), less their means."""

    def __init__(self, spectrum: np.ndarray) -> None:
        every = np.unique(np.where(abs(spectrum.imag) > 1e-9 * abs(spectrum), spectrum, spectrum.real))
        every = every if every.imag.any() else every.real
        self._z = every[
            np.unique(
                np.round(np.arcsinh(every.real) * 20) + 1j * np.round(every.imag * 4), return_index=True
            )[1]
        ]
        # Panels are halved towards the step's end, where the stiff modes remember the noise, and resolve the
        # waves.
        edges = 2.0 ** np.arange(-math.ceil(math.log2(1 + abs(every).max())), 1)
        edges = np.union1d(edges, np.linspace(0, 1, 2 + int(fastest_wave(spectrum) / 4)))
        points, weights = leggauss(_POINTS_A_PANEL)
        self._lags = (edges[:-1, None] + np.outer(np.diff(edges), points + 1) / 2).ravel()
        roots = np.sqrt(np.outer(np.diff(edges), weights / 2)).reshape(-1, 1)
        sizes = np.sqrt(_PHI(2 * self._z.real))
        kernels = roots * (np.exp(-np.outer(self._lags, self._z)) - _PHI(self._z)) / sizes
        left, values, right = np.linalg.svd(np.hstack([kernels.real, kernels.imag]), full_matrices=False)
        self.count = int(np.sum(values > _TOLERANCE))
        self._weights = roots * left[:, : self.count]
        real, imaginary = np.hsplit(right[: self.count] / values[: self.count, None], 2)
        self._mixtures = (real - 1j * imaginary if imaginary.any() else real) / sizes

    def gains(self, z: np.ndarray) -> np.ndarray:
        pieces = np.array_split(z, 1 + len(z) // _AT_ONCE)
        return np.hstack([self._weights.T @ np.exp(-np.outer(self._lags, piece)) for piece in pieces])

    def matrices(self, z: np.ndarray) -> np.ndarray:
        total = np.zeros((self.count, *z.shape))
        for lag, weights in zip(self._lags, self._weights, strict=True):
            total += np.multiply.outer(weights, phi_matrices("decay", lag * z))
        return total

    def means_over(self, intervals: int) -> np.ndarray:
        """Return the mean of each pₘ over each of these equal parts of the step, as [set, part]."""
        lags = np.arange(intervals)[::-1] / intervals
        z = self._z[:, None]
        pieces = np.array_split(lags, 1 + intervals // _AT_ONCE)
        return np.hstack(
            [self._mixtures @ (np.exp(-z * own) * _PHI(z / intervals) - _PHI(z)) for own in pieces]
        ).real


def further_sets(convolution: Convolution | None) -> int:
    return convolution.count if convolution else 0
