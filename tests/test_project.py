import ast

from harness.sweeps import ROOT
from spdesweep.space.boundaries import BOUNDARIES

# Each imports only from those before it.
LAYERS = ["symbolic", "jit", "schemes", "space", "model", "solver", "theory", "experiments", "config"]
LAYERS += ["sweep", "store", "rounds", "execution", "analysis", "report", "workflow", "paths"]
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
        "spdesweep.sweep.linear_rates",
    ],
}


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
    assert importing("tests", ["benchmarks"]) == importing("harness", ["benchmarks"]) == []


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
