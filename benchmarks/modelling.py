"""A modeller's job, the noisy axon, against a NumPy script. Then the start-up and the memory of `simulate`.

python -m benchmarks.modelling
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial

import dask

import spdesweep
from harness.sweeps import ROOT, SPDESWEEP

AXON = str(ROOT / "config/examples/axon.yaml")
SIGMAS = 0.1, 0.125, 0.15, 0.2
# Semi-implicit Euler by one dense product, with the noise from the covariance's eigenvectors.
SCRIPT = """
import sys
import numpy as np
batch, dt, x, generator = int(sys.argv[1]), 1 / 16, np.arange(64) + 0.5, np.random.default_rng(0)
second = np.eye(64, k=1) + np.eye(64, k=-1) - np.diag([1, *[2] * 62, 1])
solve = np.linalg.inv(np.eye(64) - dt * second)
values, vectors = np.linalg.eigh(np.exp(-np.subtract.outer(x, x) ** 2 / 8))
root = (vectors * np.sqrt(abs(values) * dt))[:, values > 1e-12].T
for sigma in map(float, sys.argv[2:]):
    arrivals = np.full((2000 // batch, batch), np.nan)
    for arrival in arrivals:
        u = np.tile((1 - np.tanh((x - 8) / 2)) / 2, (batch, 1))
        v, scaled = 0 * u, sigma * root
        for step in range(1, 2049):
            kick = generator.standard_normal((batch, len(root))) @ scaled
            u, v = (u + dt * (u * (1 - u) * (u - 0.1) - v) + u * kick) @ solve, v + dt * 0.008 * (u - 2.5 * v)
            arrival[np.isnan(arrival) & (u[:, 47] + u[:, 48] > 1)] = step * dt
    print(np.isfinite(arrivals).mean())
"""
SIMULATE = f"""
import spdesweep
for sigma in {SIGMAS}:
    print(float(spdesweep.simulate({AXON!r}, sigma=sigma).arrival[:, -1].notnull().mean()))
"""
SMALL = """
import spdesweep
spdesweep.simulate({"model": "ginzburg_landau", "noise": "additive", "dt": 0.01, "dx": 1 / 32}).u.values
"""
LARGE = """
import resource
import spdesweep
config = {"model": "ginzburg_landau", "noise": "additive", "dt": 0.001, "intervals": 257, "steps": 10}
spdesweep.simulate(config, paths=100_000, samples=11).to_zarr("paths.zarr", consolidated=False)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000, "MB at most")
"""


def timed(*command: object, is_cold: bool = True) -> tuple[float, float, str]:
    """Return the CPU seconds of a whole process, its wall time, and what it printed."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment |= {"XDG_CACHE_HOME": folder} if is_cold else {}
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        started = time.perf_counter()
        arguments = list(map(str, command))
        ran = subprocess.run(
            arguments, cwd=folder, env=environment, capture_output=True, check=True, text=True
        )
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        return seconds, time.perf_counter() - started, " ".join(ran.stdout.split())


def on_threads(count: int) -> float:
    started = time.perf_counter()
    dask.compute([spdesweep.simulate(AXON, sigma=sigma).arrival for sigma in SIGMAS], num_workers=count)
    return time.perf_counter() - started


def main() -> None:
    python = partial(timed, sys.executable, "-c")
    batch = min((125, 250, 500), key=lambda size: python(SCRIPT, size, SIGMAS[0])[0])
    script, _, theirs = python(SCRIPT, batch, *SIGMAS)
    simulate, _, ours = python(SIMULATE)
    run = timed(*SPDESWEEP, "run", AXON)[0]
    print(f"NumPy in batches of {batch}: {script:.1f} CPU s, and gives {theirs}")
    print(f"simulate: {simulate:.1f} CPU s, {script / simulate:.1f} times as fast, and gives {ours}")
    print(f"spdesweep run: {run:.1f} CPU s, {run / script:.2f} of the script's")
    one, two = (min(on_threads(count) for _ in range(3)) for count in (1, 2))
    print(f"Two threads take {two / one:.2f} of the wall time of one.")
    programs = SMALL, "import xarray, dask.array, llvmlite.binding"
    small, imports = (min(python(own, is_cold=False)[1] for _ in range(4)) for own in programs)
    print(f"A small simulate takes {small:.2f} s, {small / imports:.2f} times the libraries' imports.")
    print(f"100,000 paths of 256 nodes at 11 times go to Zarr in {python(LARGE)[2]}.")


if __name__ == "__main__":
    main()
