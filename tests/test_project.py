import ast
import re

import pytest

from spdesweep.analysis.regions import FOLLOW_UP_CURVES, LONG_NAMES
from spdesweep.config.document import parse_document
from spdesweep.config.loading import load_document
from spdesweep.sweep.variables import MEASURED, SAVED_PATHS
from tests.sweeps import ROOT, SPDESWEEP, command, released

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = [
    "schemes",
    "problem",
    "solver",
    "longrun",
    "theory",
    "studies",
    "config",
    "sweep",
    "analysis",
    "report",
    "pipeline",
]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


GUIDES = {"today": (ROOT / "docs/xarray.md").read_text(), "released": released("docs/xarray.md")}


@pytest.mark.parametrize("guide", GUIDES)
def test_the_python_guide_runs(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(GUIDES[guide], "python")), names)
    assert names["both"].sigma.values.tolist() == [1, 4]
    assert names["missed"].any()
    assert {"map.pdf", "decay.pdf", "paths.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_the_tutorial_gives_the_answers_that_it_shows(tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial.md").read_text()
    (config,), (first, addition, second) = blocks(text, "yaml"), blocks(text, "text")
    for typed, shown in ((config, first), (config + addition, second)):
        (tmp_path / "sweep.yaml").write_text(typed)
        said = command(*SPDESWEEP, "run", "sweep.yaml", cwd=tmp_path)
        assert [line for line in shown.splitlines() if line not in said and line != "…"] == []
    monkeypatch.chdir(tmp_path)
    exec(*blocks(text, "python"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_configs_are_valid(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for text in blocks(page.read_text(), "yaml"):
        whole = text if "sweeps:" in text else (ROOT / "config/config.yaml").read_text() + text
        assert load_document(parse_document(whole, page.name)).sweeps


def test_every_store_variable_is_documented():
    manual = (ROOT / "docs/stores.md").read_text()
    assert [
        name
        for name in (*MEASURED, *SAVED_PATHS, *LONG_NAMES, *FOLLOW_UP_CURVES)
        if f"`{name}`" not in manual
    ] == []


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    forbidden = {f"spdesweep.{later}" for later in (*LAYERS[LAYERS.index(layer) + 1 :], "api", "cli")}
    forbidden |= {
        "theory": {"spdesweep.solver", "spdesweep.longrun"},
        "solver": {"dask", "distributed", "zarr", "xarray"},
    }.get(layer, set())
    for path in (ROOT / "spdesweep" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    parts = f"{getattr(node, 'module', alias.name)}.{alias.name}".split(".")
                    assert not {parts[0], ".".join(parts[:2])} & forbidden, path
