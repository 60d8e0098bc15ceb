import numpy as np
import pytest

from spdesweep.model.noise import Law
from spdesweep.space.boundaries import BOUNDARIES
from spdesweep.space.differences import FiniteDifferences
from spdesweep.space.domain import Domain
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
    domain = Domain(((0.0, 3.0),), tuple(BOUNDARIES[kind] for kind in mesh.kinds))
    grid = FiniteDifferences(domain, order).grid(3.0 / intervals)
    (axis,) = grid.axes
    np.testing.assert_allclose(axis.x, mesh.x)
    np.testing.assert_allclose(axis.derivative(2).matrix.toarray(), mesh.matrix(), atol=1e-12)
    np.testing.assert_allclose(grid.spectrum(), np.linalg.eigvalsh(-mesh.matrix()), atol=1e-12)
    largest = Law("q_wiener", decay=1.5).largest_variance(grid)
    assert largest == pytest.approx(mesh.covariance("q_wiener", 1.5).diagonal().max())
