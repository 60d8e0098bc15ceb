"""What the report says of failed and open cells, what it saves and holds, and how it reads on a phone."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import spdesweep
from harness.cells import one_field
from harness.sweeps import SMALL, computed
from spdesweep.report.text.answer import Answer
from spdesweep.report.wording import PROVEN, RARE_BLOW_UP
from tests.report.browsing import assert_drawn, downloaded, rows_of

ONE_NODE = {"noise": "additive", "sigma": 0, "dx": 0.5, "paths": 1}


def test_a_diverged_cell_gives_its_step_and_the_curve_up_to_it(report, tmp_path):
    """Explicit Euler on u′ = u³, by hand. The window's samples lie 100 steps apart."""
    keys = {"model": one_field("u^3", [1, 0.5], 0), "scheme": "euler_maruyama", "dt": 0.1, "steps": 10_000}
    found = computed(ONE_NODE | keys, tmp_path / "sweep")
    cell = found.squeeze()
    step = int(cell.steps_used)
    states = [np.array([1, 0.5])]
    for _ in range(step - 1):
        states.append(states[-1] + 0.1 * states[-1] ** 3)
    assert 8 < step < 16 and states[-1][0] > 1e3 and cell.failure_time == pytest.approx(0.1 * step)
    np.testing.assert_allclose(cell.before_failure_gap[:step], np.log(0.5 * np.diff(states)[:, 0] ** 2))
    page = report(found)
    expect(page.locator("#advice")).to_contain_text(f"It failed in step {step} of its window")
    assert_drawn(page.locator("#curve polyline"), cell.before_failure_time, cell.before_failure_gap)
    expect(page.locator("#curve .failure")).to_have_count(1)


def test_under_noise_the_curve_before_a_failure_is_the_windows(dataset):
    cells = dataset.squeeze().stack(cell=dataset.squeeze().verdict.dims)
    failed = cells.isel(cell=cells.failure_time.notnull().values)
    assert failed.cell.size >= 3 and (failed.before_failure_time.count("sample") == failed.steps_used).all()
    np.testing.assert_allclose(failed.before_failure_gap[:3], failed.log_ms_gap[:3], rtol=1e-9)
    assert cells.before_failure_gap.where(cells.failure_time.isnull()).isnull().all()


def test_a_failed_solve_in_the_first_step_or_after_the_window_is_explained(report, tmp_path):
    keys = {"model": one_field("u^2", [1, 0.5], 0), "dt": [1e-3, 0.1, 10], "steps": 100, "samples": 3}
    found = computed(ONE_NODE | keys, tmp_path / "sweep")
    assert found.verdict.values.ravel().tolist()[1:] == ["solver_failed"] * 2
    page = report(found, dt="10")
    expect(page.locator("#advice")).to_contain_text("Newton found no root")
    expect(page.locator("#advice")).to_contain_text("It failed in step 1 of its window")
    expect(page.locator("#curve circle")).to_be_visible()
    expect(page.locator("#legend")).to_contain_text("solver failed: an implicit step found no root")
    page.select_option("#selectors [name=dt]", index=0)
    expect(page.locator("#advice")).to_contain_text(re.compile(r"It failed in step 9\d\d of a follow-up"))
    expect(page.locator("#follow-up .failure")).to_have_count(1)


@pytest.mark.parametrize(
    ("reaction", "start", "code", "words"),
    [
        ("-u", [1, "0.5 + 0.1*randn"], "above_perturbation", r"single unknown.*has [\d.]+ to go"),
        ("-u - u^3", [0.1, 0.05], "fall_too_small", r"lost 0\.0\d+, and the test asks for 0\.5\."),
        ("u - u^3", [0.1, 0.05], "not_level", r"moved by 0\.0\d+"),
    ],
)
def test_an_inconclusive_cell_names_the_test_that_it_missed_and_by_how_much(
    reaction, start, code, words, report, tmp_path
):
    keys = {"model": one_field(reaction, start, 0), "dx": 1 / 32, "dt": 1e-5, "steps": 100, "max_steps": 2048}
    found = computed(ONE_NODE | keys | {"paths": 8, "max_paths": 8}, tmp_path / "sweep")
    assert found.verdict.item() == "inconclusive" and code in found.advice_reason.item().split()
    expect(report(found).locator("#advice")).to_contain_text(re.compile(words))


