"""Nonlocal terms on one core: forced vorticity on 64² against its peers, and a convolution across sizes.

python -m benchmarks.nonlocal_terms
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft, special

from benchmarks.peers import jax_in_double
from benchmarks.speed import on_one_core, seconds
from spdesweep.sweep.loading import load_sweep

SIDE = 64
STEPS = 200
PATHS = 16
DT = 0.005
VISCOSITY = 0.01
TURNS = 3
VORTICITY = {
    "name": "vorticity",
    "length": [1, 1],
    "boundary": "periodic",
    "space": "spectral",
    "definitions": {"psi": "-inverse_laplace(w)"},
    "fields": {
        "w": {
            "drift": f"{VISCOSITY}*laplace(w) - dot(vector(diff(psi, y), -diff(psi)), grad(w))",
            "initial": "5*sin(2*pi*x)*sin(2*pi*y) + 5*cos(4*pi*x)",
        }
    },
}
FORCING = {"name": "additive", "covariance": "q_wiener", "spectrum": "exp(-(wavenumber - 20)^2/10)"}
# Takes σ, and returns E‖U‖² at the end.
Runner = Callable[[float], float]


def window(**keys: Any) -> dict:
    # Importing it fixes the cache folder, which main chooses.
    from harness.cells import simulate_window

    shared = {"scheme": "exponential_euler", "dt": DT, "steps": STEPS, "paths": PATHS, "contractivity": False}
    # The peers record nothing on the way either.
    shared["samples"] = 2
    return simulate_window(load_sweep(shared | keys).cell((0,) * 7))


def ours(sigma: float, seed: int = 0) -> dict:
    return window(model=VORTICITY, noise=FORCING, sigma=sigma, intervals=SIDE, seed=seed)


class Modes:
    """The peers keep their state in Fourier's modes, so a step takes five transforms."""

    def __init__(self) -> None:
        along_x = 2 * np.pi * fft.rfftfreq(SIDE, 1 / SIDE)
        along_y = 2 * np.pi * fft.fftfreq(SIDE, 1 / SIDE)[:, None]
        squares = along_x**2 + along_y**2
        self.decay = np.exp(-VISCOSITY * DT * squares)
        self.phi = DT * special.exprel(-VISCOSITY * DT * squares)
        self.deviations = np.sqrt(DT * np.exp(-((np.sqrt(squares) - 20) ** 2) / 10)) * SIDE**2 / np.sqrt(2)
        # The inverse transform keeps only the Hermitian part of the first column.
        self.deviations[:, 0] *= np.sqrt(2)
        d_x, d_y = (
            1j * np.where(abs(own) < np.pi * SIDE, own, 0) + 0 * squares for own in (along_x, along_y)
        )
        inverse = np.divide(1, squares, out=0 * squares, where=squares > 0)
        self.symbols = np.array([d_y * inverse, d_x, d_x * inverse, d_y])[:, None]
        x = np.arange(SIDE) / SIDE
        self.start = fft.rfft2(
            5 * np.outer(np.sin(2 * np.pi * x), np.sin(2 * np.pi * x)) + 5 * np.cos(4 * np.pi * x)
        )

    def step(self, library: Any, modes: Any, kicks: Any) -> Any:
        u, w_x, minus_v, w_y = library.irfft2(self.symbols * modes)
        return self.decay * (modes + kicks) + self.phi * library.rfft2(minus_v * w_y - u * w_x)


def eager_peer(library: Any, together: int) -> Runner:
    own = Modes()

    def run(sigma: float) -> float:
        generator = np.random.Generator(np.random.SFC64(0))
        deviations = sigma * own.deviations
        ends = []
        for _ in range(PATHS // together):
            modes = np.tile(own.start, (together, 1, 1))
            for _ in range(STEPS):
                normals = generator.standard_normal((*modes.shape, 2)).view(complex)[..., 0]
                modes = own.step(library, modes, deviations * normals)
            ends.append(fft.irfft2(modes))
        return float(np.mean(np.square(ends)))

    return run


def jax_peer(together: int) -> Runner:
    jax = jax_in_double()
    own = Modes()
    start = np.tile(own.start, (together, 1, 1))

    @jax.jit
    def advance(key: Any, sigma: float) -> Any:
        def step(modes: Any, key: Any) -> Any:
            normals = jax.random.normal(key, (2, *start.shape))
            return own.step(
                jax.numpy.fft, modes, sigma * own.deviations * (normals[0] + 1j * normals[1])
            ), None

        return jax.lax.scan(step, start, jax.random.split(key, STEPS))[0]

    def run(sigma: float) -> float:
        keys = jax.random.split(jax.random.key(0), PATHS // together)
        return float(np.mean(np.square([fft.irfft2(advance(key, sigma)) for key in keys])))

    return run


def vorticity() -> None:
    without_noise, with_noise = ours(0), ours(1)
    makers = {
        "NumPy": lambda together: eager_peer(np.fft, together),
        "SciPy": lambda together: eager_peer(fft, together),
        "JAX": jax_peer,
    }
    for name, make in makers.items():
        mine, theirs = [], []
        for together in (1, 4):
            run = make(together)
            np.testing.assert_allclose(run(0.0), without_noise["ms_state"][-1], rtol=1e-6)
            for turn in range(TURNS):
                started = time.perf_counter()
                answer = run(1.0)
                theirs.append(time.perf_counter() - started)
                mine.append(seconds(ours, 1, together * TURNS + turn))
            assert abs(answer - with_noise["ms_state"][-1]) < 6 * with_noise["ms_state_se"][-1], name
        each = min(mine) / (PATHS * STEPS * SIDE**2) * 1e9
        print(
            f"Vorticity: {each:.1f} ns for a node and step. {name} takes {min(theirs) / min(mine):.1f}×",
            flush=True,
        )


def convolution() -> None:
    field = {"drift": "-u + convolve(exp(-r^2/0.01), tanh(u))", "initial": "cos(2*pi*x)"}
    keys = {"model": {"name": "ring", "boundary": "periodic", "fields": {"u": field}}, "noise": "additive"}
    for size in (256, 1024, 4096, 16384):
        times = [
            seconds(lambda seed, size=size: window(**keys, intervals=size, seed=seed), seed)
            for seed in range(TURNS)
        ]
        each = min(times) / (PATHS * STEPS * size) * 1e9
        print(
            f"Convolution on {size} nodes: {each:.1f} ns for a node and step, "
            f"{each / np.log2(size):.2f}·log₂N"
        )


if __name__ == "__main__":
    with on_one_core():
        vorticity()
        convolution()
