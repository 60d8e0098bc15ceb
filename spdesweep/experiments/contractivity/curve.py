"""A measured curve of ln E‖Z‖², and the statistics that the tests ask of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import stdtrit

# A map holds thousands of cells, so a verdict asks for more than the 95% of a stored interval.
LEVEL = 0.9995
BLOCKS = 6


@lru_cache(maxsize=256)
def _block_weights(count: int) -> np.ndarray:
    """Return Hann windows over the last six eighths of a curve. An oscillation averages out under them."""
    place = np.arange(count) * 8 / (count - 1) - np.arange(8 - BLOCKS, 8)[:, None]
    weights = np.where((place > 0) & (place < 1), np.sin(np.pi * place) ** 2, 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Curve:
    """ln E‖Z‖² at evenly spaced steps from 0.

    ‖Z‖² is a plain sum over the unknowns, and rates are per step.
    """

    steps: np.ndarray
    y: np.ndarray
    variance: np.ndarray
    ess: np.ndarray
    paths: int

    def head(self, count: int) -> "Curve":
        return replace(
            self, **{name: getattr(self, name)[:count] for name in ("steps", "y", "variance", "ess")}
        )

    def down_to(self, level: float) -> "Curve":
        """Cut the curve after its first point at or below `level`."""
        reached = self.y <= level
        return self.head(max(2, int(reached.argmax()) + 1)) if reached.any() else self

    def averaged_over(self, period: float) -> "Curve":
        """Return the moving average of ln E‖Z‖² over a period, which leaves its trend without its swing."""
        points = period / (self.steps[1] - self.steps[0])
        whole = min(math.floor(points), len(self.y) - 3)
        weights = np.convolve(np.append(np.ones(whole), np.clip(points - whole, 1e-9, 1)), [0.5, 0.5])
        y = np.convolve(self.y, weights / weights.sum(), "valid")
        return Curve(self.steps[: len(y)], y, self.variance[-len(y) :], self.ess[-len(y) :], self.paths)

    @property
    def length(self) -> int:
        return int(self.steps[-1])

    @property
    def has_blocks(self) -> bool:
        return len(self.y) > 16 and math.isfinite(self.y[-1])

    def part(self, start: float, end: float) -> slice:
        last = len(self.y) - 1
        return slice(min(math.floor(start * last), last - 1), max(math.ceil(end * last), 1) + 1)

    def level(self, start: float, end: float) -> float:
        """Return the logarithm of the gap's mean over this share of the curve, which its peaks decide."""
        y = self.y[self.part(start, end)]
        top = y.max()
        return float(top + np.log(np.exp(y - top).sum() / len(y)))

    @cached_property
    def blocks(self) -> np.ndarray:
        return np.asarray(_block_weights(len(self.y)) @ self.y)

    @cached_property
    def scatter_in_blocks(self) -> float:
        return float(
            np.sqrt(np.sum(_block_weights(len(self.y)) * (self.y - self.blocks[:, None]) ** 2) / BLOCKS)
        )

    @cached_property
    def slopes(self) -> np.ndarray:
        """Return the slope from each block to the next."""
        middles = _block_weights(len(self.y)) @ self.steps
        return np.asarray((self.blocks[1:] - self.blocks[:-1]) / (middles[1:] - middles[:-1]))

    @cached_property
    def _effective_paths(self) -> float:
        late = self.ess[self.part(0.5, 1)]
        return float(late.sum() / len(late))

    @property
    def quantile(self) -> float:
        return float(stdtrit(min(max(2 * self._effective_paths - 1, 1), max(1, self.paths - 1)), LEVEL))

    @property
    def bias(self) -> float:
        """Estimate how low the logarithm of the mean is: by half its variance, and more among few paths."""
        return float(self.variance[-1]) * (1 + 8 / self._effective_paths)

    @cached_property
    def variance_rate(self) -> float:
        first = self.part(0.5, 1).start
        return max(
            0.0, float((self.variance[-1] - self.variance[first]) / (self.steps[-1] - self.steps[first]))
        )

    @cached_property
    def rate(self) -> float:
        """Return the slope over the second half."""
        if self.has_blocks:
            return float(self.slopes[2:].mean() + self.variance_rate / 2)
        first = self.part(0.5, 1).start
        return float((self.y[-1] - self.y[first]) / (self.steps[-1] - self.steps[first]))

    @cached_property
    def rate_se(self) -> float:
        """Estimate the rate's error from sampling, or from how the slope still changes if that is more."""
        sampling = math.sqrt(self.variance_rate / (0.375 * self.length))
        return max(sampling, float(self.slopes.std(ddof=1)) / math.sqrt(3) if self.has_blocks else 0.0)

    @property
    def rate_bias(self) -> float:
        """Estimate how low the rate may still be: the slope of the part of `bias` that `rate` lacks."""
        return self.variance_rate * (0.5 + 8 / self._effective_paths)

    @property
    def oscillation_se(self) -> float:
        """Estimate what an oscillation that the blocks do not average out may add to the rate."""
        late = self.part(0.5, 1)
        return float(np.std(self.y[late] - self.rate * self.steps[late]) / self.length)
