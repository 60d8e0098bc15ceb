"""A plain dense solver, written from the mathematics. It shares no code with the package."""

from functools import cache, partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

WEIGHTS = {
    2: np.array([1, -2, 1]),
    4: np.array([-1, 16, -30, 16, -1]) / 12,
    6: np.array([2, -27, 270, -490, 270, -27, 2]) / 180,
}
SLOPES = {
    2: np.array([-1, 0, 1]) / 2,
    4: np.array([1, -8, 0, 8, -1]) / 12,
    6: np.array([-1, 9, -45, 0, 45, -9, 1]) / 60,
}
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "pi")}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "atan": np.arctan, "sinh": np.sinh, "cosh": np.cosh}


@cache
def _compiled(text):
    return compile(str(text).replace("^", "**"), "reference", "eval")


def evaluate(text, names):
    return eval(_compiled(text), {**FUNCTIONS, **names})


def _both(value):
    return list(value) if isinstance(value, list | tuple) else [value, value]


class Mesh:
    def __init__(self, intervals, boundary="dirichlet", order=2, length=1.0, start=0.0, space="differences"):
        self.space = space
        self.n, self.kinds, self.order, self.length = intervals, _both(boundary), order, length
        self.dx, self.ends, self.reach = length / intervals, np.array([start, start + length]), order // 2
        self.volume = self.dx
        self.is_ring, self.is_staggered = boundary == "periodic", "neumann" in self.kinds
        index = np.arange(intervals) + 0.5 if self.is_staggered else np.arange(not self.is_ring, intervals)
        self.x = start + index * self.dx
        self.faces = np.append(
            self.x - self.dx / 2, self.x[0 if self.is_ring else -1] + self.dx * (0.5 - self.is_ring)
        )
        if self.is_ring:
            self.faces[[0, -1]] = self.ends[1] - self.dx / 2

    def padded(self, values, data=(0.0, 0.0), reach=None):
        """Along the first axis. `data` are the ends' values or slopes."""
        reach = reach or self.reach
        pad = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
        if self.is_ring:
            return np.pad(values, pad, "wrap")
        if not self.is_staggered:
            closed = np.concatenate(
                [np.full_like(values[:1], data[0]), values, np.full_like(values[:1], data[1])]
            )
            return np.pad(closed, pad, "reflect", reflect_type="odd")[1:-1]
        padded = np.pad(values, pad, "symmetric")
        for k in range(reach):
            sides = (reach - 1 - k, k - reach), (-1, 1), self.kinds, data
            for index, way, kind, datum in zip(*sides, strict=True):
                mirror = padded[index - way * (2 * k + 1)]
                padded[index] = (
                    2 * datum - mirror
                    if kind == "dirichlet"
                    else mirror + datum * way * (2 * k + 1) * self.dx
                )
        return padded

    def applied(self, name, padded):
        if self.space == "spectral":
            return self._collocated(2 if name == "laplace" else 1, padded)
        return self.over_mass(self._stencil(name, padded))

    def _stencil(self, name, padded):
        weights = WEIGHTS[self.order] / self.dx**2 if name == "laplace" else SLOPES[self.order] / self.dx
        return sum(w * padded[k : k + len(self.x)] for k, w in enumerate(weights))

    def over_mass(self, values):
        if self.space != "elements":
            return values
        eye = np.eye(len(self.x))
        return np.linalg.solve(eye + self._stencil("laplace", self.padded(eye)) * self.dx**2 / 6, values)

    def _collocated(self, degree, padded):
        """Fit waves and a lifting polynomial to the nodes and the two points past the ends."""
        n, x = len(self.x), np.r_[self.x[0] - self.dx, self.x, self.x[-1] + self.dx] - self.ends[0]
        if self.is_ring:
            xi, x, padded = 2 * np.pi * np.fft.fftfreq(n, self.dx), x[1:-1], padded[1:-1]
            factor = (1j * xi * ((2 * np.arange(n) != n) | (degree == 2))) ** degree
            return np.fft.ifft(np.fft.fft(padded, axis=0).T * factor).T.real
        xi = (np.arange(n) + self.kinds.count("dirichlet") / 2) * np.pi / self.length
        phase = -np.pi / 2 * (self.kinds[0] == "dirichlet")
        lifts = [np.polynomial.Polynomial.basis(p + ("dirichlet" not in self.kinds)) for p in (0, 1)]

        def basis(k):
            waves = xi**k * np.cos(np.outer(x, xi) + phase + k * np.pi / 2)
            return np.column_stack([waves, *(lift.deriv(k)(x) for lift in lifts)])

        return basis(degree)[1:-1] @ np.linalg.solve(basis(0), padded)

    def laplace(self, values, data=(0.0, 0.0)):
        return self.applied("laplace", self.padded(values, data))

    def matrix(self):
        return self.laplace(np.eye(len(self.x)))

    def covariance(self, kind, decay=2, spectrum=None, correlation_length=None):
        size = len(self.x)
        if correlation_length:
            images = (
                np.arange(-300, 301)[:, None, None] * self.length if self.is_ring else np.zeros((1, 1, 1))
            )
            r = abs(self.x - self.x[:, None] + images) / correlation_length
            total = np.exp(-r if kind == "exponential" else -(r**2) / 2).sum(axis=0)
            return total / total[0, 0]
        if kind == "white":
            return self.over_mass(np.eye(size)) / self.dx
        if kind != "q_wiener":
            return np.eye(size) if kind == "nodal" else np.ones((size, size))
        values, vectors = np.linalg.eigh(-self.matrix())
        rank = np.cumsum(np.r_[True, np.diff(values) > 1e-9 * values[-1]]).astype(float)
        with np.errstate(divide="ignore"):
            variances = (
                evaluate(spectrum, {"k": rank - ("dirichlet" not in self.kinds)})
                if spectrum
                else rank**-decay
            )
        return (vectors * np.where(variances == np.inf, 0, variances)) @ vectors.T / self.dx


