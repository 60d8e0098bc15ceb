"""The report, in a real browser that is offline."""

import csv
import io
import re
from decimal import Decimal

import matplotlib.image
import numpy as np
import pytest
from playwright.sync_api import expect

from spdesweep.analysis.errors import upper_errors
from spdesweep.report.html import payload
from spdesweep.report.outlines import outlines
from spdesweep.report.text.answer import Answer
from spdesweep.report.wording import THEORIES
from tests.report.browsing import assert_drawn, downloaded, points_of, rows_of


def test_the_first_screen_and_a_cell(report, dataset):
    # A config would refuse this name, but a Dataset can be relabelled.
    markup = "</script><img src=x onerror=console.error(1)>"
    page = report(dataset.assign_coords(model=["ginzburg_landau", markup]), model=markup, dx="1/8")
    cell = dataset.sel(model="dib", dx=1 / 8, theta=0.5, dt=1e-2).squeeze()
    for part in ("equation", "answer", "steps", "map"):
        expect(page.locator(f"#{part}")).to_be_in_viewport(ratio=1)
    expect(page.locator("#equation")).to_contain_text("dv = [d2*v_xx + rho*")
    title = f"θ = 0.5, Δt = 0.01: {cell.verdict.item()}"
    page.locator("#map .cell", has_text=title).click()
    expect(page.locator("#cell-title")).to_have_text(f"{markup}, θ-Maruyama, Δx = 1/8, {title}")
    expect(page.locator("#advice")).to_contain_text(cell.advice.item())
    of_equation = f"The equation itself, on this mesh, is {cell.equation_verdict.item()}."
    expect(page.locator("#advice")).to_contain_text(of_equation)
    expect(page.locator("#cell")).to_be_hidden()
    assert_drawn(page.locator("#curve polyline"), cell.time, cell.log_ms_gap)
    seed = cell.sel(leg="seed")
    assert_drawn(page.locator("#follow-up polyline").last, seed.follow_up_time, seed.follow_up_gap)
    assert page.locator("img").count() == 0


def test_no_digit_is_wrong_and_a_value_is_rounded_to_its_error(report, dataset):
    page, checked = report(dataset, model="dib", dx="1/8"), 0
    for theta, dt in np.ndindex(3, 3):
        page.select_option("#selectors [name=theta]", index=theta)
        page.select_option("#selectors [name=dt]", index=dt)
        cell = dataset.sel(model="dib", dx=1 / 8).isel(theta=theta, dt=dt).squeeze()
        for name, text, _ in rows_of(page, "cell"):
            value, _, error = text.partition(" ± ")
            if np.isfinite(cell[name]):
                last = Decimal(value).as_tuple().exponent + (len(value) - len(value.rstrip("0"))) * (
                    "." not in value
                )
                assert abs(Decimal(value) - Decimal(cell[name].item())) <= Decimal("0.5001").scaleb(last), (
                    name
                )
                checked += 1
            if error:
                assert float(error) == pytest.approx(cell[f"{name}_se"].item(), rel=0.05)
                assert Decimal(value).as_tuple().exponent == Decimal(error).as_tuple().exponent
    assert checked > 150


def test_the_answer_under_an_equation_is_that_models(report, dataset):
    page = report(dataset)
    for index, model in enumerate(dataset.model.values):
        page.select_option("#selectors [name=model]", label=model)
        own = Answer.of(dataset.isel(model=[index]))
        assert page.locator("#findings p").all_inner_texts() == own.findings
        assert "Of 18 cells" in own.findings[0]
        assert rows_of(page, "steps") == own.table.rows[1:]
    assert "Of 36 cells" in page.locator("#whole").text_content()


@pytest.mark.parametrize(("across", "others"), [("theta", {"dx": 0}), ("dx", {"theta": 0})])
def test_the_page_draws_the_edges_of_the_figures(across, others, report, dataset):
    page = report(dataset, theta="0", across={"theta": "θ and Δt", "dx": "Δx and Δt"}[across])
    cells = dataset.isel(model=0, **others).squeeze().transpose(across, "dt", ...)
    box, count = (
        page.locator("#map > rect").first.evaluate(
            "r => ['x', 'y', 'width', 'height'].map(k => +r.getAttribute(k))"
        ),
        0,
    )
    for name in THEORIES:
        shares = [(points_of(line) - box[:2]) / box[2:] for line in page.locator(f"#map .edge.{name}").all()]
        for drawn, expected in zip(shares, outlines(cells, name), strict=True):
            np.testing.assert_allclose(abs(drawn - [0, 1]) * cells.verdict.shape - 0.5, expected, atol=1e-3)
            count += 1
    assert count >= 2


def test_the_legend_defines_its_terms_and_says_why_a_theory_is_absent(report, studied):
    legend = report(studied, scheme="Exponential Euler").locator("#legend")
    expect(legend).to_contain_text("contractive: E‖U−Y‖² falls to zero")
    expect(legend.locator("li", has_text="paper's γ <")).to_contain_text(
        "Not defined here. There is no α or γ: the theorems do not cover this scheme"
    )
    expect(legend.locator("li", has_text="linear rate")).to_contain_text("It passes every cell.")


