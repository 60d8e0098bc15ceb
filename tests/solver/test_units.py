"""A field's unit changes no path and no verdict."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.cells import cell_of, concluded, drive, fields, measured, scalar

# Each has its equations in U and V, which stand for u/a and v/b, and its verdict.
SYSTEMS = {
    "spiral": ("1 - 2.2*U + U^2*V", [2, 0.5], "1.2*U - U^2*V", [1], "contractive"),
    "from nothing": ("1 - U^2", [0], "U - V - V^3", [0], "contractive"),
    "invasion": ("U*(1 - U) - U*V", [0.5], "V*(2*U - 1)", [1e-20, 0.3], "contractive"),
    "wells": ("U - U^3", [1, -1], "U - V", [0], "non_contractive"),
    "linear": ("V - U", [1], "-2*V", [0], "contractive"),
    "conserved": ("V - U", [1, 1], "U - V", [1, 1.001], "non_contractive"),
}


def in_units(name, a, b, scheme):
    u, u_starts, v, v_starts, _ = SYSTEMS[name]
    typed = {
        field: (
            f"{unit}*({reaction.replace('U', '(u/a)').replace('V', '(v/b)')})",
            [f"{unit}*{s}" for s in starts],
            0.5,
        )
        for field, unit, reaction, starts in (("u", "a", u, u_starts), ("v", "b", v, v_starts))
    }
    keys = {
        "model": fields("neumann", **typed),
        "parameters": {"a": a, "b": b},
        "noise": "linear",
        "scheme": scheme,
    }
    return keys | {
        "sigma": 0 if name == "conserved" else 0.05,
        "dt": 0.05,
        "dx": 0.5,
        "steps": 20,
        "paths": 4,
    }


@pytest.mark.parametrize("name", SYSTEMS)
@settings(max_examples=6)
@given(st.floats(-12, 20), st.floats(-12, 20), st.sampled_from(["backward_euler", "semi_implicit_euler"]))
def test_rescaling_each_field_changes_no_path_and_no_verdict(name, first, second, scheme):
    units = np.array([10**first, 10**second])
    plain, rescaled = in_units(name, 1, 1, scheme), in_units(name, *units.tolist(), scheme)
    for expected, found in zip(drive(cell_of(**plain))[:2], drive(cell_of(**rescaled))[:2], strict=True):
        np.testing.assert_allclose(found / units[:, None], expected, rtol=1e-6, atol=1e-8)
    assert concluded(**rescaled)["verdict"] == SYSTEMS[name][-1]


@pytest.mark.parametrize("size", [1, 1e7, 1e15])
def test_a_large_field_does_not_blunt_the_solve_of_another(size):
    keys = {
        "model": fields(n=(f"{size} - n", size), u=("-u - u^3", 2)),
        "noise": "additive",
        "sigma": 0,
        "dx": 1,
        "dt": 0.1,
    }
    assert drive(cell_of(**keys, steps=1, paths=1))[1][0, 0, 1, 0] == pytest.approx(1.50703, abs=1e-5)
    assert {concluded(**keys, theta=theta)["verdict"] for theta in (0, 1)} == {"contractive"}


def test_a_field_that_starts_at_zero_takes_its_scale_from_its_drift_or_its_noise():
    keys = {"noise": "additive", "dt": 0.01, "dx": 1}
    assert concluded(model=fields(n=("1e15 - n^2/1e15", 0)), **keys)["verdict"] == "contractive"
    bead = concluded(model=fields(p=("-p - 1e14*p^3", 0)), sigma=3e-8, theta=0, **keys)
    assert bead["verdict"] == "contractive" and bead["long_rate"] == pytest.approx(-2.2, abs=0.2)


def test_norms_and_constants_are_in_the_users_units():
    keys = {
        "model": fields(u=("1e6*v - u", [3e6, 1e6]), v=("-2*v", [4, 1])),
        "noise": scalar(0),
        "dx": 1,
        "steps": 10,
    }
    window, (_, (u, y), *_) = measured(**keys, paths=1, samples=11), drive(cell_of(**keys, paths=1))
    assert window["log_ms_gap"][-1] == pytest.approx(np.log(np.sum((u - y) ** 2)), abs=1e-9)
    assert window["ms_state"][-1] == pytest.approx(np.sum(u**2))
    assert window["m_sup"] == pytest.approx(np.linalg.norm([[-1, 1e6], [0, -2]], 2))


def test_taming_takes_the_norm_in_the_users_units():
    keys = {"model": fields(u=("-u", [3e6, 1e6]), v=("-v", [4, 1])), "noise": scalar(0), "dx": 1, "dt": 1e-6}
    start, end = drive(cell_of(**keys, scheme="tamed_imex", steps=1, paths=1))[:2]
    norms = np.sqrt(np.sum(start**2, axis=(2, 3), keepdims=True))
    np.testing.assert_allclose(start - end, 1e-6 * start / (1 + 1e-6 * norms), rtol=1e-7)