class Dense:
    """A model and a noise as a config writes them, or `g` alone for the noise. States are [field, node]."""

    def __init__(self, model, noise, intervals, sigma=1.0):
        self.mesh = self.mesh_of(model, intervals)
        self.spec = noise if isinstance(noise, dict) and "g" in noise else {"g": noise}
        self.fields, self.sigma = dict(sorted(model["fields"].items())), sigma
        self.parameters = {"sigma": sigma, "dx": self.mesh.dx}
        for name, value in sorted(
            model.get("parameters", {}).items(), key=lambda item: isinstance(item[1], str)
        ):
            self.parameters[name] = evaluate(value, self.parameters)
        law = {key: self.spec[key] for key in ("decay", "spectrum", "correlation_length") if key in self.spec}
        self.covariance = self.mesh.covariance(self.spec.get("covariance", "nodal"), **law)

    def mesh_of(self, model, intervals):
        start, end = model.get("domain", (0, model.get("length", 1)))
        boundary, space = model.get("boundary", "dirichlet"), model.get("space", "differences")
        return Mesh(intervals, boundary, model.get("order", 2), end - start, start, space)

    def places(self):
        return {"x": self.mesh.x}

    def increment_count(self):
        return len(self.mesh.x) + (bool(self.spec.get("conservative")) and not self.mesh.is_ring)

    def _data(self, field, t):
        keys = ["boundary_slope" if kind == "neumann" else "boundary_value" for kind in self.mesh.kinds]
        return [
            evaluate(_both(field.get(key, 0))[side], self.parameters | {"t": t, "x": self.mesh.ends[side]})
            for side, key in enumerate(keys)
        ]

    def linear_part(self, u, t=0.0):
        rows, mesh = [], self.mesh
        for field, values in zip(self.fields.values(), u, strict=True):
            once = mesh.laplace(values, self._data(field, t))
            d = evaluate(field.get("diffusion", 0), self.parameters | {"x": mesh.faces})
            flux = d * np.diff(mesh.padded(values, self._data(field, t), 1)) / mesh.dx
            spread = mesh.over_mass(np.diff(flux) / mesh.dx) if np.ndim(d) else d * once
            rows.append(
                spread - evaluate(field.get("hyperdiffusion", 0), self.parameters) * mesh.laplace(once)
            )
        return np.array(rows)

    def reaction(self, u, t=0.0):
        """On the padded nodes, with the two ends before them, so that a difference finds what it needs."""
        mesh, reach = self.mesh, self.mesh.reach
        names = self.parameters | {"t": t, "x": np.r_[mesh.ends, np.pad(mesh.x, reach, "symmetric")]}

        def difference(name, f):
            f = f + 0 * names["x"]
            padded = mesh.padded(f[2 + reach : -reach], f[:2])
            for kind, past in zip(mesh.kinds, (slice(reach), slice(-reach, None)), strict=True):
                padded[past] = f[2:][past] if kind == "neumann" else padded[past]
            return np.pad(mesh.applied(name, padded), (2 + reach, reach))

        names |= {name: partial(difference, name) for name in ("laplace", "diff")}
        with np.errstate(all="ignore"):
            for (name, field), values in zip(self.fields.items(), u, strict=True):
                names[name] = np.r_[self._data(field, t), mesh.padded(values, self._data(field, t))]
                for suffix, op in (("_x", "diff"), ("_xx", "laplace")):
                    names[name + suffix] = np.pad(mesh.applied(op, names[name][2:]), (2 + reach, reach))
            rows = [
                evaluate(field.get("reaction", 0), names) + 0 * names["x"] for field in self.fields.values()
            ]
        return np.array(rows)[:, 2 + reach : -reach]

    def g(self, u, t=0.0, places=None):
        names = (
            self.parameters | (places or self.places()) | {"t": t} | dict(zip(self.fields, u, strict=True))
        )
        if isinstance(g := self.spec["g"], dict):
            return np.array([evaluate(g.get(name, 0), names) + 0 * u[0] for name in self.fields])
        return np.array([evaluate(g, {**names, "u": values}) + 0 * values for values in u])

    def noise(self, u, kick, t=0.0):
        """`kick` is σ·ΔW, at the faces if the noise is conservative."""
        if not self.spec.get("conservative"):
            return self.g(u, t) * kick
        mesh, pairs = self.mesh, zip(self.fields.values(), u, strict=True)
        padded = np.array([mesh.padded(values, self._data(field, t), 1) for field, values in pairs])
        flux = self.g((padded[:, 1:] + padded[:, :-1]) / 2, t, {"x": mesh.faces})
        flux = flux * (kick[..., np.arange(mesh.n + 1) % mesh.n] if mesh.is_ring else kick)
        flux[:, [0, -1]] *= [kind != "neumann" for kind in mesh.kinds]
        return np.diff(flux) / mesh.dx

    def along_itself(self, u, kick, t):
        """The derivative of the noise in its own direction."""
        way = 1e-4 * self.noise(u, kick, t)
        far, near = (self.noise(u + k * way, kick, t) - self.noise(u - k * way, kick, t) for k in (2, 1))
        return (8 * near - far) / 12e-4

    def correction(self, u, t):
        """Itô's drift less Stratonovich's: half the mean of `along_itself`, summed over a root of Q."""
        size = self.increment_count()
        values, vectors = np.linalg.eigh(self.covariance)
        roots = (vectors * np.sqrt(abs(values))).T
        roots = np.eye(size) * np.sqrt(self.covariance[0, 0]) if self.spec.get("conservative") else roots
        processes = np.ones((1, len(u))) if self.spec.get("shared") else np.eye(len(u))
        return (
            sum(self.along_itself(u, self.sigma * np.outer(p, root), t) for p in processes for root in roots)
            / 2
        )

    def _reaction_for(self, scheme, u, t):
        sign = (self.spec.get("interpretation") == "stratonovich") - (scheme == "heun")
        return self.reaction(u, t) + (sign * self.correction(u, t) if sign else 0)

    def step(self, old, kick, scheme, theta, dt, t=0.0, past=None):
        """The formulas of docs/schemes.md, one by one. `past` is the last step's state and kick, if any."""

        def f(u, time):
            return self.linear_part(u, time) + self._reaction_for(scheme, u, time)

        noise, r = self.noise(old, kick, t), self._reaction_for(scheme, old, t)
        if scheme.startswith("tamed"):
            r = r / (1 + dt * np.sqrt(self.mesh.volume * np.sum(r**2)))
        if scheme == "theta_milstein":
            noise = noise + self.along_itself(old, kick, t) / 2 - dt * self.correction(old, t)
        if scheme == "bdf2" and past:
            known = (4 * old - past[0] - self.noise(*past, t - dt)) / 3 + noise
            return root(lambda new: new - 2 / 3 * dt * f(new, t + dt) - known, old)
        if scheme == "bdf2":
            return self.step(old, kick, "theta_maruyama", 1, dt, t)
        if scheme == "positive_splitting":
            gamma, q = self.g(old, t) / old, self.sigma**2 * dt * self.covariance.diagonal()
            noise, r = old * np.expm1(dt * r / old + gamma * kick - q * gamma**2 / 2), 0
        if scheme in ("theta_maruyama", "theta_milstein"):
            known = old + (1 - theta) * dt * f(old, t) + noise
            return root(lambda new: new - theta * dt * f(new, t + dt) - known, old)
        if scheme in ("theta_imex", "tamed_imex"):
            known = old + (1 - theta) * dt * self.linear_part(old, t) + dt * r + noise
            return root(lambda new: new - theta * dt * self.linear_part(new, t + dt) - known, old)
        if scheme == "split_step":
            v = root(lambda v: v - theta * dt * f(v, t + theta * dt) - old, old)
            return old + dt * f(v, t + theta * dt) + self.noise(v, kick, t + theta * dt)
        if scheme == "strang_splitting":
            decay, phi = exponentials(-dt / 2 * jacobian(self.linear_part, old, 1.0))
            held = dt / 2 * phi @ self.linear_part(0 * old, t).ravel()

            def slope(time, u):
                return self._reaction_for(scheme, u.reshape(old.shape), time).ravel()

            start = decay @ (old + noise).ravel() + held
            end = solve_ivp(slope, (t, t + dt), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
            return (decay @ end + held).reshape(old.shape)
        if scheme == "heun":
            v = old + dt * f(old, t) + noise
            return old + dt / 2 * (f(old, t) + f(v, t + dt)) + (noise + self.noise(v, kick, t + dt)) / 2
        assert scheme in ("exponential_euler", "tamed_exponential", "positive_splitting")
        decay, phi = exponentials(-dt * jacobian(self.linear_part, old, 1.0))
        source = r + self.linear_part(0 * old, t)
        return (decay @ (old + noise).ravel() + dt * phi @ source.ravel()).reshape(old.shape)


def exponentials(z):
    """e^−z and z⁻¹(I − e^−z)."""
    return np.hsplit(expm(np.block([[-z, np.eye(len(z))], [0 * z, 0 * z]]))[: len(z)], 2)


def root(residual, start):
    new = start.copy()
    for iteration in range(200):
        if iteration % 4 == 0:
            slopes = jacobian(residual, new)
        update = np.linalg.solve(slopes, residual(new).ravel())
        new -= update.reshape(start.shape)
        if abs(update).max() < 1e-11:
            return new
    raise AssertionError("the reference's Newton did not converge")


def jacobian(function, u, step=1e-6):
    shifts = step * np.eye(u.size).reshape(-1, *u.shape)
    return np.array([(function(u + e) - function(u - e)).ravel() for e in shifts]).T / (2 * step)


def second_moment_map(operator, reaction, noise, scheme, theta, dt, slope=None):
    """A step's map of P = E[ZZᵀ] for dZ = (reaction − operator)Z dt + (slope·Z)⊙dW, where dW² = noise·dt.

    The slope is the identity by default, and must be for the two schemes of second order in ΔW.
    """
    eye, q = np.eye(len(operator)), dt * noise
    drift, g = dt * (reaction - operator), eye if slope is None else slope
    implicit = theta * (-dt * operator if scheme.endswith("imex") else drift)
    d = np.linalg.inv(eye - implicit)
    c = d @ (eye + drift - implicit)
    if "exponential" in scheme:
        d, phi = exponentials(dt * operator)
        c = d + dt * phi @ reaction
    if scheme == "positive_splitting":
        d, grown = expm(-dt * operator), np.exp(dt * reaction.diagonal())
        return lambda p: d @ (np.outer(grown, grown) * np.exp(q) * p) @ d.T
    if scheme == "strang_splitting":
        c = d = expm(-dt / 2 * operator) @ expm(dt * reaction) @ expm(-dt / 2 * operator)
    if scheme == "split_step":
        return lambda p: c @ p @ c.T + q * (g @ d @ p @ d.T @ g.T)
    if scheme == "heun":
        # The step is I + J + J²/2 + ξ + (Jξ + ξJ)/2 + ξ²/2, with Stratonovich's J.
        j = drift - np.diag(q.diagonal()) / 2
        c, half = eye + drift + j @ j / 2, (eye + j) / 2
        sides = [(half, eye), (eye, half)]
        return lambda p: (
            c @ p @ c.T
            + q**2 / 2 * p
            + sum(a @ (q * (b @ p @ f.T)) @ e.T for a, b in sides for e, f in sides)
        )
    q = q + q**2 / 2 if scheme == "theta_milstein" else q
    return lambda p: c @ p @ c.T + d @ (q * (g @ p @ g.T)) @ d.T


def bdf2_maps(drift, noise, dt):
    """The first and the later steps' maps of the second moments of Z and of C = (Z⁻ + Z⁻⊙ΔW⁻)/3."""
    size, eye = len(drift), np.eye(len(drift))

    def step(weight, now, past):
        d = np.linalg.inv(eye - weight * dt * drift)
        mean, spread = np.block([[now * d, past * d], [eye / 3, 0 * eye]]), np.vstack([d, eye / 3])
        return lambda p: mean @ p @ mean.T + spread @ (dt * noise * p[..., :size, :size]) @ spread.T

    return step(1, 1, 0), step(2 / 3, 4 / 3, -1)


def log_second_moments(step, start, steps, first=None):
    """ln trace P at each step. A two-step scheme has its own `first` step, and twice the unknowns."""
    size, logs = len(start), [np.log(np.trace(start))]
    p = np.pad(start / np.trace(start), (0, size if first else 0))
    for number in range(steps):
        p = first(p) if first and not number else step(p)
        logs.append(logs[-1] + np.log(np.trace(p[:size, :size])))
        p /= np.trace(p[:size, :size])
    return np.array(logs)


def exact_factor(step, size):
    """The spectral radius of a map on matrices."""
    return abs(np.linalg.eigvals(step(np.eye(size**2).reshape(-1, size, size)).reshape(size**2, -1))).max()