def test_the_safe_steps_follow_the_mesh(report, dataset):
    page = report(dataset)
    tables = []
    for label, dx in (("1/8", 1 / 8), ("1/16", 1 / 16)):
        page.select_option("#selectors [name=dx]", label=label)
        expect(page.locator("#steps .caption")).to_contain_text(f"Δx = {label}")
        tables.append(rows_of(page, "steps"))
        assert tables[-1] == Answer.of(dataset.isel(model=[0]).sel(dx=[dx])).table.rows[1:]
    coarse = dataset.copy(deep=True)
    coarse.dt_safe.loc[{"dx": 1 / 8}] = 1e-4
    assert rows_of(report(coarse, dx="1/8"), "steps") != tables[0]


def test_with_tied_steps_the_saved_numbers_are_those_of_regions_csv(report, tmp_path):
    keys = {"dt": ["dx^2/4", "dx^2"], "dx": [1 / 4, 1 / 8], "t_end": 0.25, "steps": None, "theta": [0, 1]}
    keys |= {"accuracy": 0.2, "observables": {"mass": "integral(u)"}}
    page = report(computed(SMALL | keys, tmp_path / "sweep"))
    expect(page.locator("#cell-title")).to_contain_text(re.compile(r"Δt/Δx² = .*\(Δt = "))
    saved = pd.read_csv(io.BytesIO(downloaded(page, "#save-csv")))
    written = pd.read_csv(tmp_path / "sweep/small/regions.csv")
    assert {"dt_safe", "weak_order", "observed_error[mass]"} <= set(written) and list(saved) == list(written)
    for name, values in written.items():
        if values.dtype.kind != "f":
            assert saved[name].equals(values), name
            continue
        stem = re.sub(r"(\[|_low$|_high$|$)", lambda own: "_se" + own[0] * (own[0] == "["), name, count=1)
        slack = written[stem].fillna(0) / 10 if stem in written else 0
        is_near = abs(saved[name] - values) <= 0.05 * abs(values) + slack
        assert (is_near | (saved[name] == values) | (saved[name].isna() & values.isna())).all(), name


def test_the_page_shows_what_it_points_to_and_defines_its_words(report, dataset):
    page = report(dataset)
    cell = dataset.isel(model=0, theta=2, dt=1, dx=0).squeeze()
    assert cell.moments == "bounded"
    expect(page.locator("#advice")).to_contain_text("mean square stays bounded under this scheme.")
    assert_drawn(page.locator("#state polyline"), cell.time, np.log(cell.ms_state))
    assert {"Window", "Follow-up", "Spread", "Cost"} <= set(page.locator("#words dt").all_inner_texts())
    assert not re.search(r"`|ms_state|study_note|rare_blow_up", page.locator("main").inner_text())


def test_a_link_with_a_value_that_the_sweep_lacks_says_so(report, dataset):
    page = report(dataset)
    address = page.url.split("#")[0]
    page.goto(f"{address}#dt=7&theta=0.50&rho=1")
    expect(page.locator("#unknown")).to_contain_text(
        "Δt = 7, which this page does not hold. It shows Δt = 10⁻³"
    )
    expect(page.locator("#unknown")).to_contain_text("rho, which is no axis")
    expect(page.locator("#cell-title")).to_contain_text("θ = 0.5")
    page.goto(f"{address}#dt=1e-2")
    expect(page.locator("#unknown")).to_be_empty()


