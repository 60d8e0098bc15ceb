"""What resampling would add to a cell's time if it ran in NumPy, between calls of the kernel.

python -m benchmarks.resampling
"""

import timeit

import numpy as np

from harness.cells import cell_of, one_field
from spdesweep.experiments.contractivity.window_run import WindowRun

# Follow-ups start with 16 pairs, and the default sweep's windows have 32.
CASES = {
    "linear noise, Δt = 0.001": {"dt": 1e-3},
    "linear noise, Δt = 0.1": {"dt": 0.1},
    "scalar linear noise, σ = 2, Δt = 0.01": {
        "model": one_field("-u^3", boundary="neumann"),
        "noise": {"name": "linear", "covariance": "scalar"},
        "sigma": 2,
        "dt": 0.01,
    },
}


def resample(pairs: np.ndarray, log_weights: np.ndarray, ancestors: np.ndarray) -> None:
    """Resample blocks [block, row, lane] systematically, with the least work that keeps the genealogy."""
    paths, width = len(log_weights), pairs.shape[2]
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    np.square(np.bincount(ancestors, weights, paths) - 1 / paths).sum()
    parents = np.searchsorted(weights.cumsum(), (np.arange(paths) + 0.5) / paths)
    ancestors[:], log_weights[:] = ancestors[parents], np.log(weights[parents])
    pairs[:] = pairs[parents // width, :, parents % width].reshape(len(pairs), width, -1).transpose(0, 2, 1)


def main() -> None:
    for title, keys in CASES.items():
        for paths in (16, 32, 256):
            cell = cell_of(scheme="theta_imex", dx=1 / 8, steps=20_000, paths=paths, **keys)
            run = WindowRun(cell, range(paths))
            run.advance_to(1)
            run.cpu_seconds = 0.0
            run.advance_to(cell.steps)
            arguments = run.population.pairs.copy(), np.zeros(paths), np.arange(paths)
            each = min(timeit.repeat(lambda given=arguments: resample(*given), number=100, repeat=5)) / 100
            count = int(run.progress["resamplings"])
            print(
                f"{title}, {paths} pairs: {count:,} resamplings of {1e6 * each:.0f} µs "
                f"would add {count * each / run.cpu_seconds:.0%} to {run.cpu_seconds:.3f} s"
            )


if __name__ == "__main__":
    main()
