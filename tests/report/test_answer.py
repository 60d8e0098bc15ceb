"""The printed answer."""

import re

import numpy as np
import pytest

import spdesweep
from harness.sweeps import ROOT, SMALL, computed, from_file, said_of, write_config
from spdesweep.analysis.comparison import compare
from spdesweep.cli import main
from spdesweep.report.text.answer import Answer
from spdesweep.report.text.layout import as_lines
from spdesweep.report.wording import Table
from spdesweep.store.variables import REGIONS_VARIABLES, SWEEP_VARIABLES


@pytest.mark.slow
def test_the_starters_answer_fits_a_screen(tmp_path):
    found = from_file(ROOT / "spdesweep/starter.yaml", tmp_path)
    text = f"starter:\n{Answer.of(found).as_text()}\nThe report: results/starter/report.html"
    assert len(text.split()) <= 250 and max(map(len, text.splitlines())) <= 110
    head, *rows = Answer.of(found).lead[0].rows
    assert [row[0] for row in rows] == ["ginzburg_landau", "nagumo"]
    best = found.squeeze().sel(model="nagumo")
    best = best.isel(best.recommended.argmax(...))
    assert rows[1][head.index("Δt")] == f"1/{1 / float(best['dt']):.0f}"
    assert "`" not in text and not [n for n in REGIONS_VARIABLES | SWEEP_VARIABLES if "_" in n and n in text]
    assert not (found.alpha_valid & (found.alpha < 1)).any()
    assert re.search(r"α < 1 finds \d+ of \d+ contractive cells, none within its proof", text)


def test_it_leads_with_what_the_config_asked_for(studied):
    text = said_of(studied)
    starts = [
        "The cheapest choice",
        "The means at the last",
        "have an invariant",
        "Contractive up to",
        "Of 36",
    ]
    places = [text.index(own) for own in starts]
    assert places[0] == 0 and places == sorted(places)


def test_each_percentage_of_an_error_names_its_divisor(studied):
    for cells in (studied, studied.isel(sigma=[0])):
        errors = re.findall(r"(?<!within )(?<!mesh )\b(?<![.\d])\d[\d.]*%(?! to)(.{4})", said_of(cells))
        assert len(errors) >= 3 and set(errors) == {" of "}


def test_the_mean_of_one_cell_is_given_with_its_error(studied):
    cell = studied.isel(sigma=[0], scheme=[0], theta=[0], dt=[2], dx=[0]).drop_vars("recommended")
    mean, error = map(float, Answer.of(cell).lead[0].removesuffix(".").split("mass ")[1].split(" ± "))
    last = cell[["observed", "observed_se"]].squeeze().isel(sample=4)
    assert error == pytest.approx(float(last.observed_se), rel=0.05)
    assert abs(mean - last.observed) < error / 10


def test_a_test_is_named_only_where_it_has_cells_to_be_judged_on(studied, dataset):
    assert " ".join(Answer.of(studied).trust).count("finds") == 3
    text = said_of(studied.isel(scheme=[1]).drop_vars("recommended"))
    assert "α" not in text and "γ" not in text and "linearised scheme finds 12 of 12" in text
    diverged = said_of(dataset.sel(theta=[0], dt=[1e-2], dx=[1 / 16]))
    assert "Of 2 cells: 2 diverged." in diverged and "0 of 0" not in diverged


def test_a_scheme_without_theta_counts_once(studied, tmp_path, capsys):
    assert compare(studied).cells.xs("linear_rate", level="predictor").tolist() == [24, 12]
    sweep = SMALL | {"scheme": ["theta_imex", "heun"]}
    assert main(["check", str(write_config(tmp_path, sweep))]) == 0
    assert "small: 8 cells" in capsys.readouterr().out


def test_no_swept_value_is_dropped_in_silence(tmp_path):
    keys = {"theta": [0, 0.6, 0.7, 0.8, 1], "sigma": list(np.arange(1, 8) / 10), "dx": [1 / 4, 1 / 16]}
    found = computed(SMALL | keys | {"paths": 4, "steps": 50, "max_steps": 2000}, tmp_path)
    table = Answer.of(found).table
    assert [row[0] for row in table.rows[1:]] == ["θ-Maruyama, θ = 0", "θ-Maruyama, θ = 0.6 to 1"]
    assert "finest of 2 meshes" in table.caption and "Some values of σ are left out" in table.caption
    assert "left out" not in spdesweep.answer(found.isel(sigma=slice(5)))


def test_a_wide_table_is_continued_below_with_its_labels():
    rows = [["σ", *(letter * 40 for letter in "abc")], ["1", "2", "3", "4"]]
    lines = [line.split() for line in as_lines([Table("Means", rows)])]
    assert lines[1:] == [rows[0][:3], ["1", "2", "3"], ["σ", "c" * 40], ["1", "4"]]
