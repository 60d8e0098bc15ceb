"""Sines, cosines and waves on the nodes of one axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class FourierModes(NamedTuple):
    """Functions of the node's number j: Re(amplitude·exp(2πi·frequency·j/period))."""

    period: int
    frequency: np.ndarray
    amplitude: np.ndarray

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Evaluate the modes as [node, wave]."""
        turns = np.outer(nodes, self.frequency) % self.period
        return np.asarray((self.amplitude * np.exp(2j * np.pi * turns / self.period)).real)

    def products(self, values: np.ndarray) -> np.ndarray:
        """Multiply each wave with values at the nodes 0, 1, …, along the last axis."""
        return np.asarray(
            (self.amplitude * np.fft.rfft(values, self.period)[..., self.frequency].conj()).real
        )

    def sums(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Sum weight·wave at the first nodes, along the last axis."""
        series = np.zeros((self.period, *weights.shape[-2::-1]), complex)
        np.add.at(series, self.frequency % self.period, (weights * self.amplitude).T)
        return np.asarray(np.fft.ifft(series, axis=0, norm="forward").real[:size].T)

    def squares(self, weights: np.ndarray, size: int) -> np.ndarray:
        """Sum weight·wave² at the first nodes, along the last axis. Re(z)² is (|z|² + Re z²)/2."""
        series = np.zeros((self.period, *weights.shape[-2::-1]), complex)
        np.add.at(series, 2 * self.frequency % self.period, (weights * self.amplitude**2).T)
        swing = np.fft.ifft(series, axis=0, norm="forward").real[:size]
        return np.asarray((swing + (weights @ abs(self.amplitude) ** 2).T).T / 2)

    def only(self, kept: np.ndarray) -> FourierModes:
        return FourierModes(self.period, self.frequency[kept], self.amplitude[kept])

    def times(self, factor: np.ndarray | float) -> FourierModes:
        return self._replace(amplitude=self.amplitude * factor)
