"""The complex Ginzburg–Landau equation under IMEX in NumPy, SciPy and JAX, as in peers.py."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from benchmarks import peers
from benchmarks.peers import Array, Case, Runner

CASE = Case("complex", "theta_imex")
DRIFT = "(1 + 2*i)*u_xx + u - (1 - i)*abs(u)^2*u"
OFF_DIAGONAL = -CASE.dt * (1 + 2j) * CASE.intervals**2
BANDS = [np.full(CASE.nodes - k, own) for k, own in ((1, OFF_DIAGONAL), (0, 1 - 2 * OFF_DIAGONAL))]
INVERSE = np.linalg.inv(np.diag(BANDS[1]) + np.diag(BANDS[0], 1) + np.diag(BANDS[0], -1))
FACTORS = lapack.zgttrf(BANDS[0], BANDS[1], BANDS[0])[:5]
PIVOTS, RATIOS = 1 / FACTORS[1], -OFF_DIAGONAL / FACTORS[1]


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


def log_ms_gap(case: Case, w: Array) -> float:
    return case.log_ms_gap(np.concatenate([w.real, w.imag]))


def eager_peer(case: Case, solve: Callable[[Array], Array]) -> Runner:
    def run(sigma: float) -> float:
        w, generator = case.initial() + 0j, np.random.Generator(np.random.SFC64(0))
        for _ in range(case.steps):
            w = solve(right_side(w, generator.standard_normal((len(w), case.paths)), sigma))
        return log_ms_gap(case, w)

    return run


def jax_peer(case: Case, is_dense: bool) -> Runner:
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

    draw = jax.jit(lambda key: jax.random.normal(key, (10, case.nodes, case.paths)))
    advance = jax.jit(lambda sigma, w, normals: jax.lax.scan(partial(step, sigma), w, normals)[0])

    def run(sigma: float) -> float:
        w = case.initial() + 0j
        for key in jax.random.split(jax.random.key(0), case.steps // 10):
            w = advance(sigma, w, draw(key))
        return log_ms_gap(case, w)

    return run


def peer(make: Callable[..., Runner], way: object) -> Callable[[Case], Runner]:
    return lambda case: make(case, way)


PEERS = {
    "NumPy, dense": peer(eager_peer, INVERSE.dot),
    "NumPy, sweep": peer(eager_peer, sweep_in_place),
    "SciPy": peer(eager_peer, lambda right: lapack.zgttrs(*FACTORS, right)[0]),
    "JAX, dense": peer(jax_peer, True),
    "JAX, sweep": peer(jax_peer, False),
}