def test_on_a_phone_rows_keep_their_labels_and_a_tapped_cell_is_explained_in_sight(report, studied):
    page = report(studied)
    page.set_viewport_size({"width": 360, "height": 640})
    page.evaluate("document.querySelector('#map').scrollIntoView({block: 'end'})")
    expect(page.locator("#advice")).not_to_be_in_viewport()
    page.locator("#map .cell").first.click()
    expect(page.locator("#cell-title")).to_be_in_viewport(ratio=0.9)
    expect(page.locator("#advice")).to_be_in_viewport(ratio=0.9)
    page.evaluate("document.querySelectorAll('details').forEach((own) => (own.open = true))")
    shifts = """boxes => boxes.filter((box) => box.scrollWidth > box.clientWidth + 9).map((box) => {
        box.scrollLeft = 999;
        return box.querySelector("td").getBoundingClientRect().left - box.getBoundingClientRect().left;
    })"""
    assert 0 <= min(shifted := page.eval_on_selector_all(".scroll", shifts)) <= max(shifted) < 3
    broken = """cells => cells.flatMap((cell) => [...cell.childNodes]).flatMap((node) =>
        [...(node.data ?? "").matchAll(/\\w+/g)].filter((word) => {
            const range = new Range();
            range.setStart(node, word.index);
            range.setEnd(node, word.index + word[0].length);
            return range.getClientRects().length > 1;
        }).map(String))"""
    assert page.eval_on_selector_all("td, th, p, dd", broken) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_problem_without_a_recommended_cell_says_what_to_change(report, tmp_path):
    keys = {
        "sigma": [0, 1],
        "dt": [1 / 64, 1 / 16],
        "steps": None,
        "t_end": 0.25,
        "theta": 0.5,
        "accuracy": 0.01,
    }
    found = computed(SMALL | keys | {"model": one_field("u", ["sin(pi*x)", 0])}, tmp_path / "sweep")
    assert found.recommended.any(["theta", "dt"]).values.ravel().tolist() == [True, False]
    page = report(found, sigma="1")
    assert [row[2] for row in rows_of(page, "answer")] == ["θ-Maruyama", "none"]
    expect(page.locator("#answer")).to_contain_text(re.compile("σ = 1.*No cell is within 1%.*Extend dt down"))
    assert rows_of(page, "choices")[0][-1] == "not within 1%"
    expect(page.locator("#choices .best")).to_have_count(0)


def test_maps_mark_rare_blow_ups_and_proofs(report, dataset):
    cells = dataset.isel(model=0, dx=0).squeeze().transpose("theta", "dt", ...)
    masks = {RARE_BLOW_UP: cells.rare_blow_up, PROVEN: cells.sharp_global & (cells.sharp_factor < 1)}
    page = report(dataset)
    figure = spdesweep.plot.region_map(cells)
    drawn = {own.get_gid(): own.get_path() for own in figure.axes[0].patches}
    for (label, mask), name in zip(masks.items(), ("rare", "proven"), strict=True):
        assert 0 < mask.sum() < mask.size
        expect(page.locator(f"#map .{name}")).to_have_count(int(mask.sum()))
        expect(page.locator("#legend")).to_contain_text(label)
        assert (
            drawn[label].contains_points(list(np.ndindex(mask.shape))).tolist()
            == mask.values.ravel().tolist()
        )
        assert label in [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.slow
@pytest.mark.parametrize("has_pairs", [True, False])
def test_the_page_holds_means_scans_distributions_and_fields(has_pairs, report, tmp_path):
    keys = {"sigma": [0.5, 1], "theta": 0.5, "dt": 1 / 32, "dx": 1 / 4, "steps": None, "t_end": 0.125}
    keys |= {"observables": {"mass": "integral(u)"}, "accuracy": {"mass": "10%"}, "save_paths": 1}
    found = spdesweep.run(SMALL | keys | {"contractivity": has_pairs}, tmp_path / "sweep", cores=1)
    page = report(found, tmp_path / "sweep/small/figures")
    means = [float(row[2].split(" ± ")[0]) for row in rows_of(page, "answer")]
    np.testing.assert_allclose(means, found._mean.values.ravel(), rtol=0.01)
    shown = page.eval_on_selector_all(
        "#pictures img",
        "all => all.filter((own) => own.naturalWidth).map((own) => own.previousSibling.textContent)",
    )
    names = {re.search(r"figures/(\w+)", caption)[1] for caption in shown}
    assert {"levels", "observables_sigma", "distribution_mass", "paths"} <= names
    assert (tmp_path / "sweep/small/report.html").read_text().count("data:image/png") >= len(shown)
