import json
import os
import pty
import re
import shutil
import subprocess
import sys
import termios

import pytest

import spdesweep
from harness.sweeps import MEDIUM, ROOT, SMALL, SPDESWEEP, assert_same_numbers, command, write_config

SNAKEMAKE = [sys.executable, "-m", "snakemake"]


def checkout(directory):
    for name in ("workflow", "profiles", "config"):
        shutil.copytree(ROOT / name, directory / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, directory)


@pytest.mark.slow
def test_the_main_job(tmp_path, expected):
    checkout(tmp_path)
    run = [*SNAKEMAKE, "--configfile", write_config(tmp_path, MEDIUM), "--cores", 2]
    assert "1,008/1,008 results" in command(*run, cwd=tmp_path)
    folder = tmp_path / "results/small"
    assert list(folder.parent.iterdir()) == [folder]
    assert_same_numbers(spdesweep.open_sweep(folder), expected)
    assert {path.suffix for path in folder.glob("figures/region_*")} == {".png", ".pdf"}
    for snakefile in ("Snakefile", "workflow/Snakefile"):
        assert "Nothing to be done" in command(*run, "--snakefile", snakefile, cwd=tmp_path)

    command(*run, "--report", "snakemake.html", cwd=tmp_path)
    assert "region_theta_dt" in (tmp_path / "snakemake.html").read_text()

    min(folder.glob("sweep.zarr/status/c*")).unlink()
    assert "They are recomputed" in command(*run, cwd=tmp_path)
    assert_same_numbers(spdesweep.open_sweep(folder), expected)

    said = {path.stem.split("-")[0]: path.read_text() for path in folder.glob("logs/*")}
    work = {
        "plan": "336 cells",
        "simulate": "336/1,008 results",
        "refine": "336 cells have a verdict",
        "collect": "holds 336 of 336 cells",
        "aggregate": "wrote regions.zarr",
        "figures": "drew figures/region_theta_dt",
        "page": "report.html",
        "verify": "no cell ended in error",
    }
    assert said.keys() == work.keys() and all(work[rule] in said[rule] for rule in work), said

    shutil.rmtree(folder / "sweep.zarr")
    assert "rule simulate:" in command(*run, "--dry-run", cwd=tmp_path)


RULES = ["plan", "simulate", "refine", "study", "collect", "aggregate", "figures", "page", "verify"]


def jobs_in(said):
    return {rule: int(count) for rule, count in re.findall(r"(?m)^(\w+) +(\d+)$", said) if rule in RULES}


def test_the_rules_are_the_same_for_any_number_of_shards(tmp_path):
    run = [*SPDESWEEP, "run", write_config(tmp_path, SMALL | {"stationary": True}), "--dry-run"]
    assert jobs_in(command(*run, cwd=tmp_path)) == dict.fromkeys(RULES, 1)
    many = dict.fromkeys(RULES, 1) | dict.fromkeys(["simulate", "refine", "study"], 3)
    assert jobs_in(command(*run, "--set-scatter", "shards=3", cwd=tmp_path)) == many


@pytest.mark.slow
def test_a_forced_rule_runs_again_with_those_after_it(tmp_path):
    sweep = SMALL | {"theta": 1, "dt": 0.01, "dx": 0.25, "stationary": True}
    run, logs = [*SPDESWEEP, "run", write_config(tmp_path, sweep)], tmp_path / "results/small/logs"
    command(*run, cwd=tmp_path)
    before = spdesweep.open_sweep(logs.parent).load()
    for index, rule in enumerate(RULES):
        expected = RULES[index:]
        assert jobs_in(command(*run, "--dry-run", "--forcerun", rule, cwd=tmp_path)) == dict.fromkeys(
            expected, 1
        )
        if rule in ("plan", "aggregate"):
            shutil.rmtree(logs)
            command(*run, "--forcerun", rule, cwd=tmp_path)
            assert {path.stem.split("-")[0] for path in logs.iterdir() if path.read_text()} == set(expected)
    assert spdesweep.open_sweep(logs.parent).load().identical(before)


