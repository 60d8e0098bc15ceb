"""The printed answer."""

import numpy as np
import pytest

from harness.sweeps import SMALL, write_config
from spdesweep.analysis.comparison import compare
from spdesweep.cli import main
from spdesweep.report.text.answer import Answer


def test_it_leads_with_what_the_config_asked_for(studied):
    sentences = Answer.of(studied).sentences
    starts = ["At σ = 0.1: use", "The means at the window's end", "36 cells have an invariant", "Of 36 cells"]
    places = [next(k for k, sentence in enumerate(sentences) if sentence.startswith(own)) for own in starts]
    assert places[0] == 0 and places == sorted(places)


def test_the_mean_of_one_cell_is_given_with_its_error(studied):
    cell = studied.isel(sigma=[0], scheme=[0], theta=[0], dt=[2], dx=[0]).drop_vars("recommended")
    mean, error = map(float, Answer.of(cell).sentences[0].removesuffix(".").split("mass ")[1].split(" ± "))
    last = cell[["observed", "observed_se"]].squeeze().isel(sample=4)
    assert (
        error == pytest.approx(float(last.observed_se), rel=0.05) and abs(mean - last.observed) < error / 10
    )


def test_a_test_is_named_only_where_it_has_cells_to_be_judged_on(studied, dataset):
    assert " ".join(Answer.of(studied).trust).count("The test") == 3
    text = Answer.of(studied.isel(scheme=[1]).drop_vars("recommended")).as_text()
    assert "α" not in text and "γ" not in text and "The test linear rate < 0 finds 12 of 12" in text
    diverged = Answer.of(dataset.sel(theta=[0], dt=[1e-2], dx=[1 / 16]))
    assert "Of 2 cells: 2 diverged." in diverged.sentences and "0 of 0" not in diverged.as_text()


def test_a_scheme_without_theta_counts_once(studied, tmp_path, capsys):
    assert compare(studied).cells.xs("linear_rate", level="predictor").tolist() == [24, 12]
    sweep = SMALL | {"scheme": ["theta_imex", "heun"]}
    assert main(["check", str(write_config(tmp_path, sweep))]) == 0
    assert "small: 8 cells" in capsys.readouterr().out


def test_no_theta_is_best_among_equals_and_an_open_cell_is_not_said_to_fail(dataset):
    cells = dataset.isel(model=[0], dx=[0], dt=[0, 1])
    for verdicts, said in (
        (["contractive", "diverged"], "θ-Maruyama contracts in 50.0% of its cells."),
        (["inconclusive", "diverged"], "θ-Maruyama is seen to contract in no cell."),
    ):
        given = cells.verdict.copy(data=np.resize(verdicts, cells.verdict.shape))
        assert said in Answer.of(cells.assign(verdict=given)).as_text()
