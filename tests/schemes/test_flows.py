"""Flows of the reaction and over a part of the step, a scheme's parameters, and its stability region."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.stats import norm

from harness.cells import FAMILIES, assert_agrees, cell_of, drive, fields, measured, one_field
from harness.sweeps import computed
from spdesweep import ConfigError, plot, simulate, stability_region
from spdesweep.model.cell import Status
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.sweep.loading import load_sweep
from tests.reference import bdf2_maps, exact_factor

LIE = {"name": "lie", "step": ["V = reaction_flow(U)", "U_new = flow(V + g(V)*dW)"]}
STABILISED = {"name": "s", "parameters": {"s": 2}, "step": "U_new = U + (h*f(U) + g(U)*dW)/(1 + s*h)"}


def cubic_flow(u, time):
    return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-2 * time))


@pytest.mark.parametrize(("k", "second"), [(1, "sin(pi*x) + 1e-7*x"), (4, "-x"), (300, "30*x")])
def test_splittings_agree_with_the_cubics_exact_flow(k, second):
    def heat(dense, u, dt):
        return u @ expm(0.1 * dt * dense.mesh.matrix())

    def lie(dense, u, kick, dt, *_):
        return heat(dense, cubic_flow(u, k * dt) * (1 + kick), dt)

    def strang(dense, u, kick, dt, *_):
        return heat(dense, cubic_flow(heat(dense, u * (1 + kick), dt / 2), k * dt), dt / 2)

    model = one_field(f"{k}*(u - u^3)", ["sin(pi*x)", second], 0.1)
    noise = {"g": "u", "covariance": "q_wiener"}
    for scheme, by_hand in ((LIE, lie), ("strang_splitting", strang)):
        assert_agrees(model, noise, scheme=scheme, dt=0.05, sigma=0.5, by_hand=by_hand)


def test_a_flow_reads_the_time_of_its_own_part_of_the_step():
    halves = {"name": "halves", "step": "U_new = reaction_flow(flow(reaction_flow(U, 1/4)), 3/4)"}
    model = fields(u=("cos(5*t)*v", 1), v=("-v", 2))
    keys = {"model": model, "noise": "additive", "sigma": 0, "dx": 1, "dt": 0.5, "steps": 2, "paths": 1}
    exact = 1 + 2 * quad(lambda t: np.cos(5 * t) * np.exp(-t), 0, 1)[0]
    assert simulate(keys, scheme=halves).u[0, -1].values.item() == pytest.approx(exact, rel=1e-9)


def test_a_partner_has_no_say_in_a_path_and_a_blow_up_fails_it():
    models = (one_field("u - u^3", ["sin(pi*x)", second]) for second in ("40*x", "sin(pi*x) + 0.001"))
    first, second = (
        drive(cell_of(model=model, scheme=LIE, dt=0.1, steps=3, paths=4))[1][0] for model in models
    )
    np.testing.assert_array_equal(first, second)
    assert (
        measured(model=one_field("u^2", [100, 99]), scheme=LIE, dt=0.1, steps=2)["status"] == Status.DIVERGED
    )


def test_without_noise_strang_has_the_order_two_and_lie_one(tmp_path):
    sweep = {
        "model": one_field("4*(u - u^3)", ["sin(pi*x)"], 0.1),
        "noise": "linear",
        "sigma": 0,
        "dx": 1 / 8,
    }
    keys = {
        "scheme": [LIE, "strang_splitting"],
        "dt": [1 / 32, 1 / 64, 1 / 128],
        "t_end": 0.5,
        "accuracy": 0.05,
    }
    orders = computed(sweep | keys | {"contractivity": False, "paths": 1}, tmp_path).strong_order
    assert orders.values.ravel() == pytest.approx([1, 2], abs=0.05)


def test_consistency_is_judged_on_the_sweeps_own_models():
    typed = {"name": "typed", "step": "U_new = flow(U/sqrt(U^2 + (1 - U^2)*exp(-2*h)) + g(U)*dW)"}

    def warnings(k):
        model = one_field("k*(u - u^3)", parameters={"k": k})
        return warnings_of(
            load_sweep(
                {
                    "model": model,
                    "noise": "linear",
                    "dt": 0.01,
                    "dx": 0.25,
                    "scheme": [typed, LIE, STABILISED],
                }
            )
        )

    assert warnings(1) == []
    (warning,) = warnings([1, 4])
    assert 'scheme "typed"' in warning and "0.25 times the reaction" in warning


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"scheme": LIE, "model": "cahn_hilliard"}, "reads only its own node"),
        ({"scheme": {"name": "a", "step": "U_new = flow(U, h)"}}, "a share of the step"),
        ({"scheme": STABILISED | {"parameters": {"h": 1}}}, "cannot name a parameter"),
        ({"scheme": STABILISED | {"parameters": {"s": [1, 2]}}}, "a scheme for each"),
    ],
)
def test_what_cannot_be_served_is_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        cell_of(**keys)


def test_the_published_factors():
    names = "theta_maruyama", "theta_milstein"
    found = [
        float(stability_region(name, theta, drift=-2, noise=2.25)) for name in names for theta in (0, 0.5, 1)
    ]
    assert found == pytest.approx([3.25, 0.5625, 0.361111, 5.78125, 1.195313, 0.642361], rel=2e-6)
    assert float(stability_region("exponential_euler", drift=-2, noise=2.25)) == pytest.approx(0.0595258)


def by_quadrature(step):
    def factor(x, y):
        halves = (
            quad(lambda z: step(x, y, y**0.5 * z) ** 2 * norm.pdf(z), *own)[0] for own in ((-30, 0), (0, 30))
        )
        return sum(halves)

    return factor


def of_bdf2(x, y):
    return exact_factor(bdf2_maps(np.array([[x]]), y, 1)[1], 2)


FACTORS = {
    **dict.fromkeys(
        ("theta_maruyama", "theta_imex", "tamed_imex"),
        lambda x, y: ((1 + 0.4 * x) ** 2 + y) / (1 - 0.6 * x) ** 2,
    ),
    **dict.fromkeys(
        ("exponential_euler", "tamed_exponential", "strang_splitting"), lambda x, y: np.exp(2 * x) * (1 + y)
    ),
    "theta_milstein": lambda x, y: ((1 + 0.4 * x) ** 2 + y + y * y / 2) / (1 - 0.6 * x) ** 2,
    "split_step": by_quadrature(lambda x, y, w: 1 + (x + w) / (1 - 0.6 * x)),
    "heun": by_quadrature(lambda x, y, w: 1 + (x - y / 2 + w) + (x - y / 2 + w) ** 2 / 2),
    "positive_splitting": lambda x, y: np.exp(2 * x + y),
    "accelerated_exponential": lambda x, y: np.exp(2 * x) + y * np.expm1(2 * x) / (2 * x),
    "bdf2": of_bdf2,
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_built_in_region_is_its_closed_form(name):
    drift, noise = [-40, -2.5, -0.3, 0.4], [0, 0.7, 30]
    expected = [[FACTORS[name](x, y) for y in noise] for x in drift]
    np.testing.assert_allclose(stability_region(name, 0.6, drift=drift, noise=noise), expected, 1e-7, 1e-32)


def test_a_typed_step_with_a_kink_has_its_region():
    balanced = {"name": "balanced", "step": "U_new = U + (h*f(U) + g(U)*dW)/(1 + 2*h + abs(dW))"}
    expected = by_quadrature(lambda x, y, w: 1 + (x + w) / (3 + abs(w / y**0.5)))(-2, 2.25)
    assert float(stability_region(balanced, drift=-2, noise=2.25)) == pytest.approx(expected, rel=1e-8)


def test_the_drawn_edge_is_the_exact_one():
    axes = plot.stability_region("euler_maruyama", title="").axes[0]
    x, y = axes.collections[0].get_paths()[0].vertices.T
    assert len(x) > 100 and abs((1 + x) ** 2 + y - 1).max() < 1e-3
    assert not axes.figure.get_suptitle()