def test_schemes_are_compared_and_the_page_opens_on_the_recommended_cell(report, studied):
    page, problem = report(studied), studied.isel(sigma=0).squeeze()
    best = problem.isel(problem.recommended.argmax(...))
    expect(page.locator("#map .chosen")).to_have_count(1)
    assert f"Δt = 1/{1 / float(best['dt']):.0f}" in page.locator("#cell-title").inner_text()
    rows = rows_of(page, "choices")
    assert [row[0] for row in rows] == ["θ-IMEX", "Exponential Euler"]
    assert sorted(row[4] for row in rows) == ["qualifies", "★ recommended"]
    for scheme, (title, _, error, cost, _) in zip(problem.scheme.values, rows, strict=True):
        own = problem.sel(scheme=scheme)
        cheapest = own.isel(own.path_cost.where(upper_errors(own) <= 0.1).argmin(...))
        assert float(cost.removesuffix("×")) == pytest.approx(
            float(cheapest.path_cost / best.path_cost), abs=0.006
        )
        assert float(re.match(r"[\d.]+", error)[0]) == pytest.approx(
            100 * float(cheapest._worst_error), rel=0.02
        )
        page.get_by_role("button", name=title).click()
        shown = {name: text.split(" ± ")[0] for name, text, _ in rows_of(page, "cell")}
        assert float(shown["path_cost"]) == pytest.approx(float(cheapest.path_cost), rel=1e-4)


def test_observables_errors_in_space_and_a_swept_sigma_are_shown(report, studied):
    page = report(studied, sigma="0.2", scheme="θ-IMEX", theta="1", dt="1/64", dx="1/8")
    cell = studied.sel(sigma=0.2, scheme="theta_imex", theta=1, dt=1 / 64, dx=1 / 8).squeeze()
    expect(page.locator("#equation")).to_contain_text("σ = 0.2")
    expect(page.locator("#compared .caption")).to_contain_text("σ = 0.2")
    assert_drawn(page.locator("#observables polyline"), cell.time, cell.observed)
    mean, error = map(
        float, re.findall(r"(-?[\d.]+) ±", page.locator("#observables figcaption").inner_text())
    )
    assert mean == pytest.approx(
        float(cell.observed.dropna("sample")[-1]), abs=float(cell.observed_se.max()) / 10
    )
    assert error == pytest.approx(float(cell.observed_error), abs=float(cell.observed_error_se) / 10)
    said = re.search(r"The mesh alone .*? of ([\d.]+)", page.locator("#advice").inner_text())
    assert float(said[1]) == pytest.approx(float(cell.space_error), rel=0.01)


def test_a_scheme_without_theta_counts_once_and_a_step_has_one_spelling(report, studied):
    text = report(studied).locator("main, #safe, #reasons").all_text_contents()
    assert "Of 36 cells" in text[0] and studied.verdict.size == 48
    assert all("1/16" in part for part in text[:2]) and not any("0.0625" in part for part in text)


def view_of(page):
    chosen = page.eval_on_selector_all("select", "all => all.map(own => own.value)")
    return chosen, page.locator("#cell-title").inner_text(), page.locator("#cell").is_visible()


def test_the_address_keeps_the_view(report, dataset):
    page = report(dataset)
    first = view_of(page)
    page.select_option("#selectors [name=model]", label="dib")
    page.select_option("#selectors [name=across]", label="Δx and Δt")
    page.locator("#map .cell", has_text="Δx = 1/8, Δt = 10⁻⁴").click()
    page.get_by_text("This cell's numbers").click()
    expect(page).to_have_url(re.compile("open=numbers"))
    view, address = view_of(page), page.url
    for target, expected in ((address, view), (address.split("#")[0] + "#model=%3Cb%3E&dt=7&map=no", first)):
        page.goto("about:blank")
        page.goto(target)
        page.wait_for_selector("body[data-ready]")
        assert view_of(page) == expected and view != first


def test_the_map_and_the_numbers_can_be_saved(report, dataset):
    page = report(dataset.assign_coords(model=["ginzburg_landau", '=SUM(1,"2")']))
    picture = downloaded(page, "#save-svg").decode()
    assert picture.count('class="cell"') == 9 and "ginzburg_landau" in picture and "sharp bound" in picture
    pixels = matplotlib.image.imread(io.BytesIO(downloaded(page, "#save-png")))
    assert (
        pixels.shape[1] > 1500
        and np.mean((np.rint(255 * pixels[..., :3]) == [0xD9, 0x73, 0x2E]).all(-1)) > 0.02
    )
    rows = list(csv.DictReader(io.StringIO(downloaded(page, "#save-csv").decode("utf-8-sig"))))
    assert [row["verdict"] for row in rows] == dataset.verdict.values.ravel().tolist()
    assert rows[-1]["model"] == '\'=SUM(1,"2")' and float(rows[-1]["dx"]) == 1 / 8
    np.testing.assert_allclose(
        [float(row["norm_a"]) for row in rows], dataset.norm_a.values.ravel(), rtol=1e-4
    )


