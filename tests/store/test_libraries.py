"""Results beside other settings of the libraries, and in other programs."""

import pickle
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import spdesweep
from harness.cells import one_field
from harness.sweeps import SMALL, computed
from spdesweep.model import cell as cells
from spdesweep.space import kernels
from spdesweep.store import disk, layout
from spdesweep.store.folder import Folder
from spdesweep.sweep.loading import load_sweep

THETAS = np.linspace(0, 1, 4, dtype=np.float32)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    computed(SMALL | {"theta": THETAS, "dx": [1 / 7, 1 / 3]}, results := tmp_path_factory.mktemp("results"))
    return results / "small"


def test_single_precision_selects(folder):
    found = spdesweep.open_sweep(folder)
    assert found.sel(theta=THETAS).theta.size == 4 and found.sel(theta=THETAS[1]).theta == 0.33333334
    assert found.sel(dx=np.float32(1 / 7)).dx == found.dx[0]
    with pytest.raises(KeyError):
        found.sel(dx=np.float32(0.14286))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("join", ["outer", "inner"])
def test_aligning_holds_no_cell_twice(join, order, folder):
    own = spdesweep.open_sweep(folder).norm_a
    other = xr.DataArray([1.0, 2.0], {"dx": [1 / 7, 0.5]})
    aligned, theirs = xr.align(*[own, other][::order], join=join)[::order]
    assert aligned.count() <= own.count() and theirs.count() <= 2
    if order == 1:
        assert aligned.sizes["dx"] == (3 if join == "outer" else 1)
        assert (aligned * theirs).sel(dx=1 / 7).notnull().all()


def test_a_pickled_result_loads_without_spdesweep(folder, tmp_path):
    found = spdesweep.open_sweep(folder)
    (tmp_path / "result").write_bytes(pickle.dumps(found))
    program = "import pickle, sys; sys.modules['spdesweep'] = None; found = pickle.load(open('result', 'rb'))"
    said = subprocess.check_output(
        [sys.executable, "-c", f"{program}; print(found.load().ess.max().item())"], cwd=tmp_path
    )
    assert float(said) == found.ess.max()


def test_no_way_of_reading_passes_the_checks_by(folder, monkeypatch):
    monkeypatch.setattr(disk, "HELD_BYTES", 0)
    store = disk.pinned(Folder(folder).store)
    assert not hasattr(store, "_store")
    assert xr.open_zarr(pickle.loads(pickle.dumps(store))).ess.max() > 0


def test_figures_need_no_latex(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with mpl.rc_context({"text.usetex": True}):
        spdesweep.plot.decay(spdesweep.open_sweep(folder).isel(dx=0)).savefig(tmp_path / "decay.pdf")
    assert (tmp_path / "decay.pdf").stat().st_size > 1000


def test_names_may_hold_combining_marks():
    model = one_field("-ρ̄*u") | {"name": "तापमान", "parameters": {"ρ̄": 2}}
    sweep = load_sweep(SMALL | {"name": "ความร้อน", "model": model})
    plain = load_sweep(SMALL | {"model": one_field("-2*u")})
    assert sweep.cell((0,) * 7).digest == plain.cell((0,) * 7).digest


def test_a_kernels_root_depends_on_no_choice_of_eigenvectors(monkeypatch):
    noise = {"name": "own", "g": 1, "kernel": "exp(-r/9)"}
    cell = load_sweep(SMALL | {"model": one_field("0", length=[1, 1]), "noise": noise, "dx": 1 / 16}).cell(
        (0,) * 7
    )
    kernel, eigh = cell.problem.noise.terms[0].law.kernel, np.linalg.eigh
    roots = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            roots.append(kernels._dense_root(kernel, cell.grid)[0])
    order = np.random.default_rng(1).permutation(cell.grid.size)

    def in_another_order(matrix):
        values, vectors = eigh(matrix[np.ix_(order, order)])
        return values, vectors[np.argsort(order)]

    monkeypatch.setattr(np.linalg, "eigh", in_another_order)
    np.testing.assert_array_equal(*roots)
    np.testing.assert_allclose(kernels._dense_root(kernel, cell.grid)[0], roots[0], atol=1e-8)


def test_field_sums_are_folded_into_one_record_and_paths_are_chunked_by_pair(tmp_path, monkeypatch):
    config = SMALL | {"theta": 1, "dt": 0.01, "paths": 64, "save_paths": 64, "field_statistics": True}
    monkeypatch.setattr(cells, "paths_that_fit", lambda _: 16)
    monkeypatch.setattr(layout, "_PATH_CHUNK_VALUES", 2000)
    for _ in range(2):
        found = computed(config | {"noise": "additive"}, tmp_path)
        assert len(list(tmp_path.glob("small/records/fields-*"))) == found.verdict.size
        next(tmp_path.glob("small/records/fields-*")).write_bytes(b"damaged")
    assert len(list(tmp_path.glob("small/sweep.zarr/u_path/c*"))) > found.verdict.size
    np.testing.assert_allclose(found.mean_field, found.u_path.mean("pair"), atol=1e-7)
    np.testing.assert_allclose(found.variance_field, found.u_path.var("pair", ddof=1), atol=1e-7)
