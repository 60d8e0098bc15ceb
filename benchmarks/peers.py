"""The benchmark problems in NumPy, SciPy, JAX, diffrax and py-pde.

Each peer maps a case to a function of σ that returns ln E‖U−Y‖² at the last step. States are arrays
[unknown, path], with U and Y side by side and the fields interleaved. The peers measure no constants
and record no curve, which spdesweep is made to do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

Array = Any
Runner = Callable[[float], float]
TOLERANCE = 1e-10
_STEPS_A_DRAW = 10


@dataclass(frozen=True)
class Case:
    model: str = "ginzburg_landau"
    scheme: str = "theta_maruyama"
    theta: float = 1.0
    dt: float = 1e-3
    intervals: int = 128
    steps: int = 500
    paths: int = 256
    space: str = "differences"
    # With 1 there is no Y, and E‖U‖² stands in the place of E‖U−Y‖².
    members: int = 2
    # That of a Gaussian covariance. With 0 the noise is nodal.
    correlation_length: float = 0.0

    @property
    def x(self) -> np.ndarray:
        return np.arange(1, self.intervals) / self.intervals

    @property
    def nodes(self) -> int:
        return self.intervals - 1

    @property
    def noise(self) -> str:
        return "additive" if self.scheme == "accelerated_exponential" else "linear"

    def initial(self) -> np.ndarray:
        wave = np.sin(np.pi * self.x)
        pair = np.array([wave, -wave / 2])
        if self.model == "dib":
            pair = np.stack([pair / 2, [0.5 + wave / 10, 0.5 - wave / 10]], axis=-1).reshape(2, -1)
        return np.repeat(pair[: self.members].T, self.paths, axis=1)

    @cached_property
    def root(self) -> np.ndarray | None:
        """Return a root of the covariance with as few columns as its rank, or None for nodal noise."""
        if not self.correlation_length:
            return None
        distances = np.subtract.outer(self.x, self.x) / self.correlation_length
        values, vectors = np.linalg.eigh(np.exp(-(distances**2) / 2))
        return (vectors * np.sqrt(abs(values)))[:, values > 1e-12]

    @property
    def normals_shape(self) -> tuple[int, int]:
        return len(self.initial()) if self.root is None else self.root.shape[1], self.paths

    def log_ms_gap(self, both: Array) -> float:
        gap = np.asarray(both[:, : self.paths] - both[:, self.paths :] if self.members == 2 else both)
        return float(np.log(np.sum(gap**2) / self.paths / self.intervals))


def laplace(xp: Any, u: Array, n: int, edge: float = 0.0) -> Array:
    if xp is np:
        total = -2 * u
        total[1:] += u[:-1]
        total[:-1] += u[1:]
        total[:: len(u) - 1] += edge
        total *= n**2
        return total
    border = xp.full((1, u.shape[1]), edge)
    padded = xp.concatenate([border, u, border])
    return (padded[2:] + padded[:-2] - 2 * u) * n**2


def _interleave(xp: Any, u: Array, v: Array) -> Array:
    return xp.stack([u, v], axis=1).reshape(-1, u.shape[1])


def drift(xp: Any, case: Case, w: Array) -> tuple[Array, list[Array]]:
    """f(w), and the diagonals of f′(w) by row. Entries past the ends are never used."""
    n, q = case.intervals, float(case.intervals**2)
    if case.model == "ginzburg_landau":
        square = w * w
        return laplace(xp, w, n) + w * (1 - square), [q, (1 - 2 * q) - 3 * square, q]
    if case.model == "tanh":
        tanh = xp.tanh(w)
        return laplace(xp, w, n) + 2 * tanh - w, [q, (1 - 2 * q) - 2 * tanh * tanh, q]
    if case.model == "cahn_hilliard":
        square = w * w
        slope, centre = (3 * square - 1) * q, np.r_[5, np.full(n - 3, 6), 5][:, None] * q * q
        near = [4 * q * q + xp.roll(slope, shift, axis=0) for shift in (1, -1)]
        bands = [-q * q, near[0], -centre - 2 * slope, near[1], -q * q]
        return laplace(xp, w * (square - 1) - laplace(xp, w, n), n), bands
    u, v, d = w[0::2], w[1::2], 3 * 0.9 / 1.1
    grow, rest, decay = 3 * (1 + 2.5 * u), (1 - v) * (0.8 + 0.2 * v), d * (1 + 1.5 * u)
    f_u = laplace(xp, u, n) + (10 * (1 - v) - u * u) * u - 66 * (v - 0.5)
    f_v = 20 * laplace(xp, v, n, 0.5) + grow * rest - decay * v * (1 + 0.2 * v)
    uu, vv = 10 * (1 - v) - 3 * u * u - 2 * q, grow * (-0.6 - 0.4 * v) - decay * (1 + 0.4 * v) - 40 * q
    uv, vu, zero = -10 * u - 66, 7.5 * rest - 1.5 * d * v * (1 + 0.2 * v), xp.zeros_like(u)
    far = np.tile([q, 20 * q], n - 1)[:, None]
    bands = [far, _interleave(xp, zero, vu), _interleave(xp, uu, vv), _interleave(xp, uv, zero), far]
    return _interleave(xp, f_u, f_v), bands


def _python_scan(step: Callable[..., Any], carry: Any, rows: Sequence[Array], reverse: bool = False) -> Any:
    order, out = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(array[order] for array in rows), strict=True):
        carry, values = step(carry, row)
        out.append(values)
    return carry, [np.array(column[order]) for column in zip(*out, strict=True)]


def eliminate(xp: Any, scan: Callable[..., Any], bands: list[Array], right: Array) -> Array:
    """Thomas's algorithm, or its pentadiagonal kin, across the paths."""
    reach, zero = len(bands) // 2, xp.zeros(right.shape[1])
    bands = [xp.broadcast_to(band, (len(right), 1)) if np.ndim(band) == 0 else band for band in bands]

    def forward(earlier: Any, row: Any) -> Any:
        *entries, value = row
        for k, (*upper, known) in enumerate(earlier):
            value = value - entries[k] * known
            for j, entry in enumerate(upper, k + 1):
                entries[j] = entries[j] - entries[k] * entry
        inverse = 1 / entries[reach]
        scaled = tuple(entry * inverse for entry in (*entries[reach + 1 :], value))
        return (*earlier[1:], scaled), scaled

    def backward(later: Any, row: Any) -> Any:
        *upper, value = row
        for entry, known in zip(upper, later, strict=True):
            value = value - entry * known
        return (value, *later[:-1]), (value,)

    rows = scan(forward, ((zero,) * (reach + 1),) * reach, (*bands, right))[1]
    return scan(backward, (zero,) * reach, tuple(rows), reverse=True)[1][0]


