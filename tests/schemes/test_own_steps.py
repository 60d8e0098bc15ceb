"""Steps that are typed into a config, against a few lines of dense NumPy each."""

import numpy as np
import pytest
from scipy.linalg import expm

from harness.cells import FAMILIES, assert_agrees, cell_of, measured, one_field
from spdesweep.schemes import SCHEMES
from tests.reference import jacobian, root

MODEL = {
    "fields": {
        "u": {
            "diffusion": 0.3,
            "reaction": "u - u^3 - v + sin(x + 5*t)",
            "boundary_value": "0.2 + t",
            "initial": ["2*cos(2*x)", "x + 0.1*randn"],
        },
        "v": {"diffusion": 0.1, "reaction": "u*v/(1 + v^2)", "initial": ["x", "1 - x"]},
    }
}
NOISE = {"g": {"u": "u*cos(t)", "v": "sin(v) + 1/2"}, "covariance": "q_wiener"}
SIGMA = 0.6


def f(d, u, t):
    return d.linear_part(u, t) + d.reaction(u, t)


def balanced(d, u, kick, h, t, _):
    return u + (h * f(d, u, t) + d.noise(u, kick, t)) / (1 + 2 * h + abs(kick / SIGMA))


def midpoint(d, u, kick, h, t, _):
    return root(lambda new: new - u - h * f(d, (u + new) / 2, t + h / 2) - d.noise(u, kick, t), u)


def platen(d, u, kick, h, t, _):
    change = d.g(u + h * f(d, u, t) + SIGMA * d.g(u, t) * h**0.5, t + h) - d.g(u, t)
    second = SIGMA * change * ((kick / SIGMA) ** 2 - h * d.covariance.diagonal()) / (2 * h**0.5)
    return u + h * f(d, u, t) + d.noise(u, kick, t) + second


def truncated(d, u, kick, h, t, _):
    v = u * min(1, 0.3 * h**-0.25 / np.sqrt(d.mesh.volume * np.sum(u**2)))
    return u + h * f(d, v, t) + d.noise(v, kick, t)


def adams_bashforth(d, u, kick, h, t, past):
    if not past:
        return d.step(u, kick, "theta_maruyama", 1, h, t)
    return u + h * (1.5 * f(d, u, t) - 0.5 * f(d, past[0], t - h)) + d.noise(u, kick, t)


def exponential_runge_kutta(d, u, kick, h, t, _):
    a = h * jacobian(d.linear_part, u, 1.0)
    phi2 = np.linalg.solve(a @ a, expm(a) - np.eye(u.size) - a)
    v = d.step(u, kick, "exponential_euler", 1, h, t)
    return v + h * (phi2 @ (d.reaction(v, t + h) - d.reaction(u, t)).ravel()).reshape(u.shape)


def strang(d, u, kick, h, t, _):
    v = root(lambda v: v - u - h / 2 * d.reaction(v, t + h / 2), u)
    w = root(lambda w: w - v - h * d.linear_part(w, t + h / 2) - d.noise(v, kick, t + h / 2), v)
    return w + h / 2 * d.reaction(w, t + h / 2)


def sdirk(d, u, kick, h, t, _):
    a = 1 - 0.5**0.5
    v = root(lambda v: v - u - a * h * f(d, v, t + a * h), u)
    known = u + (1 - a) * h * f(d, v, t + a * h) + d.noise(u, kick, t)
    return root(lambda new: new - a * h * f(d, new, t + h) - known, v)


def leimkuhler_matthews(d, u, kick, h, t, past):
    if not past:
        return d.step(u, kick, "theta_maruyama", 1, h, t)
    return u + h * f(d, u, t) + d.noise(u, (kick + past[1]) / 2, t)


def tamed_euler(d, u, kick, h, t, _):
    move = h * f(d, u, t) + d.noise(u, kick, t)
    return u + move / max(1, 8 * np.sqrt(d.mesh.volume * np.sum(move**2)))


def milstein_by_hand(d, u, kick, h, t, _):
    return d.step(u, kick, "theta_milstein", 0, h, t)


