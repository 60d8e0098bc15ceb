import os
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from spdesweep.analysis.comparison import passes
from spdesweep.report.html import page as page_module
from spdesweep.report.text.answer import Answer
from spdesweep.report.wording import OUTLINES

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def rendered(dataset):
    return page_module.render_page(dataset, Answer.of(dataset))


def assert_drawn(line, time, gap):
    """Up to the scale of the axes."""
    points = np.array([point.split(",") for point in line.get_attribute("points").split()], float)
    time, gap = time.dropna("sample").values, gap.dropna("sample").values
    across, up = ((points - points[0]) / (points[-1] - points[0])).T
    expected = np.interp(time[0] + across * (time[-1] - time[0]), time, (gap - gap[0]) / (gap[-1] - gap[0]))
    assert len(points) > 10 and (points[-1, 1] > points[0, 1]) == (gap[-1] < gap[0])
    np.testing.assert_allclose(up, expected, atol=2e-3)


def assert_outlined(page, cells):
    """Each theory's curve holds the centres of just those cells that it passes."""
    enclosed = page.evaluate("""() => {
        const boxes = [...document.querySelectorAll("#map .cell")].map((cell) => cell.getBBox());
        boxes.sort((a, b) => a.x - b.x || b.y - a.y);
        const centres = boxes.map((box) => ({ x: box.x + box.width / 2, y: box.y + box.height / 2 }));
        const paths = [...document.querySelectorAll("#map .outline")];
        return paths.map((path) => centres.map((centre) => path.isPointInFill(centre)));
    }""")
    expected = [passes(cells, name).values.ravel().tolist() for name in OUTLINES]
    assert enclosed == expected and 0 < np.mean(expected) < 1


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="no chromium on PATH")
def test_in_a_browser(dataset, tmp_path):
    # A config would refuse this name, but a Dataset can be relabelled.
    markup = "</script><img src=x onerror=console.error(1)>"
    path = tmp_path / "report.html"
    path.write_text(rendered(dataset.assign_coords(model=["ginzburg_landau", markup])), encoding="utf-8")
    cell, problems = dataset.sel(model="dib", dx=1 / 8, theta=0.5, dt=1e-2).squeeze(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = browser.new_page(offline=True, viewport={"width": 1280, "height": 800})
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        page.select_option("#selectors [name=model]", label=markup)
        page.select_option("#selectors [name=dx]", label="1/8")
        for part in ("equation", "answer", "steps", "trust", "map"):
            expect(page.locator(f"#{part}")).to_be_in_viewport(ratio=1)
        expect(page.locator("#equation")).to_contain_text("dv = [d2*v_xx + rho*")
        assert_outlined(page, dataset.sel(model="dib", dx=1 / 8).squeeze())
        title = f"θ = 0.5, Δt = 0.01: {cell.verdict.item()}"
        page.locator("#map .cell", has_text=title).click()
        expect(page.locator("#cell-title")).to_have_text(title)
        expect(page.locator("#advice")).to_contain_text(cell.advice.item())
        expect(page.locator("#cell")).to_be_hidden()
        page.get_by_text("This cell's numbers").click()
        shown = dict(row.split("\t")[:2] for row in page.locator("#cell tbody tr").all_inner_texts())
        for name in ("rate", "rate_low", "rate_high", "alpha", "gamma", "sharp_factor", "m1", "linear_rate"):
            assert float(shown[name]) == pytest.approx(cell[name].item(), rel=1e-5)
        assert_drawn(page.locator("#curve polyline"), cell.time, cell.log_ms_gap)
        seed = cell.sel(leg="seed")
        assert_drawn(page.locator("#follow-up polyline").last, seed.follow_up_time, seed.follow_up_gap)
        assert page.locator("img").count() == 0
        page.set_viewport_size({"width": 360, "height": 700})
        expect(page.locator("#map .cell").first).to_have_attribute("width", re.compile(r"^\d\d(\.|$)"))
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        browser.close()
    assert problems == []


def test_a_thinned_page_says_so(dataset, monkeypatch):
    assert "Thinned to stay quick" not in rendered(dataset)
    monkeypatch.setattr(page_module, "_MOST_CELLS", 24)
    assert "this page shows 2 of 3 values of θ" in rendered(dataset)