def test_the_command_prints_the_plan_the_answer_and_the_report(tmp_path):
    run = [*SPDESWEEP, "run", write_config(tmp_path, SMALL), "--cores", 1]
    controller, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    subprocess.run(list(map(str, run)), cwd=tmp_path, stderr=terminal, stdout=terminal, check=True)
    on_terminal = os.read(controller, 2**16).decode()
    assert "6 cells, 6 to compute" in on_terminal and re.search(
        r"\|.{20}\| small: 18/18 results", on_terminal
    )
    lines = command(*run, cwd=tmp_path).splitlines()
    assert lines[-1] == "The report: results/small/report.html" == on_terminal.splitlines()[-1]
    assert [line.split("  ")[-1].strip() for line in lines if "θ-Maruyama, θ" in line] == ["10⁻³", "≥ 0.01"]
    assert "rule" not in on_terminal and len(lines) < 20
    assert "rule simulate:" in next(tmp_path.glob(".snakemake/spdesweep/*.log")).read_text()
    assert "Nothing to be done" in command(*run, "--verbose", cwd=tmp_path)
    assert command(*run, "--dag", cwd=tmp_path).rstrip().endswith("}")
    assert "--no-such-option" in command(*run, "--no-such-option", cwd=tmp_path, succeeds=False)


def test_a_bad_config_fails_before_any_work(tmp_path):
    checkout(tmp_path)
    path = write_config(tmp_path, SMALL | {"dx": 0.03})
    for run in ([*SNAKEMAKE, "--configfile", path, "--cores", 1], [*SPDESWEEP, "run", path]):
        said = command(*run, cwd=tmp_path, succeeds=False)
        assert "sweeps[0].dx: 0.03 does not divide" in said
        assert "Traceback" not in said
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_cells_in_error_fail_the_run_last_and_are_tried_again(tmp_path):
    """No float holds I + Δt·A at the longer step."""
    model = {"base": "ginzburg_landau", "boundary": "periodic"}
    path = write_config(tmp_path, SMALL | {"model": model, "theta": 1, "dt": [2**-5, 2**70], "dx": 0.5})
    for to_compute in (2, 1):
        said = command(*SPDESWEEP, "run", path, cwd=tmp_path, succeeds=False)
        assert f"{to_compute} to compute" in said and "1 cells ended in error" in said
        assert "Traceback" not in said
    assert (tmp_path / "results/small/report.html").exists()


@pytest.mark.slow
def test_as_a_module_in_shards_with_refinement(tmp_path):
    sweep = SMALL | {"refine": 0.5}
    (tmp_path / "Snakefile").write_text(f"""
module spdesweep:
    snakefile: {json.dumps(str(ROOT / "workflow/Snakefile"))}
    config: {json.dumps({"sweeps": [sweep]})}
    prefix: "study"

use rule * from spdesweep as spdesweep_*
""")
    command(*SNAKEMAKE, "--cores", 2, "--set-scatter", "shards=2", cwd=tmp_path)
    found = spdesweep.open_sweep(tmp_path / "study/results/small")
    assert_same_numbers(found, spdesweep.run(sweep, tmp_path / "from_python"))
    assert found.probe_dt.count() > 0


def test_a_default_storage_provider_is_refused_with_the_way_out(tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/config.yaml").write_text(
        f"default-storage-provider: fs\ndefault-storage-prefix: {tmp_path}/far"
    )
    run = [*SPDESWEEP, "run", write_config(tmp_path, SMALL), "--profile", tmp_path / "site"]
    said = command(*run, cwd=tmp_path, succeeds=False)
    assert "Add --default-storage-provider none" in said and not (tmp_path / "results").exists()
    assert "results/small/report.html" in command(
        *run, "--default-storage-provider", "none", "-n", cwd=tmp_path
    )
