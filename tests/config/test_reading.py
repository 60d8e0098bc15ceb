import contextlib
import json
import re
import subprocess
import sys

import jsonschema
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.cells import one_field
from harness.sweeps import ROOT, SMALL, write_config
from spdesweep.cli import main
from spdesweep.config import schema
from spdesweep.config.document import parse_document
from spdesweep.errors import ConfigError
from spdesweep.sweep.loading import json_schema, load_document, load_file, load_sweep

PLAIN = """sweeps:
  - name: plain  # café
    model: [ginzburg_landau]
    noise: [linear]
    scheme: [theta_imex]
    theta: [0.5, 1]
    dt: [0.001]
    dx: [0.015625]
    steps: 500
"""
SHIPPED = [*sorted(ROOT.glob("config/**/*.yaml")), ROOT / "spdesweep/starter.yaml"]


def read(text):
    return load_document(parse_document(text, "sweep.yaml"))


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        PLAIN.replace("\n", "\r\n").encode(),
        json.dumps(yaml.safe_load(PLAIN), indent="\t").encode(),
        *(
            PLAIN.replace(old, new).encode()
            for old, new in [
                ("[0.001]", "1e-3"),
                ("[0.015625]", "1/64"),
                ("500", '"500"'),
                ("500", "5e2"),
                ("[0.5, 1]", "['1', .5]"),
                ("[0.5, 1]", "{from: 1/2, to: 1, count: 2}"),
                ("scheme: [theta_imex]", "Scheme: Theta-IMEX"),
                ("[ginzburg_landau]", "GINZBURG-LANDAU"),
                ("[0.5, 1]", "{from: 0.5, to: 1.2, step: 0.5}"),
                ("theta:", "θ:"),
                ("dt:", "Δt:"),
                ("dx: [0.015625]", "intervals: 64"),
                ("dx: [0.015625]", "Δx: 0.01562\n    σ: 1"),
                ("sweeps:\n  - ", "    "),
            ]
        ),
    ],
    ids=range(19),
)
def test_ways_to_type_the_same_config(content, tmp_path):
    (tmp_path / "sweep.yaml").write_bytes(content)
    assert load_file(tmp_path / "sweep.yaml").as_json() == read(PLAIN).as_json()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.015625]", "0.03", r":8: sweeps\[0\].dx: 0.03 does not divide .* Nearest: 1/33, 1/34"),
        ("[0.001]", "0,001", r":7: .*Write 0.001"),
        ("[0.5, 1]", "[0,5, 1]", r":6: .*decimal comma"),
        ("[0.5, 1]", "[0.5, 1/2]", r":6: .*given twice"),
        ("[0.5, 1]", "1.5", r":6: .*theta: 1.5 is out of range. Give a value from 0 to 1"),
        ("steps: 500", "steps: 500\n    steps: 5", r':10: duplicate key "steps", first given on line 9'),
        ("steps: 500", "stepz: 500", r':9: .*unknown key "stepz". Did you mean "steps"'),
        ("steps: 500", "steps: 500\n    t-end: 1", r":10: .*Keep one"),
        ("[linear]", "liner", r':4: .*Did you mean "linear"'),
        ("name: plain", r'name: "\ud83d\ude00\ud83d"', r":2: .*😀.*not allowed as a name"),
        ("name: plain", "name: ../up", r":2: .*not allowed as a name"),
        ("[ginzburg_landau]", "{base: dib, name: '<b>x</b>'}", r":3: .*not allowed as a name"),
        ("[ginzburg_landau]", "{base: dib, name: '=SUM(A1)'}", r":3: .*not allowed as a name"),
        ("[ginzburg_landau]", "{base: dib, parameters: {rh: 1}}", r'Did you mean "rho"'),
        ("[ginzburg_landau]", "{base: dib, parameters: {C: D}}", r"is a circle"),
        ("[ginzburg_landau]", "{base: dib, fields: {u: {reaction: exit()}}}", r'unknown function "exit"'),
        ("[ginzburg_landau]", "{base: dib, fields: {u: {reaction: log(-u)}}}", r"inside its domain"),
        ("steps: 500", "nodes: 64", r'unknown key "nodes". The mesh is given by "intervals"'),
        ("steps: 500", "steps: 10,000", r":9: .*Write 10000 without separators"),
        ("[theta_imex]", "implicit_euler", r":5: .*Use one of"),
        ("[ginzburg_landau]", "{base: dib, boundary: robin}", r"For a Robin end use neumann"),
        ("[ginzburg_landau]", "{base: dib, boundary: [periodic, neumann]}", r"only one end is periodic"),
        ("[ginzburg_landau]", "{base: dib, domain: [1, 0]}", r"domain: -1 is out of range"),
        ("[ginzburg_landau]", "{base: dib, fields: {u: {diffusion: x - 0.5}}}", r"diffusion: is -0.49"),
        ("[ginzburg_landau]", "{base: dib, fields: {u: {diffusion: 1 + u}}}", "as drift"),
        ("[ginzburg_landau]", "{base: dib, fields: {u: {boundary_slope: 1}}}", r"Make that end neumann"),
        ("[ginzburg_landau]", "{base: dib, parameters: {d1: [1, -1]}}", r"diffusion: -1 .*With d1 = -1"),
        ("steps: 500", "parameters: {rho: [1, 2]}", r':9: .*no equation depends on "rho"'),
        ("[linear]", "{name: linear, covariance: gaussian}", r'needs "correlation_length"'),
        ("[linear]", "{name: linear, covariance: q_wiener, spectrum: 2 - k}", r"is -1 at k = 3"),
        ("[linear]", "{name: linear, covariance: scalar, conservative: true}", r"nodal or white"),
        (
            "[linear]\n    scheme: [theta_imex]",
            "{name: linear, conservative: true}\n    scheme: theta_milstein",
            r":5: .*Lévy areas, as the noise is conservative. These serve: .*heun",
        ),
        (
            "[ginzburg_landau]\n    noise: [linear]\n    scheme: [theta_imex]",
            "dib\n    noise: {name: n, g: {u: v, v: 1}}\n    scheme: theta_milstein",
            r'Lévy areas, as the g of "u" depends on "v"',
        ),
        ("[0.015625]", "1e-9", r"over 100,000 intervals"),
        ("[0.5, 1]", "&a {from: 0, to: 1, count: 9999}\n    sigma: *a", r"exceed the limit of 2,000,000"),
        ("[0.5, 1]", "[" * 50 + "]" * 50, r"nested deeper"),
        ("[0.5, 1]", "&a [*a]", r"past the limit"),
    ],
)
def test_errors_name_the_place_and_the_fix(old, new, message):
    with pytest.raises(ConfigError, match=message) as raised:
        read(PLAIN.replace(old, new))
    assert str(raised.value).startswith("sweep.yaml:")


