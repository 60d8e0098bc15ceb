"""Each test behind a verdict, on made-up curves: one to accept, and near ones to reject."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm

from harness.cells import cell_of, fields, one_field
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


def passes(ends, cell, variance=0.0, paths=64, is_exact=False):
    """The share of curves with these ends that have fallen below a perturbation of size 1."""
    levels = GapLevels(perturbation_level=0.0, is_exact=is_exact)
    curves = (curve(3 + (end - 3) * S, variance, paths) for end in ends)
    return np.mean([criteria.is_below_perturbation(cell, own, levels) for own in curves])


@pytest.mark.parametrize(("paths", "fall"), [(4, 7), (64, 1.5)])
def test_a_mode_that_keeps_its_size_does_not_pass_by_chance(paths, fall):
    ends = np.log(np.mean(np.random.default_rng(0).normal(size=(2000, paths)) ** 2, axis=1))
    cell = cell_of(**QUIET)
    assert passes(ends, cell, paths=paths) <= 1e-3 and passes(ends - fall, cell, paths=paths) > 0.99
    # Without the allowance for sampling, half of them would.
    assert passes(ends, cell, paths=paths, is_exact=True) > 0.45


def test_a_noisy_estimate_of_a_level_gap_does_not_pass_by_chance():
    ends = np.random.default_rng(0).normal(-0.5, 1, 2000)
    assert passes(ends, cell_of(), variance=1) <= 1e-3 and passes(ends - 8, cell_of(), variance=1) > 0.99
    assert passes(ends, cell_of(), variance=0) > 0.3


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


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_stable_chain_of_fields_is_not_said_to_grow(count):
    def grows(rate, allowed):
        chain = 50 * np.eye(count, k=1) + rate * np.eye(count)
        y = np.log([np.sum(expm(chain * time) ** 2) for time in S])
        return criteria.keeps_growing(cell, curve(y), GapLevels(), allowed)

    cell = cell_of(model=fields(**dict.fromkeys("uvwz"[:count], (0, [1, 0]))), noise="additive")
    allowed = criteria.transient_growth(cell)
    assert not grows(-1e-3, allowed) and grows(30, allowed)


def test_a_gap_that_is_carried_out_of_the_domain_may_grow_first():
    """In a moving frame it grows by e^(2·60·t) until it leaves, yet each mode decays."""
    model = one_field("60*u - 20*u_x")
    cell = cell_of(model=model, noise="additive", dx=1 / 32)
    second = np.eye(31, k=1) + np.eye(31, k=-1) - 2 * np.eye(31)
    drift = 32**2 * second + 60 * np.eye(31) - 20 * 16 * (np.eye(31, k=1) - np.eye(31, k=-1))
    gains = [2 * np.log(np.linalg.norm(expm(drift * time), 2)) for time in np.linspace(0, 0.2, 21)]
    assert np.linalg.eigvals(drift).real.max() < 0
    assert criteria.transient_growth(cell_of(**QUIET)) < 1 < max(gains) < criteria.transient_growth(cell)


def test_wells_that_lie_close_together_are_not_taken_for_one():
    def has_vanished(distance, round_off=-np.inf):
        y = np.logaddexp(-120 * S, 2 * np.log(distance))
        return criteria.has_vanished(curve(y), GapLevels(conserved_round_off=round_off), unknowns=1)

    assert has_vanished(1e-15) and not has_vanished(1e-7)
    assert has_vanished(1e-7, round_off=2 * np.log(1e-6))
    # However stiff the step, so small a fall shows nothing.
    assert not has_vanished(1e-3, round_off=2 * np.log(1e-2))


def test_a_flat_gap_neither_creeps_nor_leaves_a_saddle():
    def is_flat(y):
        return criteria.is_flat(cell_of(**QUIET), curve(y))

    assert is_flat(0 * S) and is_flat(np.exp(-30 * S))
    assert not is_flat(-1e-7 * S) and not is_flat(np.exp(-10 * S))
    assert not is_flat(np.exp(-60 * S) + 1e-7 * np.exp(10 * (S - 1)))


def test_white_perturbations_alone_do_not_count_as_pairs_that_differ():
    def differ(squares):
        variance = np.var(squares) / np.mean(squares) ** 2 / len(squares)
        return criteria.paths_differ(curve(-S, variance, len(squares)))

    assert not differ(np.random.default_rng(0).normal(size=64) ** 2)
    assert differ(np.arange(64) < 2)


def test_rounding_does_not_count_as_a_conserved_gap():
    state = np.random.default_rng(0).normal(size=1000)

    def differ(other):
        return criteria.differ_in_conserved_sums(np.mean(state - other) ** 2 / np.mean(state**2))

    assert not differ(state[::-1] / 3 * 3) and differ(state + 1e-10)
