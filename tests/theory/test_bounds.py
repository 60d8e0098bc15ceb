import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.cells import FOR_ANY_PROBLEM, cell_of, one_field
from spdesweep.model.semidiscrete import system_of
from spdesweep.report.text.notes import in_words
from spdesweep.theory import paper, sharp
from spdesweep.theory.global_constants import global_constants
from spdesweep.theory.linear import linear_rate, semidiscrete_rate
from spdesweep.theory.linearisation import linearise
from tests import reference

ONE_STEP = [name for name in FOR_ANY_PROBLEM if name != "bdf2"]
THETAS = st.sampled_from([0, 0.25, 0.5, 0.6, 1])
STEPS = st.integers(-16, 4).map(lambda k: 10 ** (k / 4))
COVARIANCES = st.sampled_from(["nodal", "white", "scalar", "q_wiener"])


def system(**keys):
    cell = cell_of(**keys)
    return system_of(cell.problem, cell.grid)


@settings(max_examples=600)
@given(THETAS, STEPS, COVARIANCES, st.sampled_from([0, 1, 3]), st.booleans(), st.integers(0, 10**6))
def test_the_sharp_bound_is_never_below_the_exact_factor(theta, dt, covariance, sigma, symmetric, seed):
    generator, mesh = np.random.default_rng(seed), reference.Mesh(5)
    operator = -mesh.matrix() * generator.choice([0.1, 1]) - generator.choice([0, 0, 12]) * np.eye(4)
    reaction = generator.normal(size=(4, 4)) * generator.choice(
        [0.3, 3, 30]
    ) + generator.normal() * 5 * np.eye(4)
    reaction = (reaction + reaction.T) / 2 if symmetric else reaction
    q, spectrum = sigma**2 * mesh.covariance(covariance), np.linalg.eigvalsh(operator)
    mu, norm = np.linalg.eigvalsh(reaction + reaction.T)[-1] / 2, np.linalg.norm(reaction, 2)
    constants = sharp.Constants(spectrum[0], abs(spectrum).max(), mu, norm, q.diagonal().max(), symmetric)
    bounds = {
        "theta_maruyama": sharp.maruyama_factor(theta, dt, sharp.drift_of(constants)),
        "split_step": sharp.maruyama_factor(theta, dt, sharp.drift_of(constants)),
        "theta_imex": sharp.imex_factor(theta, dt, constants),
        "exponential_euler": sharp.exponential_factor(dt, constants),
    }
    for scheme, bound in bounds.items():
        step = reference.second_moment_map(operator, reaction, q, scheme, theta, dt)
        assert bound >= reference.exact_factor(step, 4) * (1 - 1e-9)


@pytest.mark.parametrize("theta", [0, 0.3, 1])
def test_the_sharp_bound_is_exact_for_one_node(theta):
    exact = ((1 - (1 - theta) * 0.3) ** 2 + 0.2) / (1 + theta * 0.3) ** 2
    assert sharp.maruyama_factor(
        theta, 0.1, sharp.drift_of(sharp.Constants(3, 3, 0, 0, 2, True))
    ) == pytest.approx(exact)


