"""Initial data from files and arrays."""

import io
import json
import pickle
import re

import numpy as np
import pytest
import xarray as xr

import spdesweep
from harness.cells import one_field
from harness.sweeps import assert_same_numbers, computed, from_file, write_config
from spdesweep import ConfigError
from spdesweep.config import tables
from spdesweep.execution import worker
from spdesweep.report.text.description import describe
from spdesweep.sweep.loading import load_file, load_sweep
from spdesweep.symbolic.expressions import evaluate

REST = {"noise": "additive", "dt": 0.01, "dx": 1 / 8, "steps": 3, "max_steps": 3, "paths": 2, "save_paths": 1}
CLEAN = "0,1.5\n0.25,-2\n1,0.001\n"


def sweep_with(initial, **model):
    own = one_field("-u^3", **model)
    own["fields"]["u"]["initial"] = initial
    return REST | {"model": own}


def start_of(initial, **model):
    """U₀ at the nodes."""
    sweep = load_sweep(sweep_with(initial, **model))
    cell = sweep.cell((0,) * 7)
    start = evaluate(cell.problem.model.fields[0].initial, cell.grid.positions.__getitem__)[0]
    return start.reshape(cell.grid.shape), *(axis.x for axis in cell.grid.axes)


def saved(tmp_path, content, name="u0.dat"):
    if isinstance(content, np.ndarray):
        np.save(file := io.BytesIO(), content)
        content = file.getvalue()
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return {"file": tmp_path / name}


@pytest.mark.parametrize(
    "content",
    [
        "x,u\n" + CLEAN,
        "\ufeffRun 7, 2024\r\n\r\nx;u\r\n0;1,5\r\n;\r\n0,25;−2\r\n1;1E-3\r\n\r\n",
        "# x u\n  0.0e0   1.5\n  .25    -2.  # dip\n  1      1.0D-03",
        "x [m]\tu (mV)\n0\t1,5\n\t\n0,25\t-2\n1\t0,001\n".encode("utf-16"),
        '"x","u"\n"0","1,5"\n"0,25","-2"\n"1","0,001"\n',
        ",x,u\n0,0,1.5\n1,0.25,-2\n2,1,0.001\n",
        "v, u, x,\n9, 0.001, 1,\n9, -2, 0.25,\n9, 1.5, 0,\n",
        "Profile at 20 °C\r0 1.5\r0.25 -2\r1 0.001\r",
        "x,u,Remarks\n0,1.5,checked\n0.25,-2,\n1,0.001,far end\n",
        "X,U,V\n0,1.5,7\n0.25,-2,8\n1,0.001,9\n",
        '"x" "u"\n"1" 0 1.5\n"2" 0.25 -2\n"3" 1 0.001\n',
        "Run 7\n0 1,5\n0,25 -2\n1 0,001\n",
        "u,x\nmV,m\n1.5,0\n-2,0.25\n# a dip\n0.001,1\n",
        "sep=;\n;Position;Voltage\n;0;1.5\n;0.25;-2\n;1;0.001\n",
        "x;u;Remarks\n0;1,5;\n0,25;-2;\n1;0,001;\n",
        "site|x|u\nA|0|1.5\nB|0.25|-2\nC|1|0.001\n",
    ],
    ids=range(16),
)
def test_a_table_as_people_save_it_is_the_clean_one(content, tmp_path):
    clean, messy = (load_sweep(sweep_with(saved(tmp_path, own))).digest for own in (CLEAN, content))
    assert messy == clean
    start, x = start_of(saved(tmp_path, content))
    np.testing.assert_allclose(start, np.interp(x, [0, 0.25, 1], [1.5, -2, 0.001]))


@pytest.mark.parametrize("content", ["x\n0\n0.5\n1\n", "x,u\n0,\n0.5,\n1,\n"])
def test_positions_are_not_taken_for_values(content, tmp_path):
    with pytest.raises(ConfigError, match=r'nothing on line 2|no column "u"'):
        start_of(saved(tmp_path, content))


def test_values_without_positions_run_from_end_to_end(tmp_path):
    values = np.array([4.0, 0, 2, 6])
    for given in (
        values,
        saved(tmp_path, values, "a.npy"),
        saved(tmp_path, "u\n4\n0\n2\n6\n"),
        xr.DataArray(values),
    ):
        start, x = start_of(given, domain=[1, 2])
        np.testing.assert_allclose(start, np.interp(x, np.linspace(1, 2, 4), values))
        np.testing.assert_allclose(start_of(given, boundary="periodic")[0], [4, 2, 0, 1, 2, 4, 6, 5])


def test_on_a_rectangle(tmp_path):
    x, y = np.linspace(0, 1, 3), np.linspace(0, 2, 4)
    values = x + 10 * y[:, None] + x * y[:, None]
    rows = "".join(f"{b!s} {a!s} {a + 10 * b + a * b!s}\n" for a in x for b in y)
    labelled = xr.DataArray(values.T, {"x": x, "y": y})
    for given in (values, labelled, saved(tmp_path, "y x u\n" + rows), saved(tmp_path, values, "a.npy")):
        start, along_x, along_y = start_of(given, length=[1, 2])
        np.testing.assert_allclose(start, along_x + (10 + along_x) * along_y[:, None])


