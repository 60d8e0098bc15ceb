"""The complex Ginzburg–Landau equation under IMEX, against NumPy, SciPy and JAX on one core.

python -m benchmarks.complex_field
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from benchmarks import peers
from benchmarks.peers import Array, Case, Runner
from benchmarks.speed import on_one_core, seconds, simulate, unit
from spdesweep.model.cell import Cell
from spdesweep.sweep.loading import load_sweep

CASE = Case(scheme="theta_imex")
OFF_DIAGONAL = -CASE.dt * (1 + 2j) * CASE.intervals**2
BANDS = [np.full(CASE.nodes - k, own) for k, own in ((1, OFF_DIAGONAL), (0, 1 - 2 * OFF_DIAGONAL))]
INVERSE = np.linalg.inv(np.diag(BANDS[1]) + np.diag(BANDS[0], 1) + np.diag(BANDS[0], -1))
FACTORS = lapack.zgttrf(BANDS[0], BANDS[1], BANDS[0])[:5]
PIVOTS, RATIOS = 1 / FACTORS[1], -OFF_DIAGONAL / FACTORS[1]


def cell_of(sigma: float, seed: int) -> Cell:
    drift = "(1 + 2*i)*u_xx + u - (1 - i)*abs(u)^2*u"
    u = {"complex": True, "drift": drift, "initial": ["sin(pi*x)", "-sin(pi*x)/2"]}
    keys = {key: getattr(CASE, key) for key in ("scheme", "dt", "steps", "paths")}
    keys |= {"model": {"name": "complex", "fields": {"u": u}}, "noise": "linear", "intervals": CASE.intervals}
    return load_sweep(keys | {"sigma": sigma, "seed": seed}).cell((0,) * 7)


def right_side(w: Array, normals: Array, sigma: float) -> Array:
    both = w.reshape(len(w), 2, -1)
    linear = 1 + CASE.dt + sigma * CASE.dt**0.5 * normals[:, None]
    return (both * (linear - CASE.dt * (1 - 1j) * (both.real**2 + both.imag**2))).reshape(w.shape)


def sweep_in_place(right: np.ndarray) -> np.ndarray:
    rows = list(right)
    for before, row, ratio in zip(rows, rows[1:], RATIOS, strict=False):
        row += ratio * before
    right *= PIVOTS[:, None]
    for after, row, ratio in zip(rows[::-1], rows[-2::-1], RATIOS[-2::-1], strict=False):
        row += ratio * after
    return right


def log_ms_gap(w: Array) -> float:
    return CASE.log_ms_gap(np.concatenate([w.real, w.imag]))


def eager_peer(solve: Callable[[Array], Array]) -> Runner:
    def run(sigma: float) -> float:
        w, generator = CASE.initial() + 0j, np.random.Generator(np.random.SFC64(0))
        for _ in range(CASE.steps):
            w = solve(right_side(w, generator.standard_normal((len(w), CASE.paths)), sigma))
        return log_ms_gap(w)

    return run


def jax_peer(is_dense: bool) -> Runner:
    jax = peers.jax_in_double()

    def sweep(right: Array) -> Array:
        zero, scan = 0 * right[0], jax.lax.scan
        forward = scan(
            lambda last, row: (row[0] + row[1] * last,) * 2, zero, (right * PIVOTS[:, None], RATIOS)
        )[1]
        return scan(lambda last, row: (row[0] + row[1] * last,) * 2, zero, (forward, RATIOS), reverse=True)[1]

    def step(sigma: float, w: Array, normals: Array) -> Any:
        right = right_side(w, normals, sigma)
        return INVERSE @ right if is_dense else sweep(right), None

    draw = jax.jit(lambda key: jax.random.normal(key, (10, CASE.nodes, CASE.paths)))
    advance = jax.jit(lambda sigma, w, normals: jax.lax.scan(partial(step, sigma), w, normals)[0])

    def run(sigma: float) -> float:
        w = CASE.initial() + 0j
        for key in jax.random.split(jax.random.key(0), CASE.steps // 10):
            w = advance(sigma, w, draw(key))
        return log_ms_gap(w)

    return run


def main() -> None:
    with on_one_core():
        runs = {
            "NumPy, dense": eager_peer(INVERSE.dot),
            "NumPy, sweep": eager_peer(sweep_in_place),
            "SciPy": eager_peer(lambda right: lapack.zgttrs(*FACTORS, right)[0]),
            "JAX, dense": jax_peer(is_dense=True),
            "JAX, sweep": jax_peer(is_dense=False),
        }
        without_noise, _ = (simulate(cell_of(sigma, 0))["log_ms_gap"][-1] for sigma in (0, 1))
        for name, run in runs.items():
            np.testing.assert_allclose(run(0.0), without_noise, rtol=0, atol=1e-6)
            turns = [(seconds(simulate, cell_of(1, seed)), seconds(run, 1.0)) for seed in (1, 2)]
            mine, theirs = np.min(turns, axis=0)
            print(f"{name} takes {theirs / mine:.1f} times our {mine * unit(CASE):.1f} ns", flush=True)


if __name__ == "__main__":
    main()