def _numpy_solve(bands: list[Array], right: np.ndarray) -> np.ndarray:
    """In place, with six calls a node, where the two outer diagonals are one constant."""
    if len(bands) > 3:
        return eliminate(np, _python_scan, bands, right)
    pivots, values = bands[1], right
    pivots /= -bands[0]
    values /= -bands[0]
    add, subtract, multiply, reciprocal = np.add, np.subtract, np.multiply, np.reciprocal
    rows, inverse, known = list(zip(pivots, values, strict=True)), *np.zeros((2, right.shape[1]))
    for pivot, value in rows:
        inverse = reciprocal(subtract(pivot, inverse, pivot), pivot)
        known = multiply(add(value, known, value), inverse, value)
    for inverse, value in rows[-2::-1]:
        known = add(value, multiply(inverse, known, inverse), value)
    return values


def _lapack_solve(bands: list[Array], right: np.ndarray) -> np.ndarray:
    """All paths stacked into one banded system."""
    reach, size = len(bands) // 2, right.size
    stacked = [np.broadcast_to(band, right.shape).T.copy() for band in bands]
    for k in range(1, reach + 1):
        stacked[reach - k][:, :k] = stacked[reach + k][:, -k:] = 0
    flat, b = [band.ravel() for band in stacked], right.T.ravel()
    if reach == 1:
        solution = lapack.dgtsv(flat[0][1:], flat[1], flat[2][:-1], b, True, True, True, True)[3]
    else:
        packed = np.zeros((3 * reach + 1, size), order="F")
        for k in range(-reach, reach + 1):
            packed[2 * reach - k] = np.roll(flat[reach + k], k)
        solution = lapack.dgbsv(reach, reach, packed, b, True, True)[2]
    return solution.reshape(right.shape[::-1]).T


