"""Global constants against sampled states, and the bounds in better norms against exact factors."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

from harness.cells import one_field
from harness.sweeps import SMALL, computed
from spdesweep.analysis import predictions
from spdesweep.errors import ConfigError
from spdesweep.report.text.summary import findings
from spdesweep.schemes import SCHEMES
from spdesweep.symbolic.intervals import Interval
from spdesweep.theory.coverage import coverage_of
from spdesweep.theory.global_constants import global_constants
from spdesweep.theory.norms import Steps, better_factor
from tests import reference
from tests.theory.test_bounds import COVARIANCES, STEPS, THETAS, system

UNARY = ["({})^2", "({})^3", "({})^1.5", "({})^2.5", "({})^0.5", "({})^-1", "({0})^2.5/(1 + ({0})^2.5)"]
UNARY += [
    f"{name}({{}})" for name in ("-", "abs", "tanh", "sin", "cos", "exp", "sqrt", "log", "atan", "sinh")
]
BINARY = ["{} + {}", "{} - ({})", "({})*({})", "({})/({})", "({})/(1 + ({})^2)", "max({}, {})", "min({}, {})"]
BINARY += ["(({}) < ({}))*1.0"]


def expressions(*names):
    def grow(parts):
        return st.builds(str.format, st.sampled_from(UNARY), parts) | st.builds(
            str.format, st.sampled_from(BINARY), parts, parts
        )

    return st.recursive(st.sampled_from([*names * 4, "0.5", "2.0", "x"]), grow, max_leaves=5)


def built(**keys):
    try:
        return system(**keys, dx=1 / 2)
    except ConfigError:
        assume(False)


@settings(max_examples=300)
@given(st.tuples(expressions("u")) | st.tuples(expressions("u", "v"), expressions("u", "v")))
@np.errstate(all="ignore")
def test_no_difference_quotient_exceeds_a_global_constant(texts):
    names, generator = "uv"[: len(texts)], np.random.default_rng(0)
    fields = {
        name: {"reaction": text, "initial": [0.7, 0.8]} for name, text in zip(names, texts, strict=True)
    }
    noise = {"name": "same", "g": dict(zip(names, texts, strict=True))}
    known = global_constants(built(model={"name": "random", "fields": fields}, noise=noise))
    a = generator.normal(size=(len(names), 20_000)) * 10 ** generator.uniform(-3, 3, 20_000)
    b = a + generator.normal(size=a.shape) * abs(a) * 10 ** generator.uniform(-3, 1, 20_000)

    def values(state):
        given = {"x": np.float64(0.5), **dict(zip(names, state, strict=True))}
        return np.array([reference.evaluate(text, given) + 0 * state[0] for text in texts])

    change, distance = values(a) - values(b), np.linalg.norm(a - b, axis=0)
    assume(np.isrealobj(change))
    slack = 1e-9 * (1 + abs(values(a)).sum(axis=0) + abs(a).sum(axis=0)) / distance
    assert not (np.sum(change * (a - b), axis=0) / distance**2 - slack > known.mu).any()
    assert not (np.linalg.norm(change, axis=0) / distance - slack > min(known.m_sup, known.g_slope)).any()


def assert_bounds_hold(problem, extent, mesh, operator, slopes, kicks, covariance, theta, dt, sigma):
    steps = Steps(*(np.array([value], float) for value in (sigma, theta, dt)))
    for scheme in ("theta_maruyama", "theta_imex", "split_step", "exponential_euler"):
        bound = better_factor(coverage_of(SCHEMES[scheme]).sharp, problem, steps, extent)
        step = reference.second_moment_map(operator, slopes, sigma**2 * covariance, scheme, theta, dt, kicks)
        assert bound >= reference.exact_factor(step, len(operator)) * (1 - 1e-9)


@settings(max_examples=120)
@given(THETAS, STEPS, COVARIANCES, st.sampled_from([0, 1, 3]), st.integers(1, 3), st.integers(0, 10**6))
def test_bounds_for_systems_hold_for_all_slopes_in_their_range(theta, dt, kind, sigma, count, seed):
    generator, names = np.random.default_rng(seed), "uvw"[:count]
    boundary, shared = str(generator.choice(["dirichlet", "neumann", "periodic"])), bool(seed % 2)
    mesh, diffusion = reference.Mesh(4, boundary), generator.choice([0.1, 1, 10], count)
    mean, spread, g = np.round(
        generator.normal(size=(3, count, count)) * 10 ** generator.uniform(-1, 1.5, (3, count, count)), 2
    )
    mean, spread, g = mean - 5 * np.eye(count), spread / 10, g / 10

    def row(f, template, *matrices):
        return " + ".join(template.format(name, *(m[f, j] for m in matrices)) for j, name in enumerate(names))

    fields = {
        name: {
            "diffusion": diffusion[f],
            "reaction": row(f, "({1})*{0} + ({2})*sin({0})", mean, spread),
            "initial": 1,
        }
        for f, name in enumerate(names)
    }
    noise = {"name": "g", "g": {n: row(f, "({1})*{0}", g) for f, n in enumerate(names)}}
    noise |= {"covariance": kind, "shared": shared}
    problem = system(model={"name": "m", "boundary": boundary, "fields": fields}, noise=noise, dx=1 / 4)
    eye, cosines = np.eye(len(mesh.x)), generator.choice([-1.0, 1.0], count * len(mesh.x))
    slopes = np.kron(mean, eye) + np.kron(spread, eye) * cosines
    covariance = np.kron(np.ones((count, count)) if shared else np.eye(count), mesh.covariance(kind))
    operator = block_diag(*(-d * mesh.matrix() for d in diffusion))
    assert_bounds_hold(problem, None, mesh, operator, slopes, np.kron(g, eye), covariance, theta, dt, sigma)


@settings(max_examples=120)
@given(THETAS, STEPS, COVARIANCES, st.sampled_from([0, 1, 3]), st.booleans(), st.integers(0, 10**6))
def test_bounds_with_unbounded_slopes_hold_at_frozen_states(theta, dt, kind, sigma, is_potential, seed):
    generator = np.random.default_rng(seed)
    order, size = int(generator.choice([2, 4, 6])), generator.choice([0.1, 1, 3])
    mesh = reference.Mesh(7, order=order)
    u, b = size * generator.uniform(-1, 1, 6), -mesh.matrix()
    g, kicks = ("u", np.eye(6)) if is_potential and seed % 2 else ("u^2", np.diag(2 * u))
    model = {"base": "cahn_hilliard" if is_potential else "ginzburg_landau", "order": order}
    problem = system(model=model, noise={"name": "g", "g": g, "covariance": kind}, dx=1 / 7)
    operator, slopes = (b @ b, -b * (3 * u**2 - 1)) if is_potential else (b, np.diag(1 - 3 * u**2))
    for extent in (None, Interval(np.array([[u.min()]]), np.array([[u.max()]]))):
        assert_bounds_hold(
            problem, extent, mesh, operator, slopes, kicks, mesh.covariance(kind), theta, dt, sigma
        )


@pytest.mark.parametrize(
    ("model", "noise", "sigma", "proved"),
    [
        ("cahn_hilliard", "linear", 1, True),
        ("ginzburg_landau", "quadratic", 1.2, True),
        ("ginzburg_landau", "quadratic", 1.3, False),
    ],
)
def test_what_the_better_norms_prove(model, noise, sigma, proved):
    steps = Steps(np.array([float(sigma)]), np.array([0.6]), np.array([1e-5, 1e-2, 10]))
    assert (
        (better_factor("maruyama", system(model=model, noise=noise, dx=1 / 32), steps) < 1) == proved
    ).all()


@pytest.mark.parametrize(("start", "objection"), [(0.01, "a constant"), (2, "does not contract")])
def test_a_contradicted_proof_is_withdrawn_and_reported(start, objection, tmp_path, monkeypatch):
    monkeypatch.setattr(predictions, "global_constants", lambda s: global_constants(s)._replace(mu=-1.0))
    model = one_field("u - u^3", [start, -start], boundary="neumann")
    found = computed(
        SMALL | {"model": model, "noise": "additive", "sigma": 0, "theta": 1, "dt": 0.1}, tmp_path
    )
    assert not found.sharp_global.any() and found.sharp_factor.isnull().all()
    assert objection in found.theory_note.item() and "withdrawn" in findings(found)[-1]