@settings(max_examples=200)
@given(THETAS, STEPS, COVARIANCES, st.sampled_from([0.5, 2, 5]), st.sampled_from(ONE_STEP), st.booleans())
def test_exact_rates_against_kronecker_products(theta, dt, covariance, sigma, scheme, coupled):
    if coupled:
        model, intervals, slopes, shared = "dib", 6, None, sigma > 1
    else:
        model, intervals, slopes, shared = one_field("3*x*u"), 11, np.diag(3 * np.arange(1, 11) / 11), False
    mesh = reference.Mesh(intervals)
    operator, q = -mesh.matrix(), sigma**2 * mesh.covariance(covariance)
    if coupled:
        d = 3 * 0.9 / 1.1
        at_equilibrium = [[5, -66], [7.5 * 0.45 - 1.5 * d * 0.55, -3 * 0.8 - d * 1.2]]
        slopes, operator = np.kron(at_equilibrium, np.eye(5)), np.kron(np.diag([1, 20]), operator)
        q = np.kron(np.ones((2, 2)) if shared else np.eye(2), q)
    noise = {"name": "linear", "covariance": covariance, "shared": shared}
    cell = cell_of(model=model, noise=noise, dx=1 / intervals, scheme=scheme, theta=theta, sigma=sigma)
    parts, eye = linearise(system_of(cell.problem, cell.grid)).parts, np.eye(10)
    factor = reference.exact_factor(reference.second_moment_map(operator, slopes, q, scheme, theta, dt), 10)
    found = linear_rate(
        linearise(system_of(cell.stepped, cell.grid), is_checked=True), sigma, cell.method, dt
    )
    assert found == pytest.approx(np.log(factor) / dt, rel=1e-6, abs=1e-6)
    generator = np.kron(slopes - operator, eye) + np.kron(eye, slopes - operator) + np.diag(q.ravel())
    assert semidiscrete_rate(parts, sigma) == pytest.approx(np.linalg.eigvals(generator).real.max(), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "obstacle"),
    [
        ({"model": one_field("1 - u^2")}, "does not vanish"),
        ({"dx": 1 / 258}, "up to 256"),
        ({"model": one_field("-abs(u)")}, "R has no derivative"),
        ({"model": one_field("min(u, 2*u)")}, "R has no derivative"),
        ({"model": one_field("-sign(u)")}, "R has no derivative"),
        ({"model": one_field("heaviside(u - 0.3) - u")}, ""),
        ({"model": one_field("(u < 0.3) - u")}, "does not vanish"),
        ({"model": one_field("u*cos(t)")}, "changes with t"),
        ({"model": one_field("u + cos(t)")}, ""),
        *(
            ({"noise": {"name": "g", "g": g}}, "g has no derivative")
            for g in ("max(u, 0)", "sqrt(abs(u))", "u^0.7")
        ),
        *(({"noise": {"name": "g", "g": g}}, "") for g in ("u*abs(u)", "max(u, -1)", "u^1.1", "max(u, 0)^2")),
    ],
)
def test_no_linear_rate_comes_with_its_reason(keys, obstacle):
    found = linearise(system(**keys))
    assert obstacle in in_words(found.obstacle)
    assert np.isnan(linear_rate(found, 1, cell_of().method, 0.1)) == bool(obstacle)
    assert "g has" not in in_words(linearise(system(**keys), is_noisy=False).obstacle)


@pytest.mark.parametrize(
    ("reaction", "mu", "m_sup"),
    [
        ("u - u^3", 1, np.inf),
        ("u*(1-u)*(u-1/4)", 13 / 48, np.inf),
        ("u^2", np.inf, np.inf),
        ("2*tanh(u) - u", 1, 1),
        ("-3*sin(u)", 3, 3),
        ("-u^1.5", 0, np.inf),
        ("u/(1 + u^2)", 1, 1),
        ("u^2/(1 + u^2)", 3 * 3**0.5 / 8, 3 * 3**0.5 / 8),
        ("sqrt(u)", np.inf, np.inf),
        ("1/u", np.inf, np.inf),
    ],
)
def test_global_constants(reaction, mu, m_sup):
    known = global_constants(system(model=one_field(reaction)))
    assert (known.mu, known.m_sup, known.g_slope) == pytest.approx((mu, m_sup, 1), rel=3e-3, abs=1e-9)
    assert known.mu >= mu - 1e-12 and known.m_sup >= m_sup - 1e-12


def test_quadratic_noise_has_no_global_constant():
    assert global_constants(system(noise="quadratic")).g_slope == np.inf


@given(THETAS, STEPS, st.floats(0, 1e4), st.floats(0, 100))
def test_alpha_is_below_one_only_where_its_proof_fails(theta, dt, a, m):
    for theorem in (paper.maruyama_alpha, paper.imex_alpha):
        with np.errstate(divide="ignore"):
            bound = theorem(np.float64(theta), dt, a, m, 1)
        assert bound.factor >= 1 or not bound.proof_holds