@settings(max_examples=500)
@given(st.sampled_from(SHIPPED), st.data())
def test_mangled_configs_give_a_result_or_a_clean_error(path, data):
    words = re.findall(r"\w+|\W", re.sub(r"#.*", "", path.read_text()))
    junk = st.sampled_from(
        [*"[]{}:,-&*!|>'\"\n\t%0", "", "null", "1e999", "nan", "-1", "true", "<<", "é", *words]
    )
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(junk)
    try:
        config = read("".join(words))
    except ConfigError as error:
        assert str(error).startswith("sweep.yaml")
    else:
        assert read(config.as_json()).as_json() == config.as_json()


@settings(max_examples=500)
@given(
    st.sampled_from(list(schema.SweepSpec.model_fields)),
    st.recursive(
        st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
        lambda inner: (
            st.lists(inner, max_size=3)
            | st.dictionaries(st.sampled_from(["name", "g", "base", "fields", "u", "from", "to", 1]), inner)
        ),
        max_leaves=5,
    ),
)
def test_any_python_value_gives_a_sweep_or_a_clean_error(key, value):
    with contextlib.suppress(ConfigError):
        assert load_sweep(SMALL | {key: value}).size >= 1


def test_a_base_changes_only_what_is_given_and_derived_parameters_follow():
    def digest(model):
        return load_sweep(SMALL | {"model": model}).problem((0,) * 7).digest

    assert digest({"base": "dib", "name": "other", "parameters": {"rho": "2/2"}}) == digest("dib")
    following, fixed = ({"base": "dib", "parameters": {"C": 6} | more} for more in ({}, {"D": "2.7/1.1"}))
    assert digest(following) != digest(fixed)