CUT = """selector => [...document.querySelectorAll(selector)]
    .filter((box) => box.scrollWidth > box.clientWidth + 1 || box.scrollHeight > box.clientHeight + 1)
    .map((box) => box.firstElementChild?.id || box.id || box.tagName)"""


def test_printing_cuts_no_table(report, dataset):
    page = report(dataset)
    page.set_viewport_size({"width": 700, "height": 900})
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.locator("#comparison").is_visible() and page.evaluate(CUT, ".scroll")
    page.emulate_media(media="print")
    assert (
        page.evaluate(CUT, ".scroll, pre") == []
        and page.evaluate("document.documentElement.scrollWidth") <= 700
    )


@pytest.mark.parametrize("name", ["dataset", "studied", "square"])
def test_nothing_is_cut_on_a_phone(name, report, request):
    page = report(request.getfixturevalue(name))
    page.set_viewport_size({"width": 360, "height": 700})
    page.get_by_text("This cell's numbers").click()
    expect(page.locator("#map")).to_have_attribute("viewBox", re.compile("^0 0 3[0-5]"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate(CUT, "main .scroll, #numbers .scroll, #equation") == []
    outside = """labels => labels.filter((label) => {
        const [own, picture] = [label, label.ownerSVGElement].map((part) => part.getBoundingClientRect());
        return own.left < picture.left - 1 || own.right > picture.right + 1
            || own.bottom > picture.bottom + 1;
    }).map((label) => label.textContent)"""
    assert page.eval_on_selector_all("#map text, figure text", outside) == []


def test_the_map_works_by_keyboard(report, dataset):
    page = report(dataset)
    page.locator("#selectors select").last.focus()
    page.keyboard.press("Tab")
    expect(page.locator("#map")).to_be_focused()
    for key, title in (
        ("ArrowLeft", "θ = 0.5, Δt = 10⁻³"),
        ("ArrowUp", "θ = 0.5, Δt = 0.01"),
        ("ArrowUp", "θ = 0.5, Δt = 0.01"),
        ("Home", "θ = 0, Δt = 0.01"),
    ):
        page.keyboard.press(key)
        expect(page.locator("#cell-title")).to_contain_text(title)


def test_cells_in_error_pending_or_inconclusive_are_named_and_found(report, dataset):
    changed = dataset.copy(deep=True)
    for verdict, place in {"error": (0, 0), "pending": (1, 0), "inconclusive": (1, 2)}.items():
        own = {"model": int(verdict == "inconclusive"), "theta": place[0], "dt": place[1], "dx": 0}
        changed.verdict[own], changed.error[own] = verdict, "ZeroDivisionError: <b>" * (verdict == "error")
        for name in ("log_ms_gap", "follow_up_gap", "long_rate", "alpha", "gamma"):
            changed[name][own] = np.nan
    page = report(changed, theta="0", dt="10⁻⁴")
    expect(page.locator("#advice")).to_contain_text("ZeroDivisionError: <b>")
    expect(page.locator("#curve")).to_be_hidden()
    expect(page.locator("#legend")).to_contain_text("pending: not computed yet")
    expect(page.locator("#legend li", has_text="α")).to_contain_text("It is not defined in 2 of these cells.")
    page.get_by_role("button", name="Next inconclusive cell (1)").click()
    expect(page.locator("#cell-title")).to_have_text(
        "dib, θ-Maruyama, Δx = 1/16, θ = 0.5, Δt = 0.01: inconclusive"
    )
    expect(page.locator("#equation")).to_contain_text("model dib")


def test_a_thinned_page_says_so_and_keeps_the_recommended_cell(report, studied, monkeypatch):
    page = report(studied)
    whole, title = rows_of(page, "choices"), page.locator("#cell-title").inner_text().split(", ")[-1]
    expect(page.locator("#thinning")).to_be_empty()
    monkeypatch.setattr(payload, "MOST_CELLS", 16)
    page = report(studied)
    expect(page.locator("#thinning")).to_contain_text("this page shows 1 of 2 values of σ")
    expect(page.locator("#map")).to_contain_text("★")
    assert rows_of(page, "choices") == whole and title in page.locator("#cell-title").inner_text()


def test_a_rectangle_with_a_parameter_against_sigma(report, square):
    page = report(square)
    expect(page.locator("#equation")).to_contain_text("on [0, 1] × [0, 0.5]")
    page.locator("#map .cell", has_text="σ = 0.2, a = 60").click()
    expect(page.locator("#cell-title")).to_contain_text("σ = 0.2, a = 60: non contractive")
    expect(page.locator("#equation")).to_contain_text("a = 60, σ = 0.2")
    assert page.locator("#map .cell").count() == 6 and page.locator("#map .edge.linear_rate").count() == 1
