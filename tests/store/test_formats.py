"""Stores of every released format. The config of each fixture is in its stores' attributes."""

import json
import platform
import zipfile

import pytest
import xarray as xr

import spdesweep
from harness.sweeps import (
    ROOT,
    SMALL,
    SPDESWEEP,
    assert_same_numbers,
    command,
    computed,
    from_file,
    write_config,
)
from spdesweep.cli import main
from spdesweep.version import FORMAT_VERSION


def unpacked(version, results):
    zipfile.ZipFile(ROOT / f"tests/fixtures/format-{version}.zip").extractall(results)
    return spdesweep.open_sweep(results / "fixture").load()


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_store_opens_whole(version, tmp_path, capsys):
    old = unpacked(version, tmp_path)
    assert old.verdict.values.ravel().tolist() == ["contractive", "diverged", "contractive", "contractive"]
    stores = [xr.open_zarr(tmp_path / f"fixture/{store}.zarr") for store in ("sweep", "regions")]
    for name, values in {**stores[0].data_vars, **stores[1].data_vars}.items():
        xr.testing.assert_equal(old[name].variable, values.variable)
    assert {"u_path", "probe_dt", "alpha", "ess"} <= set(old)
    assert main(["status", str(tmp_path)]) == 0
    assert "3 done, 1 diverged" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_a_folder_of_an_earlier_format_loses_nothing_under_the_plain_command(version, tmp_path):
    old = unpacked(version, tmp_path / "results")
    said = command(*SPDESWEEP, "run", write_config(tmp_path, json.loads(old.attrs["config"])), cwd=tmp_path)
    (aside,) = tmp_path.glob("results/fixture/set_aside/*.zarr")
    assert "every cell is recomputed" in said and f"numerics version {version}" in said and str(aside) in said
    xr.testing.assert_identical(spdesweep.open_sweep(aside).load(), old)
    new = spdesweep.open_sweep(tmp_path / "results/fixture")
    assert all(new[name].dims == old[name].dims for name in old)
    xr.testing.assert_allclose(new.log_ms_gap.sel(theta=1), old.log_ms_gap.sel(theta=1), atol=1e-6)


def test_the_cells_of_this_format_are_reused(tmp_path):
    old = unpacked(FORMAT_VERSION, tmp_path)
    config = json.loads(old.attrs["config"])
    extended = computed(config | {"theta": [0, 0.5, 1]}, tmp_path)
    xr.testing.assert_equal(extended.cpu_seconds.sel(theta=[0, 1]), old.cpu_seconds)
    # If this fails, the numerics have changed: raise NUMERICS_VERSION.
    names = ["log_ms_gap", "long_rate", "steps_used"]
    xr.testing.assert_allclose(computed(config, tmp_path / "fresh")[names], old[names], atol=1e-6)


def test_a_newer_format_is_refused(tmp_path):
    unpacked(1, tmp_path)
    path = tmp_path / "fixture/sweep.zarr/zarr.json"
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 7'))
    for use in (
        lambda: spdesweep.open_sweep(path.parent),
        lambda: computed(SMALL | {"name": "fixture"}, tmp_path),
    ):
        with pytest.raises(spdesweep.SweepError, match=f"format_version 7, and .* up to {FORMAT_VERSION}"):
            use()


def test_a_folder_holds_its_config_and_names_its_libraries(tmp_path):
    table = tmp_path / "start.csv"
    table.write_text("x,u\n0,0\n0.5,1\n1,0\n")
    model = {"name": "no", "fields": {"u": {"diffusion": 1, "initial": {"file": str(table)}}}}
    first = computed(SMALL | {"model": model, "dt": 1e-5, "max_steps": 100, "theta": 1}, tmp_path / "a")
    table.unlink()
    again = from_file(tmp_path / "a/small/config.yaml", tmp_path / "b")
    assert_same_numbers(first, again)
    assert again.attrs["digest"] == first.attrs["digest"]
    for store in ("sweep", "regions"):
        attributes = xr.open_zarr(tmp_path / f"a/small/{store}.zarr").attrs
        assert json.loads(attributes["library_versions"])["xarray"] == xr.__version__
        assert attributes["cpu"].startswith(f"{platform.machine()} ")