def test_the_json_schema_is_current_and_takes_the_shipped_configs():
    published = json.loads((ROOT / "workflow/schemas/config.schema.json").read_text())
    assert published == json_schema(), "run: spdesweep schema > workflow/schemas/config.schema.json"
    for path in SHIPPED:
        jsonschema.validate(yaml.safe_load(path.read_text()), published)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(yaml.safe_load(PLAIN.replace("steps", "stepz")), published)


def test_the_manual_covers_every_key():
    manual = (ROOT / "config/README.md").read_text()
    keys = {key for part in json_schema()["$defs"].values() for key in part["properties"]}
    assert [key for key in keys if f"`{key}`" not in manual] == []


def test_init_and_check(tmp_path, capsys):
    path = tmp_path / "sweep.yaml"
    assert main(["init", str(path)]) == main(["check", str(path)]) == 0
    assert re.search(r"\d+ cells, about .* of CPU time and [\d.]+ MB of disk", capsys.readouterr().out)
    path.write_text("sweeps: 3")
    assert main(["init", str(path)]) == main(["check", str(path)]) == main(["check", str(tmp_path)]) == 2
    assert path.read_text() == "sweeps: 3"


def test_check_shows_the_equation_as_understood_and_warns(tmp_path, capsys):
    field = {"diffusion": "1 + x", "reaction": "u(1 − u²) + 2u_xx", "boundary_value": [1, 2], "initial": 0}
    model = {
        "name": "Schlögl rod",
        "domain": [0, 2],
        "boundary": {"right": "neumann"},
        "fields": {"u": field},
    }
    noise = {"name": "linear", "covariance": "white", "interpretation": "stratonovich"}
    sweep = SMALL | {
        "name": "été 1",
        "model": model,
        "noise": noise,
        "scheme": ["semi_implicit_euler", "heun"],
    }
    assert main(["check", str(write_config(tmp_path, sweep))]) == 0
    said = capsys.readouterr().out
    for words in (
        "du = [((1 + x)*u_x)_x + u*(1 - u^2) + 2*u_xx] dt",
        "u = 1 on the left, u_x = 0 on the right",
        "(white, Stratonovich): σ*u∘dW",
        "semi_implicit_euler: diffusion and hyperdiffusion implicit, reaction explicit",
        "heun: all explicit",
        'boundary_value 2 of "u" is not held at a neumann end',
        "holds diffusion, which semi_implicit_euler will take explicitly",
        "no limit as Δx → 0",
        "theta has no effect",
    ):
        assert words in said
    for path in SHIPPED:
        assert main(["check", str(path)]) == 0 and "warning" not in capsys.readouterr().out


def test_names_that_a_config_defines_win():
    def reaction(text, **model):
        sweep = load_sweep(SMALL | {"model": one_field(text, **model)})
        return sweep.problem((0,) * 7).model.reactions

    own = {"t": 2, "e": 3, "sigma": 5, "dx": 7, "u_x": 11, "rand": 13, "sign": 17}
    assert reaction("t*e*sigma*dx*u_x*rand*sign*u", parameters=own) == reaction("510510*u")


def test_reading_a_config_imports_nothing_heavy():
    script = "import sys, spdesweep.cli as c; c.main(['check', 'config/config.yaml']); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert "pydantic" in modules
    assert not {"llvmlite", "matplotlib", "xarray", "scipy"} & set(modules)


def test_comments_in_json():
    clean = '{"model": "ginzburg_landau", "noise": "additive",\n"dt": 0.1, "dx": 0.25, "dask": {"address": "tcp://a:1"}\n}'
    commented = "// mine\n" + clean.replace(",\n", ', // "a" b\n/* c\nd */').replace("\n}", ", // last\n}")
    assert parse_document(commented, "c").data == parse_document(clean, "c").data
    assert parse_document(commented, "c").lines["dt",] == 4
    for text in ("{\nmodel: dib, // mine\nnoise: additive}", "model: dib\n// mine\nnoise: additive"):
        with pytest.raises(ConfigError, match=r"c:3: .* start comments with #"):
            parse_document(text, "c")
    assert parse_document("{a: tcp://b, c: 1//2}", "c").data == {"a": "tcp://b", "c": "1//2"}
