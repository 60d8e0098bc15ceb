"""The dense solver of reference.py on a rectangle. States are [field, node], with x counted first."""

from functools import partial

import numpy as np

from tests.reference import Dense, Mesh, evaluate

SIDES = ("left", "right", "bottom", "top")


def by_side(value, default):
    if not isinstance(value, dict):
        return [value] * 4
    return [value.get(side, value.get("xxyy"[index], default)) for index, side in enumerate(SIDES)]


class Rectangle:
    def __init__(self, intervals, boundary="dirichlet", domain=((0, 1), (0, 1)), space="differences"):
        self.kinds, self.dx = by_side(boundary, "dirichlet"), (domain[0][1] - domain[0][0]) / intervals
        pairs = ["periodic" if "periodic" in pair else pair for pair in (self.kinds[:2], self.kinds[2:])]
        self.axes = [
            Mesh(round((b - a) / self.dx), pair, 2, b - a, a, space)
            for pair, (a, b) in zip(pairs, domain, strict=True)
        ]
        self.volume, self.shape = self.dx**2, (len(self.axes[1].x), len(self.axes[0].x))
        self.x, self.y = (part.ravel() for part in np.meshgrid(self.axes[0].x, self.axes[1].x))

    def lines(self, values, along):
        """With that axis first."""
        return values.reshape(self.shape) if along else values.reshape(self.shape).T

    def flat(self, lines, along):
        return (lines if along else lines.T).ravel()

    def side(self, side):
        own, other = self.axes[side // 2].ends[side % 2], self.axes[1 - side // 2].x
        return dict(zip("xy" if side < 2 else "yx", (own + 0 * other, other), strict=True))

    def padded(self, values, along, data=(0.0,) * 4):
        return self.axes[along].padded(self.lines(values, along), data[2 * along :][:2])

    def applied(self, name, padded, along):
        return self.flat(self.axes[along].applied(name, padded), along)

    def laplace(self, values, data=(0.0,) * 4):
        return sum(self.applied("laplace", self.padded(values, along, data), along) for along in (0, 1))

    def matrix(self):
        return np.array([self.laplace(unit) for unit in np.eye(len(self.x))])

    def covariance(self, kind, decay=2, spectrum=None, correlation_length=None):
        size = len(self.x)
        if correlation_length:
            reach = [int(40 * correlation_length / axis.length + 1) * axis.is_ring for axis in self.axes]
            xs, ys = (np.arange(-n, n + 1) * axis.length for n, axis in zip(reach, self.axes, strict=True))
            across, up = self.x - self.x[:, None], self.y - self.y[:, None]
            distances = (np.hypot(across + x, up + y) / correlation_length for x in xs for y in ys)
            total = sum(np.exp(-r if kind == "exponential" else -(r**2) / 2) for r in distances)
            return total / total[0, 0]
        if kind == "white":
            return np.kron(*(axis.covariance("white") for axis in self.axes[::-1]))
        if kind != "q_wiener":
            return np.eye(size) if kind == "nodal" else np.ones((size, size))
        numbers, vectors = [], []
        for axis in self.axes:
            values, own = np.linalg.eigh(-axis.matrix())
            rank = np.cumsum(np.r_[True, np.diff(values) > 1e-9 * values[-1]])
            numbers, vectors = [*numbers, rank - ("dirichlet" not in axis.kinds)], [own, *vectors]
        k, modes = np.hypot(numbers[0], numbers[1][:, None]).ravel(), np.kron(*vectors)
        with np.errstate(divide="ignore"):
            variances = evaluate(spectrum, {"k": k}) if spectrum else np.where(k == 0, 1, k) ** -float(decay)
        return (modes * np.where(variances == np.inf, 0, variances)) @ modes.T / self.volume


class DenseRectangle(Dense):
    def mesh_of(self, model, intervals):
        domain = model.get("domain") or [(0, length) for length in model["length"]]
        return Rectangle(
            intervals, model.get("boundary", "dirichlet"), domain, model.get("space", "differences")
        )

    def _data(self, field, t):
        keys = ["boundary_slope" if kind == "neumann" else "boundary_value" for kind in self.mesh.kinds]
        places = [self.parameters | self.mesh.side(side) | {"t": t} for side in range(4)]
        return [
            evaluate(by_side(field.get(key, 0), 0)[side], names) + 0 * names["x"]
            for side, (key, names) in enumerate(zip(keys, places, strict=True))
        ]

    def linear_part(self, u, t=0.0):
        rows = []
        for field, values in zip(self.fields.values(), u, strict=True):
            d, kappa = (
                evaluate(field.get(key, 0), self.parameters) for key in ("diffusion", "hyperdiffusion")
            )
            once = self.mesh.laplace(values, self._data(field, t))
            rows.append(d * once - kappa * self.mesh.laplace(once))
        return np.array(rows)

    def reaction(self, u, t=0.0):
        """On the nodes, followed by each side's own points: on it if Dirichlet, and else past it."""
        mesh, size = self.mesh, len(self.mesh.x)
        cuts = np.cumsum([size, *(mesh.shape[side // 2] for side in range(3))])

        def extended(values, data, past=None):
            ghosts = [
                mesh.lines(values, s // 2)[-(s % 2)]
                if past is None
                else mesh.padded(values, s // 2, past)[-(s % 2)]
                for s in range(4)
            ]
            sides = [
                d if kind == "dirichlet" else g for d, g, kind in zip(data, ghosts, mesh.kinds, strict=True)
            ]
            return np.concatenate([values, *sides])

        def difference(name, axes, f):
            (own, *sides), total = np.split(f + 0 * names["x"], cuts), 0
            for along in axes:
                padded = mesh.padded(own, along, sides)
                for side in (2 * along, 2 * along + 1):
                    if mesh.kinds[side] == "neumann":
                        padded[-(side % 2)] = sides[side]
                total = total + mesh.applied(name, padded, along)
            return np.pad(total, (0, len(names["x"]) - size))

        names = self.parameters | {"t": t}
        names |= {p: extended(getattr(mesh, p), [mesh.side(side)[p] for side in range(4)]) for p in "xy"}
        names["laplace"] = partial(difference, "laplace", (0, 1))
        names["diff"] = lambda f, by=None: difference("diff", [int(by is names["y"])], f)
        with np.errstate(all="ignore"):
            for (name, field), values in zip(self.fields.items(), u, strict=True):
                names[name] = extended(values, self._data(field, t), self._data(field, t))
                for along, p in enumerate("xy"):
                    names[f"{name}_{p}"] = difference("diff", [along], names[name])
                    names[f"{name}_{p}{p}"] = difference("laplace", [along], names[name])
            rows = [
                evaluate(field.get("reaction", 0), names) + 0 * names["x"] for field in self.fields.values()
            ]
        return np.array(rows)[:, :size]

    def places(self):
        return {"x": self.mesh.x, "y": self.mesh.y}

    def _face_counts(self):
        return [len(axis.x) + (not axis.is_ring) for axis in self.mesh.axes]

    def increment_count(self):
        return (
            np.dot(self._face_counts(), self.mesh.shape)
            if self.spec.get("conservative")
            else len(self.mesh.x)
        )

    def noise(self, u, kick, t=0.0):
        """A conservative noise has the increments of the faces across x, and then those across y."""
        if not self.spec.get("conservative"):
            return self.g(u, t) * kick
        mesh, total, counts = self.mesh, 0, self._face_counts()
        for along, own in enumerate(np.split(kick, [counts[0] * mesh.shape[0]], axis=-1)):
            axis, other, pairs = (
                mesh.axes[along],
                mesh.axes[1 - along],
                zip(self.fields.values(), u, strict=True),
            )
            padded = np.array([mesh.padded(values, along, self._data(field, t)) for field, values in pairs])
            places = dict(zip("yx" if along else "xy", (axis.faces[:, None], other.x), strict=True))
            own = own.reshape(len(own), counts[1], -1) if along else own.reshape(len(own), -1, counts[0]).mT
            flux = self.g((padded[:, 1:] + padded[:, :-1]) / 2, t, places)
            flux = flux * own[:, np.arange(len(axis.faces)) % counts[along]]
            flux[:, [0, -1]] *= np.array([[kind != "neumann"] for kind in axis.kinds])
            total = total + np.array([mesh.flat(np.diff(own, axis=0), along) for own in flux]) / mesh.dx
        return total
