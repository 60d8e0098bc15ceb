"""xarray's ordinary calls, on what `open_sweep` returns and on the plain stores."""

import zipfile

import numpy as np
import pytest
import xarray as xr

import spdesweep
from harness.sweeps import ROOT, SMALL, computed

STUDIED = SMALL | {"noise": "additive", "theta": [0.5, 1], "dt": ["1/65", "1/30"], "dx": "1/3", "steps": None}
STUDIED |= {
    "t_end": 0.4,
    "accuracy": 0.5,
    "stationary": True,
    "save_paths": 1,
    "refine": 1,
    "max_steps": 2000,
}


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    computed(STUDIED, results := tmp_path_factory.mktemp("studied"))
    return results / "small"


@pytest.fixture(scope="module", params=["studies", "plain", 1, 2])
def ds(request, studied, tmp_path_factory):
    if request.param == "plain":
        return xr.open_zarr(studied / "regions.zarr").load()
    if request.param == "studies":
        return spdesweep.open_sweep(studied)
    results = tmp_path_factory.mktemp("fixture")
    zipfile.ZipFile(ROOT / f"tests/fixtures/format-{request.param}.zip").extractall(results)
    return spdesweep.open_sweep(results / "fixture")


def test_where(ds):
    kept = ds.where(ds.theta == 1).load()
    assert kept.verdict.sel(theta=1).equals(ds.verdict.sel(theta=1))
    assert kept.verdict.isel(theta=0).isnull().all()
    assert (
        ds.where(ds.verdict == "contractive", drop=True).verdict.count()
        == (ds.verdict == "contractive").sum()
    )


def test_idxmax(ds):
    assert set(ds.rate.sel(theta=1).idxmax("scheme").values.flat) == {"theta_maruyama"}
    assert set(ds.norm_a.idxmin("model").values.flat) == set(ds.model.values)


def test_reindex(ds):
    wider = ds.reindex(theta=[0.25, 1], scheme=["heun", "theta_maruyama"]).load()
    assert wider.verdict.count() == ds.verdict.sel(theta=1).size


def test_joins_of_sweeps_with_different_axes(ds):
    other = ds.assign_coords(theta=ds.theta.values + 0.125, noise=["other"])
    joined = xr.concat(
        [ds, other], "noise", data_vars="minimal", coords="minimal", compat="override", join="outer"
    )
    merged = xr.merge(
        [ds[["verdict", "rate"]], other[["verdict", "rate"]]], join="outer", compat="no_conflicts"
    )
    for both in (joined.load(), merged):
        assert both.verdict.count() == 2 * ds.verdict.size == both.verdict.size / 2


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_to_zarr(ds, zarr_format, tmp_path):
    # xarray keeps the codecs that it has read, and those of Zarr 3 do not suit Zarr 2.
    source = ds.drop_encoding() if ds.verdict.encoding and zarr_format == 2 else ds
    source.to_zarr(tmp_path / "copy.zarr", zarr_format=zarr_format)
    back = xr.open_zarr(tmp_path / "copy.zarr")
    assert back.verdict.values.tolist() == ds.verdict.values.tolist()
    np.testing.assert_array_equal(back.rate, ds.rate)


def test_to_netcdf(ds, tmp_path):
    ds.to_netcdf(tmp_path / "copy.nc")
    with xr.open_dataset(tmp_path / "copy.nc") as back:
        assert back.verdict.equals(ds.verdict) and back.rate.equals(ds.rate)


def test_to_dataframe(ds):
    table = ds[["verdict", "rate"]].to_dataframe()
    assert table.verdict.tolist() == ds.verdict.transpose(*table.index.names).values.ravel().tolist()


def test_a_value_is_found_as_the_config_gave_it_and_as_it_is_stored(studied):
    ds = spdesweep.open_sweep(studied)
    joined = xr.concat([ds.rate.isel(dt=[0]), ds.rate.isel(dt=[1])], "dt")
    first = ds.rate.isel(dt=[0])
    for rate in (ds.rate, ds.load().copy().rate.isel(dt=[0, 1]), joined):
        for step in (1 / 65, 0.0153846153846):
            assert rate.sel(dt=step, dx=1 / 3).equals(first.isel(dt=0, dx=0))
            assert rate.sel(dt=[step]).equals(first) and rate.sel(dt=slice(step, step)).equals(first)
            assert rate.reindex(dt=[step]).count() == first.size
    with pytest.raises(KeyError):
        ds.sel(dt=0.01538461)
    assert ds.rate.sel(dt=0.015, method="nearest").equals(first.isel(dt=0))
    assert (ds.rate - xr.open_zarr(studied / "regions.zarr").rate).shape == ds.rate.shape
