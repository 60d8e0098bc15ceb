"""A plain dense solver, written from the mathematics. It shares no code with the package."""

from functools import cache

import numpy as np

WEIGHTS = {
    2: np.array([1, -2, 1]),
    4: np.array([-1, 16, -30, 16, -1]) / 12,
    6: np.array([2, -27, 270, -490, 270, -27, 2]) / 180,
}
FUNCTIONS = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "pi")}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum}


@cache
def _compiled(text):
    return compile(str(text).replace("^", "**"), "reference", "eval")


def evaluate(text, names):
    return eval(_compiled(text), {**FUNCTIONS, **names})


class Mesh:
    def __init__(self, intervals, boundary="dirichlet", order=2, length=1.0):
        self.n, self.boundary, self.order, self.length = intervals, boundary, order, length
        self.dx = length / intervals
        index = {"dirichlet": np.arange(1, intervals), "neumann": np.arange(intervals) + 0.5}
        self.x = index.get(boundary, np.arange(intervals)) * self.dx

    def laplace(self, values, ends=(0.0, 0.0)):
        """Along the first axis."""
        reach = self.order // 2
        pad = [(reach, reach)] + [(0, 0)] * (values.ndim - 1)
        if self.boundary == "dirichlet":
            closed = np.concatenate(
                [np.full_like(values[:1], ends[0]), values, np.full_like(values[:1], ends[1])]
            )
            padded = np.pad(closed, pad, "reflect", reflect_type="odd")[1:-1]
        else:
            padded = np.pad(values, pad, "symmetric" if self.boundary == "neumann" else "wrap")
        return sum(w * padded[k : k + len(values)] for k, w in enumerate(WEIGHTS[self.order])) / self.dx**2

    def matrix(self):
        return self.laplace(np.eye(len(self.x)))

    def covariance(self, kind, decay=2):
        size = len(self.x)
        if kind != "q_wiener":
            return {"nodal": np.eye(size), "white": np.eye(size) / self.dx, "scalar": np.ones((size, size))}[
                kind
            ]
        values, vectors = np.linalg.eigh(-self.matrix())
        rank = np.cumsum(np.r_[True, np.diff(values) > 1e-9 * values[-1]])
        return (vectors * rank ** -float(decay)) @ vectors.T / self.dx


class Dense:
    """A model as a config writes it, with `g` for each field. States are [field, node]."""

    def __init__(self, model, g, intervals):
        self.mesh = Mesh(
            intervals, model.get("boundary", "dirichlet"), model.get("order", 2), model.get("length", 1)
        )
        self.fields, self.g, self.parameters = dict(sorted(model["fields"].items())), g, {}
        for name, value in sorted(
            model.get("parameters", {}).items(), key=lambda item: isinstance(item[1], str)
        ):
            self.parameters[name] = evaluate(value, self.parameters)

    def _number(self, field, key):
        return evaluate(field.get(key, 0), self.parameters)

    def linear_part(self, u):
        rows = []
        for field, values in zip(self.fields.values(), u, strict=True):
            once = self.mesh.laplace(values, [self._number(field, "boundary_value")] * 2)
            twice = self.mesh.laplace(once)
            rows.append(
                self._number(field, "diffusion") * once - self._number(field, "hyperdiffusion") * twice
            )
        return np.array(rows)

    def reaction(self, u):
        """On the nodes and the two ends together, so that laplace(f) finds f's boundary values."""
        closed = {
            name: np.pad(values, 1, constant_values=self._number(field, "boundary_value"))
            for (name, field), values in zip(self.fields.items(), u, strict=True)
        }
        names = {**self.parameters, **closed, "x": np.r_[0, self.mesh.x, self.mesh.length]}
        names["laplace"] = lambda f: np.pad(self.mesh.laplace(f[1:-1], (f[0], f[-1])), 1)
        with np.errstate(all="ignore"):
            rows = [
                evaluate(field.get("reaction", 0), names) + 0 * names["x"] for field in self.fields.values()
            ]
        return np.array(rows)[:, 1:-1]

    def noise(self, u):
        names = {**self.parameters, "x": self.mesh.x, **dict(zip(self.fields, u, strict=True))}
        if isinstance(self.g, dict):
            return np.array([evaluate(self.g.get(name, 0), names) + 0 * u[0] for name in self.fields])
        return np.array([evaluate(self.g, {**names, "u": values}) + 0 * values for values in u])

    def residual(self, new, old, kick, scheme, theta, dt):
        change = (1 - theta) * self.linear_part(old) + theta * self.linear_part(new)
        if scheme == "theta_maruyama":
            change += (1 - theta) * self.reaction(old) + theta * self.reaction(new)
        else:
            change += self.reaction(old)
        return new - old - dt * change - self.noise(old) * kick

    def step(self, old, kick, scheme, theta, dt):
        """`kick` is σ·ΔW."""
        new = old.copy()

        def residual(values):
            return self.residual(values, old, kick, scheme, theta, dt)

        for iteration in range(200):
            if iteration % 4 == 0:
                slopes = jacobian(residual, new)
            update = np.linalg.solve(slopes, residual(new).ravel())
            new -= update.reshape(old.shape)
            if abs(update).max() < 1e-11:
                return new
        raise AssertionError("the reference's Newton did not converge")


def jacobian(function, u, step=1e-6):
    shifts = step * np.eye(u.size).reshape(-1, *u.shape)
    return np.array([(function(u + e) - function(u - e)).ravel() for e in shifts]).T / (2 * step)


def step_matrices(operator, reaction, scheme, theta, dt):
    """C and D of Z⁺ = CZ + D(σg′Z⊙ΔW), for the drift (−operator + reaction)Z."""
    eye = np.eye(len(operator))
    implicit = -operator + (reaction if scheme == "theta_maruyama" else 0)
    d = np.linalg.inv(eye - theta * dt * implicit)
    return d @ (eye + dt * (reaction - operator - theta * implicit)), d


def log_second_moments(c, d, noise, start, steps):
    """ln trace P at each step, for P⁺ = CPCᵀ + D(noise⊙P)Dᵀ."""
    p, logs = start / np.trace(start), [np.log(np.trace(start))]
    for _ in range(steps):
        p = c @ p @ c.T + d @ (noise * p) @ d.T
        logs.append(logs[-1] + np.log(np.trace(p)))
        p /= np.trace(p)
    return np.array(logs)


def exact_factor(c, d, covariance, slope):
    """The spectral radius of P ↦ CPCᵀ + D(covariance⊙(slope·P·slopeᵀ))Dᵀ."""
    noise = np.kron(d, d) @ (covariance.reshape(-1, 1) * np.kron(slope, slope))
    return abs(np.linalg.eigvals(np.kron(c, c) + noise)).max()
