"""Coupled linear parts, complex fields, flux forms, further ends and noises, path by path."""

import itertools

import numpy as np
import pytest
from scipy.optimize import brentq

from tests import reference
from tests.model.by_hand import SCHEMES, ByHand, assert_steps_as, between, first, ghosted, second
from tests.rectangle import Rectangle

START = ["cos(3*x) + 0.1*randn", "x + 0.1*randn"]
ADDITIVE = {"g": 1}
DX = 1 / 6
SPACES = pytest.mark.parametrize("space", ["differences", "spectral", "elements"])
BOUNDARIES = pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])


def model(boundary="dirichlet", space="differences", length=1, order=2, **fields):
    fields = {
        name: {"initial": START} | ({"drift": own} if isinstance(own, str) else own)
        for name, own in fields.items()
    }
    return {"boundary": boundary, "space": space, "length": length, "order": order, "fields": fields}


@SPACES
@BOUNDARIES
def test_cross_diffusion(space, boundary):
    mesh, data = reference.Mesh(6, boundary, space=space), 0.3 * (boundary != "periodic")

    def linear(u, t):
        a, b = mesh.laplace(u[0]), mesh.laplace(u[1], [data * (1 + t)] * 2)
        return [a + 2 * b, -a / 2 + 1.5 * b - 0.01 * mesh.laplace(a)]

    v = {"drift": "-u_xx/2 + 1.5*v_xx - v*u - 0.01*u_xxxx"}
    v |= {"boundary_slope" if boundary == "neumann" else "boundary_value": "0.3*(1 + t)"} if data else {}
    dense = ByHand(linear, lambda u, t: np.array([u[0] - u[0] ** 3, -u[0] * u[1]]))
    assert_steps_as(dense, model(boundary, space, u="laplace(u + 2*v) + u - u^3", v=v), ADDITIVE)


@SPACES
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_third_order_dispersion(space, boundary):
    mesh = reference.Mesh(6, boundary, space=space)

    def slope(values):
        return mesh.applied("diff", mesh.padded(values))

    dense = ByHand(lambda u, t: [-0.2 * slope(mesh.laplace(u[0]))], lambda u, t: -6 * u * slope(u[0]))
    assert_steps_as(dense, model(boundary, space, u="-0.2*u_xxx - 6*u*u_x"), ADDITIVE)


def as_complex(function):
    def on_parts(u, *rest):
        z = function(u[0] + 1j * u[1], *rest)
        return np.array([z.real, z.imag])

    return on_parts


COMPLEX_NOISES = [
    ({"g": 1, "complex": True}, lambda z, kicks, t: (kicks[0] + 1j * kicks[1]) / 2**0.5),
    ({"g": "i*u", "covariance": "q_wiener"}, lambda z, kicks, t: 1j * z * kicks[0]),
    ({"g": "conj(u)*exp(i*x)", "complex": True}, None),
]


@SPACES
@pytest.mark.parametrize(("noise", "by_hand"), COMPLEX_NOISES)
def test_complex_ginzburg_landau(space, noise, by_hand):
    mesh = reference.Mesh(6, "periodic", space=space)
    by_hand = by_hand or (
        lambda z, kicks, t: z.conj() * np.exp(1j * mesh.x) * (kicks[0] + 1j * kicks[1]) / 2**0.5
    )
    parts = (
        (lambda z, t: (1 + 2j) * (mesh.matrix() @ z)),
        (lambda z, t: z - (1 - 1j) * abs(z) ** 2 * z),
        by_hand,
    )
    u = {
        "complex": True,
        "drift": "(1 + 2*i)*u_xx + u - (1 - i)*abs(u)^2*u",
        "initial": ["exp(6*i*x)", "i*x + 0.1*randn"],
    }
    assert_steps_as(ByHand(*map(as_complex, parts)), model("periodic", space, u=u), noise)


@SPACES
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_complex_field_on_a_rectangle(space, boundary):
    matrix = Rectangle(4, boundary, [(0, 1), (0, 0.75)], space).matrix()
    parts = (lambda z, t: 1j * (matrix @ z)), (lambda z, t: 1j * abs(z) ** 2 * z), COMPLEX_NOISES[0][1]
    u = {"complex": True, "diffusion": "i", "reaction": "i*u*conj(u)*u", "initial": ["exp(i*(x + 3*y))", "y"]}
    assert_steps_as(
        ByHand(*map(as_complex, parts)),
        model(boundary, space, [1, 0.75], u=u),
        COMPLEX_NOISES[0][0],
        intervals=4,
    )


