"""Ginzburg–Landau on the unit square in NumPy, SciPy, JAX and py-pde, as in peers.py.

States are arrays [y, U or Y, path, x], so that a product along either axis is one call of BLAS. The implicit
reaction is solved by the chord iteration to spdesweep's tolerance, which beats Newton–Krylov here.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft

from benchmarks.peers import TOLERANCE, Array, Case, Runner, jax_in_double

Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Square(Case):
    # Pairs that a peer steps together. Few enough to stay in the cache are faster than all at once.
    together: int = 2

    @property
    def nodes(self) -> int:
        return (self.intervals - 1) ** 2

    def initial(self) -> np.ndarray:
        wave = np.sin(np.pi * self.x)
        return np.einsum("y,s,p,x->yspx", wave, [1, -0.5], np.ones(self.together), wave)

    def log_ms_gap(self, groups: Array) -> float:
        squares = sum(float(np.sum((both[:, 0] - both[:, 1]) ** 2)) for both in groups)
        return float(np.log(squares / (len(groups) * self.together) / self.intervals**2))

    @property
    def groups(self) -> int:
        return max(1, self.paths // self.together)

    @property
    def diagonal(self) -> float:
        """Of the matrix, without A. The chord iteration takes R′(0) into it."""
        return 1 - self.dt * (self.scheme == "theta_maruyama")

    def spectrum(self) -> np.ndarray:
        return self.dt * (2 * self.intervals * np.sin(np.pi * self.x / 2)) ** 2

    def gains(self) -> np.ndarray:
        return 1 / (self.diagonal + np.add.outer(self.spectrum(), self.spectrum()))[:, None, None]

    def sines(self) -> np.ndarray:
        return np.sin(np.pi * self.intervals * np.outer(self.x, self.x)) * np.sqrt(2 / self.intervals)


def _by_products(case: Square) -> Solve:
    sines, gains, size = case.sines(), case.gains(), case.intervals - 1

    def transform(w: Array) -> Array:
        return (sines @ (w.reshape(-1, size) @ sines).reshape(size, -1)).reshape(w.shape)

    return lambda w: transform(transform(w) * gains)


def _pivots(case: Square) -> np.ndarray:
    """Of Thomas's algorithm along y, for each mode along x."""
    off, inverses = case.dt * case.intervals**2, [np.zeros(case.intervals - 1)]
    for _ in case.x:
        inverses.append(1 / (case.diagonal + case.spectrum() + 2 * off - off**2 * inverses[-1]))
    return np.array(inverses[1:])


def _by_sweeps(case: Square, transform: Solve | None = None) -> Solve:
    sines, inverses, size = case.sines(), _pivots(case), case.intervals - 1
    carries = np.repeat(inverses[:, None] * case.dt * case.intervals**2, 2 * case.together, axis=1)
    along_x = transform or (lambda w: (w.reshape(-1, size) @ sines).reshape(w.shape))

    def solve(w: Array) -> Array:
        modes = along_x(w).reshape(carries.shape)
        rows = list(modes)
        for row, below, carry in zip(rows[1:], rows, carries, strict=False):
            row += below * carry
        modes *= inverses[:, None]
        for row, above, carry in zip(rows[-2::-1], rows[::-1], carries[-2::-1], strict=False):
            row += above * carry
        return along_x(modes).reshape(w.shape)

    return solve


def _step(case: Square, w: Array, kick: Array, solve: Solve, repeat: Callable[..., Any]) -> Array:
    if case.scheme == "theta_imex":
        return solve(w * (kick + (1 + case.dt) - case.dt * w * w))
    right = w * (1 + kick)

    def iterate(state: Any) -> Any:
        new = solve(right - state[1])
        cubes = case.dt * new * new * new
        change = (cubes - state[1]).ravel()
        return new, cubes, change @ change > TOLERANCE**2 * (new.ravel() @ new.ravel())

    return repeat(lambda state: state[2], iterate, (w, case.dt * w * w * w, True))[0]


def _python_while(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while goes_on(state):
        state = body(state)
    return state


def _eager(case: Square, solve: Solve) -> Runner:
    def run(sigma: float) -> float:
        groups, generator = [], np.random.Generator(np.random.SFC64(0))
        for _ in range(case.groups):
            w = case.initial()
            for _ in range(case.steps):
                kick = generator.normal(0, sigma * np.sqrt(case.dt), w[:, :1].shape)
                w = _step(case, w, kick, solve, _python_while)
            groups.append(w)
        return case.log_ms_gap(groups)

    return run


def numpy_products(case: Square) -> Runner:
    return _eager(case, _by_products(case))


def numpy_sweeps(case: Square) -> Runner:
    return _eager(case, _by_sweeps(case))


def scipy_sweeps(case: Square) -> Runner:
    return _eager(case, _by_sweeps(case, lambda w: fft.dst(w, 1, norm="ortho")))


def _in_jax(case: Square, solve: Solve) -> Runner:
    jax = jax_in_double()
    shape = (case.steps, *case.initial()[:, :1].shape)
    draw = jax.jit(lambda key, sigma: jax.random.normal(key, shape) * (sigma * np.sqrt(case.dt)))

    @jax.jit
    def advance(w: Array, kicks: Array) -> Array:
        return jax.lax.scan(
            lambda w, kick: (_step(case, w, kick, solve, jax.lax.while_loop), None), w, kicks
        )[0]

    def run(sigma: float) -> float:
        keys = jax.random.split(jax.random.key(0), case.groups)
        return case.log_ms_gap([np.asarray(advance(case.initial(), draw(key, sigma))) for key in keys])

    return run


def jax_products(case: Square) -> Runner:
    return _in_jax(case, _by_products(case))


def jax_sweeps(case: Square) -> Runner:
    scan, sines, inverses = jax_in_double().lax.scan, case.sines(), _pivots(case)
    off = case.dt * case.intervals**2

    def solve(w: Array) -> Array:
        zero = 0 * w[0]
        modes = scan(lambda below, row: ((row[0] + off * below) * row[1],) * 2, zero, (w @ sines, inverses))[
            1
        ]
        return (
            scan(
                lambda above, row: (row[0] + off * row[1] * above,) * 2, zero, (modes, inverses), reverse=True
            )[1]
            @ sines
        )

    return _in_jax(case, solve)


def at_its_best(make: Callable[[Square], Runner]) -> Callable[[Square], Runner]:
    """With as many pairs together as suits it, which a few steps show."""

    def seconds(case: Square) -> float:
        run = make(case)
        run(1.0)
        started = time.perf_counter()
        run(1.0)
        return time.perf_counter() - started

    def tuned(case: Square) -> Runner:
        if case.paths <= case.together:
            return make(case)
        best = min((1, 4, case.paths), key=lambda count: seconds(replace(case, together=count, steps=30)))
        return make(replace(case, together=best))

    return tuned


PEERS = {
    "NumPy, four products": at_its_best(numpy_products),
    "NumPy, two products and a sweep": at_its_best(numpy_sweeps),
    "SciPy, sine transforms and a sweep": at_its_best(scipy_sweeps),
    "JAX, four products": at_its_best(jax_products),
    "JAX, two products and a sweep": at_its_best(jax_sweeps),
}
