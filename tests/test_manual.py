"""The manual: its commands and code run, its links hold, and its tables are those of the code."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from harness.sweeps import ROOT, SPDESWEEP, command, from_file, released
from spdesweep import answer, open_sweep
from spdesweep.config.document import parse_document
from spdesweep.store.variables import REGIONS_VARIABLES, SWEEP_VARIABLES
from spdesweep.sweep.loading import load_document

PAGES = [ROOT / "README.md", ROOT / "config/README.md", *sorted(ROOT.glob("docs/*.md"))]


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
def test_the_modellers_page_runs_and_shows_the_axons_answer(tmp_path, monkeypatch):
    text = (ROOT / "docs/modelling.md").read_text()
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(text, "python")), names := {})
    # Domains are wider than the fastest wave, whose k is 0.71.
    structure = names["structure"]
    assert (
        0.3 < structure.k_bins.values[structure.values.argmax()].mid < 0.71
        and (tmp_path / "mixture.gif").exists()
    )
    assert answer(from_file(ROOT / "config/examples/axon.yaml", tmp_path)) == blocks(text, "text")[1].strip()


@pytest.mark.slow
def test_the_page_for_authors_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config").symlink_to(ROOT / "config")
    exec(*blocks((ROOT / "docs/publishing.md").read_text(), "python"), names := {})
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {"convergence", "work", "stability"}
    assert (abs(names["finest"].strong_order - 1) < 0.3).all()
    assert (tmp_path / "results/splitting/tables/convergence_dx.tex").exists()


@pytest.mark.slow
def test_the_page_on_means_shows_its_answer(tmp_path):
    text = (ROOT / "docs/means.md").read_text()
    (tmp_path / "sweep.yaml").write_text(*blocks(text, "yaml"))
    said = command(*SPDESWEEP, "run", "sweep.yaml", cwd=tmp_path)
    assert [line for line in blocks(text, "text")[0].splitlines() if line not in said] == []
    assert (tmp_path / "results/warm_spot/figures/levels-heat-additive.png").exists()


@pytest.mark.slow
def test_the_tutorial_gives_the_answers_that_it_shows(tmp_path, monkeypatch):
    text = (ROOT / "docs/tutorial.md").read_text()
    (config,), (first, grid, second) = blocks(text, "yaml"), blocks(text, "text")
    for typed, shown in ((config, first), (config.replace("    dt: auto\n    dx: auto\n", grid), second)):
        (tmp_path / "sweep.yaml").write_text(typed)
        assert "du = " in command(*SPDESWEEP, "check", "sweep.yaml", cwd=tmp_path)
        said = command(*SPDESWEEP, "run", "sweep.yaml", cwd=tmp_path)
        assert [line for line in shown.splitlines() if line not in said and line != "…"] == []
    monkeypatch.chdir(tmp_path)
    exec(*blocks(text, "python"), {})
    assert (tmp_path / "map.pdf").exists()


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


@pytest.fixture
def clone(tmp_path):
    """The project's files, with this environment as their installed .venv."""
    shutil.copytree(ROOT, tmp_path / "clone", ignore=shutil.ignore_patterns(".*", "results", "site", "tests"))
    (tmp_path / "clone/.venv").mkdir()
    for name in ("bin", "lib", "pyvenv.cfg"):
        (tmp_path / "clone/.venv" / name).symlink_to(Path(sys.prefix) / name)
    for name in ("installed", "installed-test", "installed-docs"):
        (tmp_path / "clone/.venv" / name).touch()
    return tmp_path / "clone"


@pytest.mark.slow
def test_the_readme_runs_and_its_figures_are_todays(clone, monkeypatch, capsys):
    """`make test` would call itself, and the paper's sweeps take long, so those two are dry runs."""
    text = (clone / "README.md").read_text()
    inline = re.findall(r"`((?:snakemake|make) [^`]*)`", text)
    script = "\n".join(["set -e", *blocks(text, "sh"), *inline])
    script = re.sub(r"make (test|paper|docs)", r"make --dry-run \1", script)
    assert "pytest" in command("bash", "-c", script, cwd=clone, env=os.environ | {"MAKEFLAGS": ""})
    assert (clone / "results/starter/report.html").exists()
    assert "cells" in command(*SPDESWEEP, "check", "config/paper.yaml", cwd=clone)
    monkeypatch.chdir(clone)
    exec("\n".join(blocks(text, "python")), {})
    assert "0.1" in capsys.readouterr().out
    found = open_sweep("results/quickstart")
    contracts = found.verdict == "contractive"
    assert f"{found.verdict.size:,} cells" in text and (found.verdict == "inconclusive").mean() < 0.01
    shares = [
        float((contracts & (found[own] < 1)).sum() / contracts.sum()) for own in ("alpha", "sharp_factor")
    ]
    assert "α < 1 finds {:.0%}, the sharp bound {:.0%}".format(*shares) in text


@pytest.mark.slow
def test_the_site_builds_and_a_broken_link_stops_it(clone):
    command("make", "docs", cwd=clone)
    assert (clone / "docs/reference.md").read_text() == (ROOT / "docs/reference.md").read_text()
    assert 'href="docs/gallery.html"' in (clone / "site/index.html").read_text()
    assert "hyperdiffusion" in (clone / "site/docs/gallery.html").read_text()
    with (clone / "docs/space.md").open("a") as page:
        page.write("\n[Nowhere](method.md#nowhere)\n")
    assert "nowhere" in command("make", "docs", cwd=clone, succeeds=False)


def test_the_gallery_has_each_example():
    text = (ROOT / "docs/gallery.md").read_text()
    examples = sorted(path.stem for path in ROOT.glob("config/examples/*.yaml"))
    assert sorted(re.findall(r"gallery/(\w+)\.png\)\n\nConfig: .*examples/\1\.yaml", text)) == examples
