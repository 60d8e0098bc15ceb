import ast
import re

import pytest

from spdesweep.config.document import parse_document
from spdesweep.space.boundaries import BOUNDARIES
from spdesweep.store.variables import REGIONS_VARIABLES, SWEEP_VARIABLES
from spdesweep.sweep.loading import load_document
from tests.sweeps import ROOT, SPDESWEEP, command, released

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]
# Each imports only from those before it.
LAYERS = ["symbolic", "jit", "schemes", "space", "model", "solver", "theory", "experiments", "config"]
LAYERS += ["sweep", "store", "rounds", "execution", "analysis", "report", "workflow"]
# What a part must not import, although it comes earlier.
SHUNNED = {
    "jit": ["spdesweep.symbolic"],
    "solver": ["dask", "distributed", "zarr", "xarray"],
    "theory": ["spdesweep.solver", "spdesweep.jit"],
    "experiments/contractivity": ["spdesweep.theory"],
    "analysis": ["spdesweep.execution", "spdesweep.solver", "spdesweep.store.commit"],
    "rounds": ["spdesweep.store.commit", "spdesweep.store.migration"],
    "report": [
        "spdesweep.theory",
        "spdesweep.solver",
        *(f"spdesweep.analysis.{name}" for name in ("edges", "exact_rates", "predictions")),
    ],
}


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


GUIDES = list(dict.fromkeys([(ROOT / "docs/xarray.md").read_text(), *released("docs/xarray.md")]))


@pytest.mark.slow
@pytest.mark.parametrize("guide", range(len(GUIDES)))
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


@pytest.mark.parametrize(("store", "table"), [("sweep", SWEEP_VARIABLES), ("regions", REGIONS_VARIABLES)])
def test_the_manual_lists_the_variables_of_the_table_with_their_dimensions(store, table):
    section = (ROOT / "docs/stores.md").read_text().split(f"## {store}.zarr")[1].split("\n## ")[0]
    rows = {
        name: row
        for row in re.findall(r"(?m)^\| `.*", section)
        for name in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    public = {name: variable for name, variable in table.items() if not variable.is_internal}
    assert rows.keys() - {"time"} == public.keys()
    for name, variable in public.items():
        assert {*variable.dims, *variable.omits} <= set(
            re.findall(r"\w+", " ".join(re.findall("`(.*?)`", rows[name])))
        ), name


def nodes_in(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths
    return [
        (path.relative_to(ROOT).as_posix(), node)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
    ]


def importing(folder, modules):
    return [
        (path, alias.name)
        for path, node in nodes_in(folder)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
        if f"{getattr(node, 'module', alias.name)}.{alias.name}.".startswith(
            tuple(f"{name}." for name in modules)
        )
    ]


def test_imports_run_one_way():
    assert set(LAYERS) == {path.parent.name for path in ROOT.glob("spdesweep/*/__init__.py")}
    for index, layer in enumerate(LAYERS):
        assert (
            importing(
                f"spdesweep/{layer}", [f"spdesweep.{later}" for later in (*LAYERS[index + 1 :], "api", "cli")]
            )
            == []
        )
    for part, modules in SHUNNED.items():
        assert importing(f"spdesweep/{part}", modules) == []
    assert importing("tests", ["benchmarks"]) == []


def test_only_the_discretisation_knows_the_kinds_of_boundary_and_of_domain():
    kinds = {*BOUNDARIES, *map(str.upper, BOUNDARIES), *map(str.title, BOUNDARIES), "is_ring", "is_folded"}
    for path, node in nodes_in("spdesweep"):
        word = next(
            (
                getattr(node, key)
                for key in ("id", "attr", "value")
                if isinstance(getattr(node, key, None), str)
            ),
            "",
        )
        if not path.startswith("spdesweep/space/"):
            assert word not in kinds, path
            assert (
                "rectangle" not in word.lower() or " " in word or path.startswith("spdesweep/report/figures/")
            ), path