STEPS = {
    balanced: "U_new = U + (h*f(U) + g(U)*dW)/(1 + 2*h + abs(dW))",
    midpoint: "U_new = U + h*f((U + U_new)/2) + g(U)*dW",
    platen: [
        "V = U + h*f(U) + g(U)*sqrt(h)",
        "U_new = U + h*f(U) + g(U)*dW + (g(V) - g(U))*(dW^2 - h*Q)/(2*sqrt(h))",
    ],
    truncated: ["V = U*min(1, 0.3*h^-0.25/norm(U))", "U_new = U + h*f(V) + g(V)*dW"],
    adams_bashforth: "U_new = U + dt*(3*f(U) - f(U_old))/2 + g(U)*dW",
    exponential_runge_kutta: ["V = flow(U + g(U)*dW) + h*phi1(R(U))", "U_new = V + h*phi2(R(V) - R(U))"],
    strang: ["V = U + h/2*R(V)", "W = V + h*diffusion(W) + g(V)*dW", "U_new = W + h/2*R(W)"],
    sdirk: [
        "a = 1 - 1/sqrt(2)",
        "V = U + a*h*f(V)",
        "K = f(V)",
        "U_new = U + h*((1 - a)*K + a*f(U_new)) + g(U)*dW",
    ],
    leimkuhler_matthews: "U_new = U + h*f(U) + g(U)*(dW + dW_old)/2",
    tamed_euler: ["M = h*f(U) + g(U)*dW", "U_new = U + M/max(1, 8*norm(M))"],
    milstein_by_hand: "U_new = U + h*f(U) + g(U)*dW + dg(U, g(U)*(dW^2 - h*Q))/2",
}
EACH = pytest.mark.parametrize("by_hand", STEPS, ids=lambda step: step.__name__)


def typed(step, **keys):
    return {"name": "mine", "step": step, **keys}


@EACH
@pytest.mark.parametrize("space", ["differences", "elements"])
def test_schemes_of_the_literature(by_hand, space):
    keys = {"scheme": typed(STEPS[by_hand]), "dt": 0.01, "sigma": SIGMA, "steps": 4, "paths": 1}
    assert_agrees(MODEL | {"space": space}, NOISE, 5, by_hand=by_hand, **keys)


@EACH
def test_on_a_rectangle(by_hand):
    model = one_field("u - u^3 + x*y", ["cos(2*x + y)", "x*y"], 0.3, length=[1, 0.75], boundary="neumann")
    keys = {"scheme": typed(STEPS[by_hand]), "dt": 0.01, "sigma": SIGMA, "steps": 3, "paths": 1}
    if by_hand is exponential_runge_kutta:
        model["boundary"] = "dirichlet"
    assert_agrees(model, {"g": "u", "covariance": "white"}, 4, by_hand=by_hand, **keys)


@pytest.mark.parametrize("by_hand", [truncated, tamed_euler, balanced], ids=lambda step: step.__name__)
def test_a_formula_is_taken_in_the_users_units(by_hand):
    fields = {"u": {"diffusion": 0.3, "reaction": "-u", "initial": ["4e4*sin(pi*x)", "3e4*x"]}}
    fields["v"] = {"reaction": "u/1e7 - v", "initial": ["1e-3", "2e-3*x"]}
    keys = {"scheme": typed(STEPS[by_hand]), "dt": 0.01, "sigma": SIGMA, "steps": 3, "paths": 1}
    assert_agrees({"fields": fields}, {"g": "u"}, 5, by_hand=by_hand, **keys)


@EACH
def test_a_small_gap_keeps_its_digits(by_hand):
    def gap(size):
        fields = {
            name: field | {"initial": [0, f"{size}*(1 + x)"]} for name, field in MODEL["fields"].items()
        }
        keys = {"model": {"name": "mine", "fields": fields}, "noise": NOISE | {"name": "mine"}, "paths": 1}
        found = measured(**keys, scheme=typed(STEPS[by_hand]), dx=0.2, dt=0.01, sigma=SIGMA)
        return found["log_ms_gap"][50] - 2 * np.log(size)

    assert gap(1e-120) == pytest.approx(gap(1e-7), abs=1e-4)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_built_in_scheme_under_another_name_is_the_same_cell(name):
    step = [line.replace("V", "Stage").replace("h*", "dt * ") for line in SCHEMES[name].step]
    keys = {"theta": 0.6, "noise": "additive" if name == "accelerated_exponential" else "linear"}
    own = cell_of(scheme=typed(step, calculus=SCHEMES[name].calculus), **keys)
    assert own.digest == cell_of(scheme=name, **keys).digest


def test_a_step_is_known_however_its_sum_is_written():
    step = "U_new = dW*g(U) + 4/3*U + (1 - 1/3)*h*(R(U_new) + diffusion(U_new)) - (U_old + g(U_old)*dW_old)/3"
    assert cell_of(scheme=typed(step)).digest == cell_of(scheme="bdf2").digest
    assert cell_of(scheme=typed(step.replace("4/3", "1.33"))).digest != cell_of(scheme="bdf2").digest
