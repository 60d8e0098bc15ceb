import pytest

from harness.cells import one_field
from harness.sweeps import SMALL, computed


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    keys = {
        "model": ["ginzburg_landau", "dib"],
        "dt": [1e-4, 1e-3, 1e-2],
        "dx": [1 / 8, 1 / 16],
        "save_paths": 1,
    }
    return computed(SMALL | keys, tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="session")
def studied(tmp_path_factory):
    """Every study, with errors in space, a swept σ and a scheme without θ."""
    keys = {
        "name": "studied",
        "model": one_field(),
        "noise": {"name": "additive", "covariance": "q_wiener", "decay": 5},
    }
    keys |= {
        "scheme": ["theta_imex", "exponential_euler"],
        "theta": [0.5, 1],
        "sigma": [0.1, 0.2],
        "paths": 16,
    }
    keys |= {
        "dt": [1 / 256, 1 / 64, 1 / 16],
        "dx": [1 / 4, 1 / 8],
        "t_end": 0.25,
        "observables": {"mass": "integral(u)"},
    }
    studies = {"accuracy": 0.1, "reference": "equation", "stationary": True}
    return computed(keys | studies, tmp_path_factory.mktemp("studied"))


@pytest.fixture(scope="session")
def unstable_square(tmp_path_factory):
    """A rectangle whose cells have 65, 17 and 9 samples, and diverge at long steps on the finer mesh."""
    model = one_field("-u^3", ["sin(pi*x)*sin(pi*y) + 0.1*randn", 0], length=[1, 1])
    keys = {"model": model, "noise": "additive", "sigma": 0.1, "scheme": "euler_maruyama", "t_end": 0.125}
    keys |= {"dt": [1 / 512, 1 / 128, 1 / 64], "dx": [1 / 3, 1 / 8], "paths": 4, "save_paths": 1}
    return computed(keys | {"observables": {"energy": "integral(u^2)"}}, tmp_path_factory.mktemp("unstable"))


@pytest.fixture(scope="session")
def square(tmp_path_factory):
    """A rectangle, with a parameter against σ at one step."""
    model = one_field("a*u", ["sin(pi*x)*sin(2*pi*y)", 0], length=[1, 0.5], parameters={"a": [1, 30, 60]})
    keys = {
        "model": model,
        "noise": "additive",
        "sigma": [0.1, 0.2],
        "scheme": "semi_implicit_euler",
        "dt": 1e-3,
    }
    return computed(
        keys | {"dx": 1 / 8, "steps": 50, "paths": 4, "save_paths": 1}, tmp_path_factory.mktemp("square")
    )
