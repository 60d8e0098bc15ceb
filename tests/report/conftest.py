import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from harness.cells import one_field
from harness.sweeps import SMALL, computed
from spdesweep.report.html.page import render_page
from spdesweep.report.text.answer import Answer

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM and not os.environ.get("CI"):
        pytest.skip("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def report(browser, tmp_path):
    """Open a Dataset's report. No test may meet an error in the page, or a request."""
    page, problems = browser.new_page(offline=True, viewport={"width": 1280, "height": 800}), []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("request", lambda request: request.url.startswith("http") and problems.append(request.url))

    def opened(dataset, figures=None, **chosen):
        path = tmp_path / f"report-{len(list(tmp_path.iterdir()))}.html"
        path.write_text(render_page(dataset, Answer.of(dataset), figures), encoding="utf-8")
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        for dim, label in chosen.items():
            page.select_option(f"#selectors [name={dim}]", label=label)
        return page

    yield opened
    page.close()
    assert problems == []


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    keys = {
        "model": ["ginzburg_landau", "dib"],
        "dt": [1e-4, 1e-3, 1e-2],
        "dx": [1 / 8, 1 / 16],
        "save_paths": 1,
    }
    return computed(SMALL | keys, tmp_path_factory.mktemp("report"))


@pytest.fixture(scope="session")
def studied(tmp_path_factory):
    """Every study, with errors in space, a swept σ and a scheme without θ."""
    keys = {
        "name": "studied",
        "model": one_field(),
        "noise": {"name": "additive", "covariance": "q_wiener", "decay": 5},
    }
    keys |= {
        "scheme": ["theta_imex", "exponential_euler"],
        "theta": [0.5, 1],
        "sigma": [0.1, 0.2],
        "paths": 16,
    }
    keys |= {
        "dt": [1 / 256, 1 / 64, 1 / 16],
        "dx": [1 / 4, 1 / 8],
        "t_end": 0.25,
        "observables": {"mass": "integral(u)"},
    }
    studies = {"accuracy": 0.1, "reference": "equation", "stationary": True}
    return computed(keys | studies, tmp_path_factory.mktemp("studied"))


@pytest.fixture(scope="session")
def unstable_square(tmp_path_factory):
    """A rectangle whose cells have 65, 17 and 9 samples, and diverge at long steps on the finer mesh."""
    model = one_field("-u^3", ["sin(pi*x)*sin(pi*y) + 0.1*randn", 0], length=[1, 1])
    keys = {"model": model, "noise": "additive", "sigma": 0.1, "scheme": "euler_maruyama", "t_end": 0.125}
    keys |= {"dt": [1 / 512, 1 / 128, 1 / 64], "dx": [1 / 3, 1 / 8], "paths": 4, "save_paths": 1}
    return computed(keys | {"observables": {"energy": "integral(u^2)"}}, tmp_path_factory.mktemp("unstable"))


@pytest.fixture(scope="session")
def square(tmp_path_factory):
    """A rectangle, with a parameter against σ at one step."""
    model = one_field("a*u", ["sin(pi*x)*sin(2*pi*y)", 0], length=[1, 0.5], parameters={"a": [1, 30, 60]})
    keys = {
        "model": model,
        "noise": "additive",
        "sigma": [0.1, 0.2],
        "scheme": "semi_implicit_euler",
        "dt": 1e-3,
    }
    return computed(
        keys | {"dx": 1 / 8, "steps": 50, "paths": 4, "save_paths": 1}, tmp_path_factory.mktemp("square")
    )
