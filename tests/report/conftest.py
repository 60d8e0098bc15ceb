import pytest

from tests.sweeps import SMALL, computed


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    keys = {
        "model": ["ginzburg_landau", "dib"],
        "dt": [1e-4, 1e-3, 1e-2],
        "dx": [1 / 8, 1 / 16],
        "save_paths": 1,
    }
    return computed(SMALL | keys, tmp_path_factory.mktemp("report"))
