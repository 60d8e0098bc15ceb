import numpy as np
import pytest

from spdesweep.problem.axis import Axis
from spdesweep.problem.grid import Grid
from spdesweep.problem.noise import Noise
from tests.reference import Mesh


@pytest.mark.parametrize("intervals", [2, 3, 8, 11])
@pytest.mark.parametrize("order", [2, 4, 6])
@pytest.mark.parametrize(
    "boundary",
    ["dirichlet", "neumann", "periodic", ["dirichlet", "neumann"], ["neumann", "dirichlet"]],
    ids=str,
)
def test_laplacian_spectrum_and_largest_variance(boundary, order, intervals):
    mesh = Mesh(intervals, boundary, order, 3.0)
    grid = Axis(3.0, intervals, tuple(mesh.kinds), order)
    np.testing.assert_allclose(grid.x, mesh.x)
    np.testing.assert_allclose(grid.difference(2).matrix.toarray(), mesh.matrix(), atol=1e-12)
    np.testing.assert_allclose(grid.spectrum(), np.linalg.eigvalsh(-mesh.matrix()), atol=1e-12)
    largest = Noise((), "q_wiener", decay=1.5).largest_variance(Grid((grid,)))
    assert largest == pytest.approx(mesh.covariance("q_wiener", 1.5).diagonal().max())
