import numpy as np
import pytest
from scipy import stats

from harness.cells import cell_of, drive, one_field, simulate_window
from spdesweep.jit import normals
from spdesweep.jit.lanes import Memory
from spdesweep.jit.native import build
from tests.reference import Mesh

# Counter and key, then the output: the known answers of Random123 (Salmon, Moraes, Dror and Shaw).
PHILOX = [
    ([0] * 6, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 6, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0],
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]


def test_philox_known_answers():
    def write(code):
        words = Memory(code.arguments[0])
        given = [words[row].reinterpret() for row in range(6)]
        for row, word in enumerate(normals.philox(given[:4], given[4:])):
            words[row] = word.reinterpret()

    for given, expected in PHILOX:
        words = np.repeat(given, 2)
        build(2, write)(words)
        assert words[:8:2].tolist() == expected


def drawn(width, paths, steps, rows, key=(1, 2)):
    """[step, row, path]"""
    routine, request = build(width, normals.write_normals), np.array([*key, rows, paths - 1, 0], float)
    out = np.zeros((steps, paths // width, rows, width))
    for step, block in np.ndindex(out.shape[:2]):
        routine(request, out[step, block], step, block * width)
    return out.transpose(0, 2, 1, 3).reshape(steps, rows, paths)


@pytest.fixture(scope="module")
def sample():
    return drawn(8, 256, 128, 256)


def worst_departure(values):
    """Of moments and tail counts from the normal law's, in standard errors."""
    x = values.ravel()
    moments = [(x, 0, 1), (x**2, 1, 2), (x**3, 0, 15), (x**4, 3, 96)]
    tails = [(sign * x > t, stats.norm.sf(t), stats.norm.sf(t)) for t in (2, 3, 4, 4.5) for sign in (1, -1)]
    return max(abs(f.mean() - mean) / np.sqrt(variance / x.size) for f, mean, variance in moments + tails)


def worst_correlation(values):
    """Between values, and between their squares, at short lags along each axis, in standard errors."""
    scores = []
    for f in (values, (values**2 - 1) / np.sqrt(2)):
        for axis in range(3):
            along = np.moveaxis(f, axis, 0)
            scores += [np.sum(along[k:] * along[:-k]) / np.sqrt(along[k:].size) for k in (1, 2, 3, 4, 8)]
    return np.abs(scores).max()


def test_distribution_and_tails(sample):
    assert worst_departure(sample) < 4
    assert stats.kstest(sample[:16].ravel(), "norm").pvalue > 1e-3
    assert worst_departure(np.clip(sample, -4.2, 4.2)) > 4


def test_independent_across_steps_nodes_and_paths(sample):
    assert worst_correlation(sample) < 4
    assert worst_correlation(sample + 0.003 * np.roll(sample, 1, axis=2)) > 4


def test_a_normal_depends_on_the_key_and_not_on_the_lanes():
    np.testing.assert_allclose(drawn(2, 32, 3, 8), drawn(16, 32, 3, 8), rtol=1e-14)
    assert not np.isclose(drawn(2, 32, 3, 8), drawn(2, 32, 3, 8, key=(1, 3))).any()


def test_kept_increments_change_no_number():
    cell = cell_of(noise={"name": "linear", "covariance": "q_wiener"}, sigma=3, paths=20, seed=77)
    fresh, recording, replaying = (simulate_window(cell)["log_ms_gap"] for _ in range(3))
    np.testing.assert_array_equal(fresh, recording)
    np.testing.assert_array_equal(fresh, replaying)


# Each with a key, its value, and a wrong one.
LAWS = [
    ("q_wiener", "decay", 1.5, 1.7),
    ("q_wiener", "spectrum", "k**-3.0 + (k <= 3)", "k**-3.0 + (k <= 2)"),
    ("exponential", "correlation_length", 0.5, 0.6),
    ("gaussian", "correlation_length", 0.5, 0.55),
]


@pytest.mark.parametrize("intervals", [7, 8, 150])
@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic", ["dirichlet", "neumann"]], ids=str)
def test_sample_covariances(boundary, intervals):
    model, mesh = one_field(boundary=boundary, length=2), Mesh(intervals, boundary, length=2)
    for kind, key, right, wrong in LAWS:
        noise = {"name": "additive", "covariance": kind, key: right}
        cell = cell_of(model=model, noise=noise, scheme="theta_imex", dx=2 / intervals, paths=256, steps=100)
        increments = drive(cell)[2].reshape(-1, cell.grid.size)

        def departure(q, increments=increments):
            error = np.sqrt((q**2 + np.outer(q.diagonal(), q.diagonal())) / len(increments))
            return abs((increments.T @ increments / len(increments) - q) / error).max()

        assert (
            departure(mesh.covariance(kind, **{key: right}))
            < 4.5
            < departure(mesh.covariance(kind, **{key: wrong}))
        )
