"""The area at the recommended cell of the droplet example, against a far finer run in plain NumPy.

python -m benchmarks.droplet
"""

import contextlib
import sys
import tempfile
from functools import partial

import numpy as np
from scipy.fft import dctn, idctn

import spdesweep
from harness.sweeps import ROOT

NODES, STEPS, PATHS, TOLERANCE = 192, 600, 16, 0.05
D, K, SIGMA, LENGTH, END = 0.01, 4, 0.02, 0.1, 3


def fine_areas() -> np.ndarray:
    """Return each path's last area.

    By cosine collocation, with the second-order exponential Runge–Kutta step of Cox and Matthews.
    """
    x, h, generator = (np.arange(NODES) + 0.5) / NODES, END / STEPS, np.random.default_rng(0)
    values, vectors = np.linalg.eigh(np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * LENGTH**2)))
    root, squares = (vectors * np.sqrt(abs(values)))[:, values > 1e-12], (np.pi * np.arange(NODES)) ** 2
    z = -h * D * np.add.outer(squares, squares) - 1e-5
    there, back = (partial(transform, axes=(1, 2), norm="ortho") for transform in (dctn, idctn))
    u = np.tile(np.tanh((0.35 - np.hypot(x - 0.5, x[:, None] - 0.5)) / np.sqrt(2 * D / K)), (PATHS, 1, 1))
    for _ in range(STEPS):
        kick = SIGMA * np.sqrt(h) * root @ generator.normal(size=(PATHS, *[root.shape[1]] * 2)) @ root.T
        source = h * K * u * (1 - u * u)
        v = back(np.exp(z) * there(u) + np.expm1(z) / z * there(source + kick))
        u = v + back((np.expm1(z) - z) / z**2 * there(h * K * v * (1 - v * v) - source))
    return np.mean((1 + u) / 2, axis=(1, 2))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cells = spdesweep.run(ROOT / "config/examples/droplet.yaml").load()
    cell = cells.isel(cells.recommended.argmax(...)).sel(observable="area")
    cell = cell.isel(sample=int(cell.time.argmax("sample")))
    fine = fine_areas()
    off = float(cell.observed) - fine.mean()
    print(f"{cell.scheme.item()} at Δt = {cell['dt'].item():g} and Δx = {cell.dx.item():g}:")
    print(f"the area is {float(cell.observed):.4f} ± {float(cell.observed_se):.4f}, and in the finer run")
    print(f"{fine.mean():.4f} ± {fine.std(ddof=1) / PATHS**0.5:.4f}. That is {off / fine.mean():+.1%} of it.")
    sys.exit(not (cell.recommended and abs(off) < TOLERANCE * fine.mean()))


if __name__ == "__main__":
    main()
