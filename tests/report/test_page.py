import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from spdesweep.analysis.summary import answer, explanations
from spdesweep.report import page as page_module

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def rendered(dataset):
    return page_module.render_page(dataset, answer(dataset), explanations(dataset))


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="no chromium on PATH")
def test_in_a_browser(dataset, tmp_path):
    # A config would refuse this name, but a Dataset can be relabelled.
    markup = "</script><img src=x onerror=console.error(1)>"
    path = tmp_path / "report.html"
    path.write_text(rendered(dataset.assign_coords(model=["ginzburg_landau", markup])), encoding="utf-8")
    cell, problems = dataset.sel(model="dib", dx=1 / 8, theta=0.5, dt=1e-2).squeeze(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(offline=True)
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        page.select_option("#selectors [name=model]", label=markup)
        page.select_option("#selectors [name=dx]", label="1/8")
        area = page.locator("#map .nsewdrag")
        box = area.bounding_box()
        area.click(position={"x": box["width"] / 2, "y": box["height"] / 6}, force=True)
        expect(page.locator("#cell-title")).to_have_text(f"θ = 0.5, Δt = 0.01: {cell.verdict.item()}")
        shown = dict(row.split("\t")[:2] for row in page.locator("#cell tbody tr").all_inner_texts())
        for name in ("rate", "rate_low", "rate_high", "alpha", "gamma", "sharp_factor", "m1", "linear_rate"):
            assert float(shown[name]) == pytest.approx(cell[name].item(), rel=1e-5)
        curve = page.evaluate("document.getElementById('curve').data[2].y")
        assert curve == pytest.approx(cell.log_ms_gap.values / 2.302585093, rel=1e-5)
        assert page.locator("img").count() == 0
        browser.close()
    assert problems == []


def test_a_thinned_page_says_so(dataset, monkeypatch):
    assert "Thinned to stay quick" not in rendered(dataset)
    monkeypatch.setattr(page_module, "_MOST_CELLS", 24)
    assert "this page shows 2 of 3 values of θ" in rendered(dataset)