@pytest.mark.parametrize("space", ["differences", "elements"])
@BOUNDARIES
def test_flux_forms(space, boundary):
    mesh, data = reference.Mesh(6, boundary, space=space), [0.3 * (boundary != "periodic")] * 2

    def reaction(u, t):
        a, b = mesh.padded(u[0], data), mesh.padded(u[1])
        flux = (1 + between(a) ** 2 + mesh.faces) * np.diff(a) / DX - between(a) * np.diff(b) / DX
        thin = between(b) ** 2 * np.diff(mesh.padded(mesh.laplace(u[1]))) / DX
        return np.array([mesh.over_mass(np.diff(own) / DX) for own in (flux, -0.01 * thin)])

    u = {"drift": "diff((1 + u^2 + x)*u_x - u*v_x)"}
    u |= {"boundary_slope" if boundary == "neumann" else "boundary_value": 0.3} if data[0] else {}
    assert_steps_as(
        ByHand(lambda u, t: 0 * u, reaction), model(boundary, space, u=u, v="-0.01*(v^2*v_xxx)_x"), ADDITIVE
    )


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("kappa", [0, 1e-3])
def test_robin_ends_and_an_end_driven_by_another_field(order, kappa):
    mesh = reference.Mesh(6, "neumann", order)

    def linear(u, t):
        slopes = [-u[1, 0], (t - 2 * u[0, -1]) / (1 + DX)]
        once = mesh.laplace(u[0], slopes)
        return [once - kappa * mesh.laplace(once), 0 * u[1]]

    u = {
        "diffusion": 1,
        "hyperdiffusion": kappa,
        "reaction": "-u^3",
        "boundary_slope": {"left": "-v", "right": "t - 2*u"},
    }
    dense = ByHand(linear, lambda u, t: np.array([-(u[0] ** 3), -u[1]]))
    assert_steps_as(dense, model("neumann", order=order, u=u, v="-v"), ADDITIVE)


def test_a_nonlinear_end_is_part_of_the_reaction():
    def radiated(u, t):
        side = brentq(lambda s: s + DX / 2 * s**3 - u[0, -1], -9, 9, xtol=1e-15)
        return np.array(
            [np.eye(6)[-1] * -(side**3) / DX + first(ghosted(u[0], -u[0, 0], 2 * side - u[0, -1]), DX)]
        )

    dense = ByHand(lambda u, t: [second(ghosted(u[0], -u[0, 0], u[0, -1]), DX)], radiated)
    u = {"drift": "u_xx + u_x", "boundary_slope": {"right": "-u^3"}}
    assert_steps_as(dense, model(["dirichlet", "neumann"], u=u), ADDITIVE)


@pytest.mark.parametrize("intervals", [6, 7, 160])
@pytest.mark.parametrize("cross", [0, 0.5])
def test_kinds_of_end_that_differ_by_field(intervals, cross):
    dx, d = 1 / intervals, 36 / intervals**2

    def padded(u):
        return ghosted(u[0], 0.4 - u[0, 0], 0.4 - u[0, -1]), ghosted(u[1], u[1, 0] - dx, u[1, -1] + dx)

    def linear(u, t):
        a, b = (d * second(own, dx) for own in padded(u))
        return [a + cross * b, b]

    def reaction(u, t):
        return np.array([0 * u[0], d * first(np.multiply(*padded(u)), dx)])

    u = {"drift": f"{d}*(u_xx{f' + {cross}*v_xx' * bool(cross)})", "boundary_value": 0.2}
    v = {"drift": f"{d}*(v_xx + diff(u*v))", "boundary": "neumann", "boundary_slope": 1}
    schemes = SCHEMES[-1:] if intervals > 100 else SCHEMES
    assert_steps_as(ByHand(linear, reaction), model(u=u, v=v), ADDITIVE, schemes, intervals=intervals)


def on_plane(shape, widths, ghosts):
    """The Laplacian of a flat field, given the rule for the ghost lines on each side."""

    def laplace(values):
        plane = values.reshape(shape)
        parts = [
            second(ghosted(own, ghosts[2 * k](own[0]), ghosts[2 * k + 1](own[-1])), widths[k])
            for k, own in enumerate((plane.T, plane))
        ]
        return (parts[0].T + parts[1]).ravel()

    return laplace