def _newton_update(
    xp: Any, solve: Callable[..., Array], case: Case, w: Array, right: Array, weight: Array
) -> Array:
    f, slopes = drift(xp, case, w)
    bands = [(k == len(slopes) // 2) - weight * slope for k, slope in enumerate(slopes)]
    return solve(bands, w - weight * f - right)


def _reaction(xp: Any, case: Case, w: Array) -> Array:
    if case.model == "burgers":
        flux = xp.pad(w * w, ((1, 1), (0, 0)))
        return (flux[:-2] - flux[2:]) * (case.intervals / 4)
    r = w * (1 - w * w)
    if case.scheme.startswith("tamed"):
        return r / (1 + case.dt * xp.sqrt(xp.einsum("ij,ij->j", r, r) / case.intervals))
    return r


class State(NamedTuple):
    w: Array
    # Under BDF2: what the last step adds to this one's right side, and whether there was a last step.
    past: Array = 0.0
    has_past: Array = 0.0


def _times(values: Array, factor: Array) -> Array:
    """Multiply U and Y by one factor for each node and path."""
    return (values.reshape(len(values), -1, factor.shape[1]) * factor[:, None]).reshape(values.shape)


def _one_step(
    xp: Any,
    case: Case,
    w: Array,
    kick: Array,
    sigma: float,
    newton: Callable[..., Array],
    linear: Callable[[Array], Array],
) -> Array:
    """`newton` solves from a guess, a right side and f's weight. `linear` applies the fixed matrix."""
    weight = case.theta * case.dt
    if case.scheme == "heun":
        factor = 1 + case.dt * (1 - sigma**2 / 2) + kick
        v = _times(w, factor) + case.dt * (laplace(xp, w, case.intervals) - w * w * w)
        return (w + _times(v, factor) + case.dt * (laplace(xp, v, case.intervals) - v * v * v)) / 2
    if case.scheme == "split_step":
        return _times(newton(w, w, weight), 1 + kick)
    if case.scheme == "positive_splitting":
        shared = xp.tile(kick + case.dt * (1 - sigma**2 / 2), 2)
        return linear(w * xp.exp(shared - case.dt * w * w))
    if case.scheme == "accelerated_exponential":
        moved = linear(xp.concatenate([w, _reaction(xp, case, w)])).reshape(len(w), 2, -1)
        return (moved + (_root_of_convolution(case) @ kick)[:, None]).reshape(w.shape)
    milstein = (kick * kick - sigma**2 * case.dt) / 2 if case.scheme == "theta_milstein" else 0
    right = _times(w, kick + (1 + milstein))
    if case.scheme.endswith("imex"):
        return linear(right + case.dt * _reaction(xp, case, w))
    if "exponential" in case.scheme:
        return linear(xp.concatenate([right, _reaction(xp, case, w)]))
    return newton(w, right if case.theta == 1 else right + (case.dt - weight) * drift(xp, case, w)[0], weight)


def _step(xp: Any, case: Case, state: State, normals: Array, sigma: float, *solvers: Any) -> State:
    w = state.w
    kick = sigma * np.sqrt(case.dt) * normals
    if case.root is not None:
        kick = case.root @ kick
    if case.scheme != "bdf2":
        return state._replace(w=_one_step(xp, case, w, kick, sigma, *solvers))
    noisy = _times(w, 1 + kick)
    right = noisy + (state.has_past * w - state.past) / 3
    return State(solvers[0](w, right, case.dt * (1 - state.has_past / 3)), noisy, 1.0 + 0 * state.has_past)


def _imex_matrix(case: Case) -> np.ndarray:
    eye = np.eye(case.intervals - 1)
    if case.space == "spectral":
        xi = np.pi * np.arange(1, case.intervals)
        sines = np.sin(np.outer(case.x, xi))
        return eye + 2 * case.dt / case.intervals * sines * xi**2 @ sines.T
    second = laplace(np, eye, case.intervals)
    mass = eye + (case.space == "elements") * second / (6 * case.intervals**2)
    return eye - case.dt * np.linalg.solve(mass, second)


def _functions(case: Case, *gains: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Put functions of hA side by side."""
    z, vectors = np.linalg.eigh(_imex_matrix(case) - np.eye(case.intervals - 1))
    return np.hstack([vectors * gain(z) @ vectors.T for gain in gains])


@cache
def _root_of_convolution(case: Case) -> np.ndarray:
    return _functions(case, lambda z: np.sqrt(-np.expm1(-2 * z) / (2 * z)))


def _fixed_matrix(case: Case) -> np.ndarray:
    """At this size one dense product beats both a loop over the nodes and a sine transform."""
    if case.scheme == "positive_splitting":
        return _functions(case, lambda z: np.exp(-z))
    if "exponential" in case.scheme:
        return _functions(case, lambda z: np.exp(-z), lambda z: -case.dt * np.expm1(-z) / z)
    return np.linalg.inv(_imex_matrix(case))


def _eager(case: Case, solve: Callable[..., Array], linear: Callable[[Array], Array]) -> Runner:
    def newton(w: Array, right: Array, weight: float) -> Array:
        change = np.inf
        while change > TOLERANCE**2:
            update = _newton_update(np, solve, case, w, right, weight)
            w, change = w - update, np.vdot(update, update) / update.size
        return w

    def run(sigma: float) -> float:
        state, generator = State(case.initial()), np.random.Generator(np.random.SFC64(0))
        shape = case.normals_shape
        for _ in range(case.steps):
            normals = generator.standard_normal(shape)
            state = _step(np, case, state, normals, sigma, newton, linear)
        return case.log_ms_gap(state.w)

    return run


def numpy_peer(case: Case) -> Runner:
    return _eager(case, _numpy_solve, _fixed_matrix(case).dot)


def scipy_peer(case: Case) -> Runner:
    matrix = _imex_matrix(case)
    diagonal, off, _ = lapack.dpttrf(matrix.diagonal(), matrix.diagonal(1))
    return _eager(case, _lapack_solve, lambda right: lapack.dpttrs(diagonal, off, right)[0])


def jax_in_double() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def jax_peer(case: Case) -> Runner:
    jax = jax_in_double()
    xp, lax, matrix = jax.numpy, jax.lax, _fixed_matrix(case)

    def newton(w: Array, right: Array, weight: Array) -> Array:
        def iterate(state: Any) -> Any:
            update = _newton_update(
                xp, lambda *system: eliminate(xp, lax.scan, *system), case, state[0], right, weight
            )
            return state[0] - update, xp.mean(update**2)

        return lax.while_loop(lambda state: state[1] > TOLERANCE**2, iterate, (w, xp.inf))[0]

    def step(carry: Any, normals: Array) -> Any:
        state, sigma = carry
        return (_step(xp, case, state, normals, sigma, newton, lambda right: matrix @ right), sigma), None

    # Drawn inside the scan, the normals are fused into each of their uses and computed several times.
    shape = (_STEPS_A_DRAW, *case.normals_shape)
    draw, advance = (
        jax.jit(lambda key: jax.random.normal(key, shape)),
        jax.jit(lambda *a: lax.scan(step, *a)[0]),
    )

    def run(sigma: float) -> float:
        w, zero = xp.asarray(case.initial()), xp.float64(0)
        carry = State(w, 0 * w if case.scheme == "bdf2" else zero, zero), xp.float64(sigma)
        for key in jax.random.split(jax.random.key(0), case.steps // _STEPS_A_DRAW):
            carry = advance(carry, draw(key))
        return case.log_ms_gap(carry[0].w)

    return run


def diffrax_peer(case: Case) -> Runner:
    jax = jax_in_double()
    import diffrax
    import lineax

    xp, start = jax.numpy, case.initial()
    noise_shape = jax.ShapeDtypeStruct((len(start), case.paths), xp.float64)

    def diffusion(_: Any, w: Array, sigma: Array) -> Any:
        return lineax.FunctionLinearOperator(lambda dw: sigma * w * xp.tile(dw, 2), noise_shape)

    @jax.jit
    def solve(sigma: float) -> Array:
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda _, w, __: drift(xp, case, w)[0]),
            diffrax.ControlTerm(diffusion, diffrax.UnsafeBrownianPath(noise_shape, jax.random.key(0))),
        )
        end, options = case.steps * case.dt, {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, end, case.dt, start, sigma, **options).ys[0]

    return lambda sigma: case.log_ms_gap(solve(float(sigma)))


def py_pde_peer(case: Case) -> Runner:
    """py-pde has no batches, so a compiled stepper runs path after path, with a seed for each pair."""
    import numba
    import pde

    dx, is_square = 1 / case.intervals, case.nodes > case.intervals
    grid = pde.CartesianGrid([[dx / 2, 1 - dx / 2]] * (1 + is_square), case.intervals - 1)

    class GinzburgLandau(pde.SDEBase):
        use_noise_variance, use_noise_realization = False, True

        def evolution_rate(self, state: Any, t: float = 0) -> Any:
            return state.laplace({"virtual_point": "0"}) + state - state**3

        def make_evolution_rate(self, state: Any, backend: Any) -> Any:
            laplacian = grid.make_operator("laplace", {"virtual_point": "0"}, backend=backend)
            return lambda u, t: laplacian(u) + u - u * u * u

        def make_noise_realization(self, state: Any, backend: Any) -> Any:
            sigma = self.noise
            return lambda u, t: sigma * u * np.random.standard_normal(u.shape)

    seed, steppers = numba.njit(lambda value: np.random.seed(value)), {}

    def run(sigma: float) -> float:
        state, both = pde.ScalarField(grid), np.ascontiguousarray(case.initial())
        if sigma not in steppers:
            equation = GinzburgLandau(noise=sigma)
            steppers[sigma] = pde.EulerSolver(equation, backend="numba").make_stepper(state, case.dt)
        paths = both.reshape(len(both), 2 * case.paths, *grid.shape[1:])
        for path in range(2 * case.paths):
            seed(path % case.paths)
            state.data[:] = paths[:, path]
            steppers[sigma](state, 0, case.steps * case.dt)
            paths[:, path] = state.data
        return case.log_ms_gap([both] if is_square else both)

    return run