SQUARE = [(x, y, 1 + x + 10 * y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)]


def on_the_square(header, row):
    return header + "".join(row.format(x=x, y=y, u=u, n=n) for n, (x, y, u) in enumerate(SQUARE, 1))


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (on_the_square("x,y,U,V\n", "{x},{y},{u},-{u}\n"), {}),
        (on_the_square('"x" "y" "u"\n', '"{n}" {x} {y} {u}\n'), {}),
        (on_the_square("", "{x} {y} {u}\n"), {}),
        (on_the_square("u,P:0,P:1,P:2\n", "{u},{x},{y},0\n"), {"x": "p:0", "y": "P:1"}),
        (on_the_square("", "{y},{x},7,{u}\n"), {"column": 4, "x": 2, "y": 1}),
        (np.array(SQUARE), {"column": 3}),
        ("Heights\n1 1.25 1.5 1.75 2\n11 11.25 11.5 11.75 12", {}),
        (",0,1\n0,1.0,2.0\n1,11.0,12.0\n", {}),
        ('"","V1","V2"\n"1",1,2\n"2",11,12\n', {}),
    ],
    ids=range(9),
)
def test_columns_on_a_square(content, keys, tmp_path):
    start, x, y = start_of(saved(tmp_path, content) | keys, length=[1, 1])
    np.testing.assert_allclose(start, 1 + x + 10 * y[:, None])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (on_the_square("u,P:0,P:1,P:2\n", "{u},{x},{y},0\n"), "None is named x and y.*x: …, y: …"),
        (on_the_square("a,b,c,d\n", "{x},{y},{u},0\n"), "leave a choice"),
        (on_the_square("", "{x},{y},{u},0\n"), "two readings"),
        (on_the_square("", "{n},{x},{y},{u}\n"), "two readings"),
        ("ncols 4\nnrows 2\nNODATA_value -9\n1 2 3 4\n5 6 -9 8\n", "no table that spdesweep reads"),
        ("0,1,2,3\n1.0,2.0,3.0,4.0\n1.0,2.5,3.0,4.0\n", "a header or values"),
        (",0,0.5,0.7,1\n0,1,2,3,4\n0.5,1,2,3,5\n1,1,2,3,6\n", "leave a choice"),
    ],
    ids=range(7),
)
def test_a_square_with_two_readings_is_refused(content, message, tmp_path):
    with pytest.raises(ConfigError, match=message):
        start_of(saved(tmp_path, content), length=[1, 1])


def two_fields(initial):
    fields = {name: {"diffusion": 1, "initial": initial} for name in "uv"}
    return load_sweep(REST | {"model": {"name": "two", "fields": fields}})


def test_each_field_takes_its_own_column_and_check_says_which(tmp_path):
    said = "\n".join(describe(two_fields(saved(tmp_path, "u,V\n-1,10\n0,11\n1,12\n"))))
    assert re.search(r'U₀.* 3 values from -1 to 1 .*: column "u"\)', said)
    assert re.search(r'U₀.* 3 values from 10 to 12 .*: column "V"\)', said)
    with pytest.raises(ConfigError, match=r'fields\.v\.initial.*no column "v"'):
        two_fields(saved(tmp_path, "x,u\n0,1\n1,3\n"))
    said = "\n".join(describe(two_fields(saved(tmp_path, "x,u\n0,1\n1,3\n") | {"column": "u"})))
    assert said.count('column "u", x from column "x"') == 2


@pytest.mark.parametrize(
    "content", ["u\n0\n0,5\n1,5\n", ",0\n0,0.0\n1,0.5\n2,1.5\n", "0.0\n0.5\n1.5\n", "0;0,5;1,5"]
)
def test_one_column_or_row(content, tmp_path):
    start, x = start_of(saved(tmp_path, content))
    np.testing.assert_allclose(start, np.interp(x, [0, 0.5, 1], [0, 0.5, 1.5]))


def test_a_run_goes_on_from_a_saved_path(tmp_path):
    first = computed(sweep_with("sin(pi*x)") | {"dx": [1 / 8, 1 / 16]}, tmp_path).sel(dx=1 / 8).isel(sample=3)
    later = computed(sweep_with([first.u_path, 0]), tmp_path / "later").isel(sample=0)
    np.testing.assert_allclose(later.u_path.squeeze(), first.u_path.squeeze()[:7], rtol=1e-14)


