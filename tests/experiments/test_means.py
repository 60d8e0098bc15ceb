"""Means to a tolerance and the search for `auto` steps, against means that are known exactly."""

import numpy as np
import pytest

import spdesweep
from harness.calibration.means import additive, calibrate, method_of, passage, recommended_cell
from harness.sweeps import assert_same_numbers, computed, said_of
from spdesweep import plot
from spdesweep.execution.deadline import Deadline
from spdesweep.experiments.accuracy.intervals import Estimate
from spdesweep.experiments.means.estimator import rest_of
from spdesweep.rounds.multilevel import Levels
from spdesweep.sweep.loading import load_one_sweep

ENERGY = additive(1, 2, "energy")


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("searched")
    return computed(ENERGY.sweep, folder), folder


def test_the_exact_means_are_the_published_ones():
    heat = [(0, "energy"), (0, "dose"), (2, "energy"), (2, "event"), (4, "energy")]
    cases = [*(additive(1, *own) for own in heat), passage(1, "ever", 1), passage(1, "first", 1)]
    known = [0.0865649, 0.0432221, 0.0580627, 0.250302, 0.0547708, 0.317311, 0.525135]
    assert [case.mean(None) for case in cases] == pytest.approx(known, rel=2e-6)


def test_the_mean_the_cell_and_every_bias_are_right(searched):
    cells = searched[0].squeeze()
    truth = ENERGY.mean(None)
    assert abs(cells.equation_mean - truth) < 3 * cells.equation_mean_se <= 3 * 0.0101 * truth
    assert abs(ENERGY.mean(method_of(recommended_cell(cells))) / truth - 1) < 0.02
    stacked = cells[["observed_error", "observed_error_se", "time"]].stack(cell=["scheme", "dt", "dx"])
    biases = (
        np.array([ENERGY.mean(method_of(stacked.isel(cell=k))) for k in range(stacked.sizes["cell"])]) - truth
    )
    assert (abs(stacked.observed_error - biases) < 4 * stacked.observed_error_se).all()
    # Without its bias, a coarse cell would be far out.
    assert (abs(biases) > 10 * stacked.observed_error_se).any()


def test_the_answer_leads_with_the_mean_and_the_figures_show_its_levels(searched):
    cells = searched[0]
    first, second = said_of(cells).split(". ")[:2]
    assert first.startswith("q = 0.05") and "95%" in first and second.startswith("Use ")
    assert [axes.get_ylabel() for axes in plot.levels(cells).axes] == [
        "size of the mean",
        "variance of one path",
        "estimated seconds",
    ]
    assert plot.errors(cells, x="path_cost").axes[0].get_ylabel() == "size of the error"
    assert spdesweep.simulate(cells, paths=2).attrs


def test_an_explicit_grid_reuses_the_search(searched, monkeypatch):
    cells, folder = searched
    monkeypatch.setattr(
        "spdesweep.execution.workers.Workers.run", lambda *given: given[3] and pytest.fail("ran")
    )
    grid = {"dt": cells.dt.values.tolist(), "dx": cells.dx.values.tolist(), "reference": "equation"}
    assert_same_numbers(computed(ENERGY.sweep | grid, folder), cells)


@pytest.mark.slow
def test_a_search_that_is_cut_short_says_what_it_has_and_ends_with_the_same_bits(
    searched, tmp_path, monkeypatch
):
    rounds = []
    improve = Levels.improve

    def counted(*given):
        rounds.append(1)
        return improve(*given)

    with monkeypatch.context() as patch:
        patch.setattr(Levels, "improve", counted)
        patch.setattr(Deadline, "has_passed", property(lambda _: bool(rounds)))
        with pytest.warns(UserWarning, match="time limit"):
            early = spdesweep.run(ENERGY.sweep, tmp_path, cores=1, report=False)
    assert early.equation_mean_se.item() > searched[0].equation_mean_se.item() and not early.recommended.any()
    assert "more of CPU time" in said_of(early)
    assert_same_numbers(computed(ENERGY.sweep, tmp_path), searched[0])


def test_an_explicit_scheme_is_led_to_its_stable_steps(tmp_path):
    sweep = ENERGY.sweep | {"scheme": "euler_maruyama", "accuracy": 0.05, "sigma": 0.1, "paths": 32}
    cell = recommended_cell(computed(sweep, tmp_path).squeeze())
    assert cell.dx**2 / 8 <= cell["dt"] <= cell.dx**2 / 2 and cell.relative_error < 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observables": {"q": "integral(u*sin(2*pi*x))"}}, "absolute"),
        ({"max_paths": 128, "accuracy": {"q": 0.001}}, "Raise max_paths"),
        ({"accuracy": {"q": 1e-6}, "max_steps": 64}, "Loosen the tolerance"),
    ],
)
def test_a_tolerance_out_of_reach_is_named(changes, words, tmp_path):
    cells = computed(ENERGY.sweep | changes, tmp_path)
    assert words in said_of(cells) and not cells.recommended.any()


def test_a_mean_without_a_limit_is_not_given(tmp_path):
    sweep = additive(1, 0, "energy").sweep | {"observables": {"q": "integral(u_x^2)"}, "max_steps": 200}
    cells = computed(sweep | {"paths": 32}, tmp_path)
    assert np.isnan(cells.equation_mean.item()) and not cells.recommended.any()


def test_a_slower_order_than_theorys_is_followed():
    assert rest_of(Estimate(0.4, 0.0), Estimate(0.28, 0.0), 0.25).factor == pytest.approx(0.7 / 0.3)
    assert rest_of(Estimate(0.4, 0.0), Estimate(0.04, 0.0), 0.25).factor == pytest.approx(1 / 3)
    assert rest_of(Estimate(0.4, 0.0), Estimate(0.8, 0.0), 0.25).stalled_at == 2


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"accuracy": {"p": 0.1}}, 'no observable "p"'),
        ({"accuracy": {"q": {"absolute": "2%"}}}, "is a share"),
        ({"accuracy": {"q": 2}}, "out of range"),
        ({"accuracy": None}, "Give accuracy and t_end"),
        ({"dt": ["auto", 0.1]}, "Give it alone"),
        ({"reference": "mesh"}, "Remove it"),
    ],
)
def test_bad_tolerances_are_refused(changes, words):
    with pytest.raises(spdesweep.ConfigError, match=words):
        load_one_sweep(ENERGY.sweep | changes)


@pytest.mark.slow
def test_a_sample_of_the_calibration():
    table = calibrate(4, seed=1)
    assert (abs(table.off_by) < 3.5).all() and (table.cell_error < 1.2).all()
