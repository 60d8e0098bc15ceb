"""Errors against a stated reference, medians, orders and tables, against NumPy and closed forms."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from harness.calibration.medians import calibrate
from harness.cells import fields, one_field, scalar
from harness.sweeps import computed, said_of
from spdesweep import ConfigError, SweepError, convergence_table, plot
from spdesweep.report.text.pitfalls import warnings_of
from spdesweep.sweep.loading import load_sweep

HEAT = {
    "model": one_field(0, ["sin(pi*x)"]) | {"name": "heat_θ"},
    "noise": {"name": "additive", "covariance": "q_wiener"},
    "sigma": 0,
    "paths": 1,
    "t_end": 0.1,
    "contractivity": False,
    "observables": {"mid_point": "at(u, 0.5)"},
    "scheme": ["backward_euler", "exponential_euler"],
    "dt": [1 / 30, 1 / 50, 1 / 100],
    "intervals": [4, 6, 12],
    "reference": {"dt": 1 / 1000, "intervals": 96, "scheme": "crank_nicolson"},
}


@pytest.fixture(scope="module")
def heat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heat")
    return computed(HEAT, folder), folder / "sweep/tables"


def test_the_errors_are_the_distances_to_the_stated_solution(heat):
    cells = heat[0].squeeze()

    def rate(dx):
        return (2 / dx * np.sin(np.pi * dx / 2)) ** 2

    reference = ((1 - rate(1 / 96) / 2000) / (1 + rate(1 / 96) / 2000)) ** 100
    errors = (1 + cells["dt"] * rate(cells.dx)) ** -(0.1 / cells["dt"]).round() - reference
    own = cells.sel(scheme="backward_euler")
    np.testing.assert_allclose(own.observed_error, errors, rtol=1e-8)
    np.testing.assert_allclose([own.strong_error, own.median_error], [errors / 2**0.5] * 2, rtol=1e-8)
    exact = cells.sel(scheme="exponential_euler")
    assert (abs(exact.strong_order_dx - 2) < 0.03).all() and (abs(exact.observed_order_dx - 2) < 0.03).all()
    assert not cells.recommended.any() and "Crank–Nicolson with Δt = 10⁻³ and 96 intervals" in said_of(
        heat[0]
    )


def test_steps_of_any_ratio_share_a_brownian_path(tmp_path):
    """A walk is exact at every step, and an Ornstein–Uhlenbeck process has its error in closed form."""
    keys = {
        "noise": scalar(1),
        "dx": 1,
        "dt": [1 / 3, 1 / 7],
        "t_end": 1,
        "paths": 2000,
        "contractivity": False,
    }
    keys |= {"scheme": "euler_maruyama", "reference": {"dt": 1 / 10}}
    assert (computed(keys | {"model": fields(u=("0", 0))}, tmp_path).strong_error < 1e-12).all()
    cells = computed(keys | {"model": fields(u=("-2*u", 0))}, tmp_path).squeeze()

    def weights(steps):
        return np.repeat((1 - 2 / steps) ** np.arange(steps)[::-1], 210 // steps)

    expected = [np.sqrt(np.mean((weights(steps) - weights(10)) ** 2)) for steps in (7, 3)]
    assert (abs(cells.strong_error - expected) < 3.5 * cells.strong_error_se).all()
    assert (cells.strong_error_se < 0.03 * cells.strong_error).all()


def test_heavy_tails_are_foreseen_and_leave_the_median_and_the_stated_errors(tmp_path):
    keys = {"model": fields(u=("-u^3/100", 1)), "noise": scalar("u"), "sigma": 3, "dx": 1, "t_end": 1}
    keys |= {"dt": [1 / 64, 1 / 256], "accuracy": 0.05, "contractivity": False, "max_paths": 128}
    assert "median_error" in warnings_of(load_sweep(keys))[0]
    free = computed(keys, tmp_path)
    assert free.strong_error.isnull().all() and free.median_order.notnull().all()
    stated = keys | {"reference": {"dt": 2**-12}}
    assert not warnings_of(load_sweep(stated))
    cells = computed(stated, tmp_path)
    assert cells.strong_error.notnull().all() and cells.strong_error_se.isnull().any()


def test_the_medians_intervals_hold_the_truth():
    table = calibrate(4)
    assert (abs(table.off_by) < 3).all() and (table.share < 0.6).all()


def test_a_table_lists_what_was_asked_for(heat):
    table = convergence_table(heat[0].sel(scheme="exponential_euler", dt=0.01), along="dx", y="mid_point")
    names = [f"observed_{own}[mid_point]" for own in ("error", "error_se", "order", "order_se")]
    assert table.columns.tolist() == ["dx", *names]
    assert table[names[2]].tolist() == pytest.approx([np.nan, 2, 2], abs=0.03, nan_ok=True)
    with pytest.raises(SweepError, match="mid_point"):
        convergence_table(heat[0], y="mass")
    assert len(pd.read_csv(heat[1] / "convergence_dt.csv")) == 18


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_tables_compile_alone_and_inside_a_paper(heat, tmp_path):
    paper = tmp_path / "paper.tex"
    paper.write_text(
        rf"\documentclass{{article}}\begin{{document}}\input{{{heat[1]}/convergence_dx}}End.\end{{document}}"
    )
    for source in (heat[1] / "convergence_dt.tex", paper):
        subprocess.run(["pdflatex", "-halt-on-error", source], cwd=tmp_path, check=True, capture_output=True)
        assert "Overfull" not in (tmp_path / f"{source.stem}.log").read_text()


def test_a_figure_shows_the_variable_its_slopes_and_each_panels_orders(heat):
    cells = heat[0].sel(scheme=["backward_euler"])
    figure = plot.errors(cells, y="strong_error", slopes=[0.7], title="")
    for axes, dx in zip(figure.axes, cells.dx.values, strict=True):
        own = cells.sel(dx=dx).squeeze()
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), own.strong_error)
        assert axes.artists[0].get_texts()[0].get_text() == f"{float(own.strong_order):.2f}"
    assert (
        "slope 0.7" in [text.get_text() for text in figure.legends[0].get_texts()]
        and not figure.get_suptitle()
    )
    timed = plot.errors(cells.isel(dx=0), x="cpu_seconds", y="mid_point", title="Mine")
    np.testing.assert_array_equal(timed.axes[0].lines[0].get_xdata(), cells.cpu_seconds.isel(dx=0).squeeze())
    assert timed.get_suptitle() == "Mine"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"reference": {"intervals": 96}}, '"dt" is missing'),
        ({"reference": {"dt": 0.003}}, "does not meet t = 0.1"),
        ({"reference": {"dt": 0.001234567}}, "too few times in common"),
        ({"reference": {"dt": 0.001, "intervals": 16}}, "does not divide"),
        ({"reference": {"dt": 0.001, "scheme": "krank"}}, "scheme"),
        ({"noise": "additive", "sigma": 1}, "nodal noise"),
        ({"dt": "auto", "accuracy": 0.1}, "nothing is refined"),
    ],
)
def test_a_reference_that_cannot_share_the_paths_is_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        load_sweep(HEAT | keys)
