import pytest

from harness.sweeps import MEDIUM, computed


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """MEDIUM, from one process with no cluster."""
    return computed(MEDIUM, tmp_path_factory.mktemp("expected"))