def test_the_key_holds_the_values_and_not_the_path(tmp_path, monkeypatch):
    works, compute = [], worker._compute
    monkeypatch.setattr(worker, "_compute", lambda *given: works.append(given[2]) or compute(*given))
    config = write_config(tmp_path, sweep_with({"file": "u0.dat"}))
    saved(tmp_path, CLEAN)
    first = from_file(config, tmp_path)
    (tmp_path / "u0.dat").rename(tmp_path / "moved.csv")
    works.clear()
    assert_same_numbers(from_file(write_config(tmp_path, sweep_with({"file": "moved.csv"})), tmp_path), first)
    assert not works
    saved(tmp_path, CLEAN.replace("1.5", "1.6"), "moved.csv")
    assert not from_file(config, tmp_path).u_path.equals(first.u_path) and works


def test_a_resolved_config_needs_no_file_and_may_be_large(tmp_path):
    config = write_config(tmp_path, sweep_with(saved(tmp_path, np.arange(300_000.0)) | {"file": "u0.dat"}))
    given = load_file(config)
    (tmp_path / "u0.dat").unlink()
    config.write_text(given.as_json())
    assert config.stat().st_size > 3e6 and load_file(config).as_json() == given.as_json()


def test_run_takes_a_path_or_a_whole_config(tmp_path):
    saved(tmp_path, CLEAN)
    config = write_config(tmp_path, sweep_with({"file": "u0.dat"}))
    by_path = spdesweep.run(str(config), tmp_path / "results", cores=1).load()
    whole = {"sweeps": [json.loads(by_path.attrs["config"])]}
    assert spdesweep.run(whole, tmp_path / "results", cores=1).cpu_seconds.equals(by_path.cpu_seconds)
    with pytest.raises(ConfigError, match="holds 2 sweeps"):
        spdesweep.run({"sweeps": [sweep_with(0) | {"name": name} for name in "ab"]})


class _Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1\n0.5,nan\n1,1\n", '"nan" on line 2'),
        ("0,1.O\n0.5,1\n1,1\n", '"1.O" on line 1'),
        ("x,u\n0,1\n0.5,\n0.7,1\n0.8,1\n1,1\n", "nothing on line 3"),
        ("0,1\n0.5,1\n1,1\nSum,3\n", '"Sum" on line 4'),
        ("0,1\n0.25,1\n0.5,1\n", r"x from 0 to 0.5, which does not cover the domain \[0, 1\]"),
        ("0.25,1\n0.5,1\n0.75,1\n", "does not cover"),
        ("0,1\n0,2\n1,1\n", "x = 0 twice"),
        ("0,1,2\n1,2,3\n", "2 rows of 3 values"),
        ("u\n1\n2\n#N/A\n4\n", '"#N/A" on line 4'),
        ("#DIV/0!\n2\n3\n", '"#DIV/0!" on line 1'),
        ('u\n1.0\n""\n3.0\n', "nothing on line 3"),
        ("x,u\nO,1\n0.5,1\n1,1\n", "on line 2"),
        ("0\n5.0\n6.0\n", "line 1, which has two readings"),
        ("x\tu\n0\t1,000\n1\t2,500\n", '"1,000" on line 2, whose comma has two readings'),
        ("x;u\n0;1.000\n0,5;2\n1;3\n", "two readings"),
        ("0,5\n1,6\n2,7\n3,8\n", "None is named x.*column: …, x: …"),
        ("w,u\n-1,5\n0,6\n1,7\n", "None is named x"),
        ("x,a,b\n0,1,2\n1,2,3\n", "leave a choice"),
        ("x,u,u\n0,1,2\n1,2,3\n", '2 columns named "u"'),
        ("u,x\n0,1,2\n1,2,3\n5,2,3\n", "header .* does not fit"),
        ('x,u\n0,"1\n1,2\n', "not closed"),
        ("Profile at 20 °C\n0 1\n1 2\n".encode("cp1252"), "Save it as UTF-8"),
        ("", "no row of numbers"),
        ("5\n", r"shape \(1,\)"),
        (np.array([1, np.inf, 2]), r"inf among its values, at the index \[1\]"),
        (np.ones((3, 4)), r"shape \(3, 4\), but the domain has 1 axis"),
        (np.ones((3, 4, 2)), r"shape \(3, 4, 2\)"),
        (np.ones(3, complex), "Give real numbers"),
        (np.array([_Trap()] * 3), "never loaded"),
        (pickle.dumps(_Trap()), "never loaded"),
        (np.zeros(tables.MAX_VALUES + 1, np.int8), "the limit is 1,000,000"),
        (b"\x93NUMPY\x01\x00\x05", "damaged"),
        (b"PK\x03\x04", ".npz"),
    ],
    ids=range(33),
)
def test_faults_are_named(content, message, tmp_path):
    with pytest.raises(ConfigError, match=f"model.fields.u.initial.*{message}"):
        load_sweep(sweep_with(saved(tmp_path, content)))


def test_a_missing_and_a_huge_file_are_refused(tmp_path):
    with pytest.raises(ConfigError, match=r"none\.csv is no file"):
        load_sweep(sweep_with({"file": "none.csv"}))
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(ConfigError, match="the limit is 50,000,000"):
        load_sweep(sweep_with({"file": tmp_path / "huge"}))
