"""Each test behind a verdict, on made-up curves: one to accept, and near ones to reject."""

from functools import partial

import numpy as np
import pytest

from harness.cells import cell_of, one_field
from spdesweep.experiments.contractivity import criteria
from spdesweep.experiments.contractivity.criteria import GapLevels
from spdesweep.experiments.contractivity.curve import Curve

S = np.linspace(0, 1, 257)
NOISE = np.random.default_rng(0).normal(size=len(S))
TREMBLING = 0.005 * np.cos(8 * np.pi * S + np.pi / 2)
QUIET = {"model": one_field("u"), "noise": "additive"}


def curve(y, variance=0.0, paths=64):
    """Over 1,024 steps, with a variance that grows in a straight line."""
    return Curve(
        np.arange(len(y)) * 4, np.asarray(y, float), variance * S[: len(y)], np.full(len(y), paths), paths
    )


def test_a_gap_passes_the_perturbation_only_beyond_its_error():
    def is_below(end, cell, variance=0.0, paths=64, is_exact=False):
        levels = GapLevels(perturbation_level=0.0, is_exact=is_exact)
        return criteria.is_below_perturbation(cell, curve(3 + (end - 3) * S, variance, paths), levels)

    quiet, noisy = cell_of(**QUIET), cell_of()
    # The mean of 64 squared normals falls below e^−0.74 once in 10,000 times, and that of 4 below e^−4.95.
    assert is_below(-0.8, quiet) and not is_below(-0.7, quiet)
    assert is_below(-5, quiet, paths=4) and not is_below(-4.9, quiet, paths=4)
    assert is_below(-0.001, quiet, is_exact=True) and not is_below(0.001, quiet, is_exact=True)
    # Student's quantile is 3.45, and the bias 1.125.
    assert is_below(-4.7, noisy, variance=1) and not is_below(-4.5, noisy, variance=1)


def test_a_gap_must_have_stayed_below_the_perturbation():
    swinging, cell = curve(-5 + 6 * np.sin(2 * np.pi * S) ** 2), cell_of(**QUIET)
    assert criteria.is_below_perturbation(cell, swinging, GapLevels(0.0))
    assert not criteria.is_below_perturbation(cell, swinging, GapLevels(0.0), since=0.25)


@pytest.mark.parametrize(
    ("test", "accepted", "rejected"),
    [
        (criteria.has_constant_slope, -10 * S, [np.logaddexp(-10 * S, -6 - S), -10 * S[:10]]),
        (partial(criteria.keeps_falling, least=0.5), -2 * S, [-0.9 * S, np.logaddexp(-8 * S, -4), 2 * S]),
        (criteria.is_stationary, 0.2 * NOISE, [0.2 * NOISE - 0.5 * S, 0.05 * NOISE.cumsum()]),
        (
            criteria.has_small_fluctuations,
            3 * np.exp(-80 * S) + TREMBLING,
            [TREMBLING, 3 * np.exp(-80 * S) - 0.01 * S],
        ),
        (criteria.repeats_itself, 3 * np.sin(40 * S) ** 9, [3 * np.sin(40 * S) ** 9 - 0.2 * S, NOISE]),
        (criteria.has_outlasted_transient, np.exp(-60 * S), [np.exp(-10 * S)]),
        (criteria.has_rebounded, -10 * S + 7 * (S > 0.5), [-10 * S + 4 * (S > 0.5)]),
        (partial(criteria.drifts_too_slowly, most_steps=10_240), -0.005 * S, [-0.02 * S, 0.001 * NOISE]),
    ],
)
def test_the_shape_of_a_curve(test, accepted, rejected):
    assert test(curve(accepted))
    assert [test(curve(y)) for y in rejected] == [False] * len(rejected)


def test_growth_must_outlast_a_transient_and_its_sampling_error():
    def grows(y, cell, variance=0.0, level=-np.inf):
        return criteria.keeps_growing(cell, curve(y, variance), GapLevels(level), transient=1.0)

    quiet, noisy = cell_of(**QUIET), cell_of()
    assert grows(3 * S, quiet) and grows(3 * S, noisy, variance=0.01)
    assert not grows(1.5 * S, quiet) and not grows(3 * S, noisy, variance=1)
    # A Jordan block grows like a power of t, and a gap below its perturbation may yet fall.
    assert not grows(4 * np.log(S + 0.001), quiet) and not grows(3 * S, quiet, level=5)


def test_more_fields_and_advection_allow_more_transient_growth():
    def allowed(**keys):
        return criteria.transient_growth(cell_of(**QUIET | keys))

    assert allowed() < 1e-5 and allowed(noise="linear") == 0.3
    assert allowed(model="uncoupled") == pytest.approx(2.2)
    # Up to e to the Péclet number, but only where the gap can leave.
    assert allowed(model=one_field("-20*u_x")) == pytest.approx(20.5)
    assert allowed(model=one_field("-20*u_x", boundary="periodic")) == 0.5


def test_a_gap_has_vanished_far_below_its_start_or_at_the_round_off():
    def has_vanished(y, round_off=-np.inf):
        return criteria.has_vanished(curve(y), GapLevels(conserved_round_off=round_off), unknowns=1)

    assert has_vanished(-60 * S) and not has_vanished(-50 * S)
    assert has_vanished(np.maximum(-60 * S, -30), round_off=-29)
    # However stiff the step, a fall by less than e^20 shows nothing.
    assert not has_vanished(np.maximum(-60 * S, -15), round_off=-5)


def test_a_flat_gap_neither_creeps_nor_leaves_a_saddle():
    def is_flat(y):
        return criteria.is_flat(cell_of(**QUIET), curve(y))

    assert is_flat(0 * S) and is_flat(np.exp(-30 * S))
    assert not is_flat(-1e-7 * S) and not is_flat(np.exp(-10 * S))
    assert not is_flat(np.exp(-60 * S) + 1e-7 * np.exp(10 * (S - 1)))


def test_sampling_error_calls_for_more_paths():
    assert criteria.is_dominated_by_bias(curve(-S, variance=2))
    assert not criteria.is_dominated_by_bias(curve(-20 * S, variance=2))
    assert not criteria.is_dominated_by_bias(curve(-S, variance=1))
    assert criteria.paths_differ(curve(-S, variance=7 / 64)) and not criteria.paths_differ(curve(-S, 2 / 64))


def test_sizes_that_only_round_off_or_a_blow_up_explain():
    assert criteria.differ_in_conserved_sums(1e-12**2)
    assert not criteria.differ_in_conserved_sums(1e-14**2)
    assert criteria.has_outgrown(np.array([0, 56]), 1) and not criteria.has_outgrown(np.array([-30, 54]), 1)