@pytest.mark.parametrize("is_dense", [True, False])
def test_ends_on_a_rectangle_whose_sides_no_width_divides(monkeypatch, is_dense):
    monkeypatch.setattr("spdesweep.model.operator.MOST_DENSE_NODES", 2048 * is_dense)
    # Two lengths, so that the two cases share no plan.
    length = 0.8 + 0.05 * is_dense
    widths = 0.25, length / 3
    robin = on_plane((3, 4), widths, [np.positive] * 3 + [lambda u: u * (1 - widths[1]) / (1 + widths[1])])
    held = on_plane((3, 4), widths, [np.negative] * 4)
    u = {"drift": "laplace(u) - u^3", "boundary_slope": {"top": "-2*u"}}
    v = {"drift": "0.5*Δv + u", "boundary": "dirichlet"}
    dense = ByHand(lambda u, t: [robin(u[0]), held(u[1]) / 2], lambda u, t: np.array([-(u[0] ** 3), u[0]]))
    assert_steps_as(
        dense, model("neumann", length=[1, length], u=u, v=v), ADDITIVE, SCHEMES[: 3 + is_dense], intervals=4
    )


@pytest.mark.parametrize("mixed", [0, 0.3])
def test_diffusion_with_a_direction_and_conservative_noise_on_unequal_cells(mixed):
    widths = 0.25, 0.8 / 3

    def shifted(values, x, y):
        return np.roll(values.reshape(3, 4), (-y, -x), (0, 1)).ravel()

    def linear(u, t):
        xx, yy = (
            (shifted(u[0], *k) + shifted(u[0], *-k) - 2 * u[0]) / w**2
            for k, w in zip(np.eye(2, dtype=int), widths, strict=True)
        )
        xy = sum(a * b * shifted(u[0], a, b) for a, b in itertools.product((-1, 1), repeat=2)) / (
            4 * np.prod(widths)
        )
        return [xx + 0.2 * yy + mixed * xy]

    def noise(u, kicks, t):
        across, up = np.split(kicks[0], 2)
        return np.array([(shifted(across, 1, 0) - across) / widths[0] + (shifted(up, 0, 1) - up) / widths[1]])

    own = model("periodic", length=[1, 0.8], u="u_xx + 0.2*u_yy" + f" + {mixed}*u_xy" * bool(mixed))
    assert_steps_as(
        ByHand(linear, None, noise), own, {"g": 1, "covariance": "white", "conservative": True}, intervals=4
    )


def roots_of(covariances, sigma=0.5):
    """List the kicks whose squares sum to the covariance, for independent Wiener processes."""
    found = []
    for k, q in enumerate(covariances):
        values, vectors = np.linalg.eigh(q)
        found += [
            [sigma * root * (j == k) for j in range(len(covariances))]
            for root in (vectors * np.sqrt(abs(values))).T
        ]
    return found


@pytest.mark.parametrize("interpretation", ["ito", "stratonovich"])
def test_a_sum_of_terms(interpretation):
    mesh, laws = reference.Mesh(6, "periodic"), ["white", "scalar", "scalar", "q_wiener"]
    terms = [
        {"g": {"u": "-u*v", "v": "u*v"}, "shared": True, "covariance": "white"},
        {"g": "sin(u)", "covariance": "scalar"},
        {"g": {"v": "u"}, "shared": True, "covariance": "q_wiener"},
    ]

    def noise(u, kicks, t):
        flow = u[0] * u[1] * kicks[0]
        return np.array([np.sin(u[0]) * kicks[1] - flow, np.sin(u[1]) * kicks[2] + flow + u[0] * kicks[3]])

    dense = ByHand(
        lambda u, t: [mesh.laplace(u[0]), 0 * u[1]], None, noise, roots_of(list(map(mesh.covariance, laws)))
    )
    noise_keys = {"terms": terms, "interpretation": interpretation}
    assert_steps_as(dense, model("periodic", u="u_xx", v="0"), noise_keys, [*SCHEMES, "heun"])


@pytest.mark.parametrize("interpretation", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    ("space", "covariance", "boundary"),
    [
        ("differences", "q_wiener", "dirichlet"),
        ("differences", "nodal", "neumann"),
        ("differences", "scalar", "periodic"),
        ("spectral", "scalar", "periodic"),
        ("elements", "scalar", "dirichlet"),
    ],
)
def test_transport_noise(interpretation, space, covariance, boundary):
    mesh = reference.Mesh(6, boundary, space=space)

    def noise(u, kicks, t):
        slope, of_square = (mesh.applied("diff", mesh.padded(own)) for own in (u[0], u[0] ** 2))
        return np.array([((1 + mesh.x) * slope + u[0] * of_square / 5 + u[0]) * kicks[0]])

    dense = ByHand(lambda u, t: [mesh.laplace(u[0])], None, noise, roots_of([mesh.covariance(covariance)]))
    keys = {
        "g": "(1 + x)*u_x + u*diff(u^2)/5 + u",
        "covariance": covariance,
        "interpretation": interpretation,
    }
    assert_steps_as(dense, model(boundary, space, u="u_xx"), keys, [*SCHEMES, "heun"])
