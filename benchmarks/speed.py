"""The kernel on one core: against its peers, against its stated limit, and across sizes.

python -m benchmarks.speed [case ...]
"""

import dataclasses
import os
import platform
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import complex_field, peers, rectangle_peers
from benchmarks.limits import limit_of
from benchmarks.peers import Case
from benchmarks.rectangle_peers import Square
from spdesweep.model.cell import Cell
from spdesweep.sweep.loading import load_sweep

REPEATS = 3
# A peer runs again until it has had this long.
PEER_SECONDS = 2.0
BATCHED = {"NumPy": peers.numpy_peer, "JAX": peers.jax_peer}
IMPLICIT = BATCHED | {"SciPy": peers.scipy_peer}
REACTIONS = {"tanh": "2*tanh(u) - u", "burgers": "-diff(u^2)/2"}
EXPLICIT = {"diffrax": peers.diffrax_peer, "py-pde": peers.py_pde_peer}
CASES = {
    "benchmark case": (Case(), IMPLICIT),
    "IMEX": (Case(scheme="theta_imex"), IMPLICIT),
    "Milstein": (Case(scheme="theta_milstein"), BATCHED),
    "split-step": (Case(scheme="split_step"), BATCHED),
    "tamed IMEX": (Case(scheme="tamed_imex"), BATCHED),
    "exponential Euler": (Case(scheme="exponential_euler"), BATCHED),
    "tamed exponential": (Case(scheme="tamed_exponential"), BATCHED),
    "Heun": (Case(scheme="heun", dt=1e-5), BATCHED),
    "BDF2": (Case(scheme="bdf2"), BATCHED),
    "accelerated exponential": (Case(scheme="accelerated_exponential"), BATCHED),
    "positive splitting": (Case(scheme="positive_splitting"), BATCHED),
    "Cahn–Hilliard": (Case("cahn_hilliard"), IMPLICIT),
    "DIB": (Case("dib"), IMPLICIT),
    "Burgers": (Case("burgers", "theta_imex"), BATCHED),
    "tanh reaction": (Case("tanh"), IMPLICIT),
    "spectral IMEX": (Case(scheme="theta_imex", space="spectral"), BATCHED),
    "elements IMEX": (Case(scheme="theta_imex", space="elements"), BATCHED),
    "complex IMEX": (complex_field.CASE, complex_field.PEERS),
    "IMEX on 64²": (Square(scheme="theta_imex", intervals=64, paths=8), rectangle_peers.PEERS),
    "IMEX on 128²": (Square(scheme="theta_imex", intervals=128, paths=8), rectangle_peers.PEERS),
    "one path, backward Euler": (Case(members=1), IMPLICIT),
    "one path, IMEX": (Case(scheme="theta_imex", members=1), IMPLICIT),
    "one path, IMEX, gaussian": (Case(scheme="theta_imex", members=1, correlation_length=0.1), IMPLICIT),
    "explicit Euler": (Case(theta=0, dt=1e-5), EXPLICIT),
}
COLUMNS = ["NumPy", "SciPy", "JAX"]


def cell_of(case: Case, sigma: float = 1, seed: int = 0) -> Cell:
    fields: dict = {"u": {"initial": ["sin(pi*x)", "-sin(pi*x)/2"]}}
    if case.model in REACTIONS:
        fields["u"]["reaction"] = REACTIONS[case.model]
    if case.model == "dib":
        fields["u"]["initial"] = ["sin(pi*x)/2", "-sin(pi*x)/4"]
        fields["v"] = {"initial": ["alpha + sin(pi*x)/10", "alpha - sin(pi*x)/10"]}
    model: dict = {"base": "ginzburg_landau" if case.model in REACTIONS else case.model, "fields": fields}
    if case.model == "complex":
        model = {
            "name": "complex",
            "fields": {"u": fields["u"] | {"complex": True, "drift": complex_field.DRIFT}},
        }
    model["space"] = case.space
    if isinstance(case, Square):
        fields["u"]["initial"] = [f"{text}*sin(pi*y)" for text in fields["u"]["initial"]]
        model["length"] = [1, 1]
    keys = {key: getattr(case, key) for key in ("scheme", "theta", "dt", "steps", "paths")}
    noise: dict = {"name": case.noise}
    if case.correlation_length:
        noise |= {"covariance": "gaussian", "correlation_length": case.correlation_length}
    keys |= {"model": model, "noise": noise, "sigma": sigma, "dx": 1 / case.intervals, "seed": seed}
    keys["contractivity"] = case.members == 2
    return load_sweep(keys).cell((0,) * 7)


def seconds(function: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - started


def unit(case: Case) -> float:
    """From seconds to nanoseconds for one pair, node and step."""
    return 1e9 / (case.paths * case.nodes * case.steps)


def simulate(cell: Cell) -> dict:
    # Importing it fixes the cache folder, which main chooses.
    from harness.cells import simulate_window

    found = simulate_window(cell)
    if cell.is_paired:
        return found
    return {
        "log_ms_gap": np.log(found["ms_state"]),
        "log_ms_gap_se": found["ms_state_se"] / found["ms_state"],
    }


def ours(case: Case) -> float:
    """Each run has a seed of its own, so that none finds its increments already drawn."""
    return min(seconds(simulate, cell_of(case, seed=seed)) for seed in range(1, REPEATS + 1)) * unit(case)


def compare(case: Case, makers: dict) -> tuple[float, dict[str, float]]:
    """Our best time, and each peer's best over ours in the same turns. The answers must agree."""
    few, best, ratios = dataclasses.replace(case, paths=2), np.inf, {}
    without_noise, with_noise = simulate(cell_of(few, sigma=0)), simulate(cell_of(case))
    for name, make in makers.items():
        np.testing.assert_allclose(make(few)(0.0), without_noise["log_ms_gap"][-1], rtol=0, atol=1e-6)
        run, mine, theirs = make(case), [ours(case)], list[float]()
        # In turns, as a shared machine's speed drifts. Some peers compile in their first run.
        while sum(theirs) < PEER_SECONDS or len(theirs) < 1 + (name not in ("NumPy", "SciPy")):
            started = time.perf_counter()
            answer = run(1.0)
            theirs.append(time.perf_counter() - started)
            mine.append(ours(case))
        assert abs(answer - with_noise["log_ms_gap"][-1]) < 6 * with_noise["log_ms_gap_se"][-1] + 1e-6, name
        # Of a library's ways to solve, its fastest counts.
        library, ratio = name.split(",")[0], min(theirs) * unit(case) / min(mine)
        best, ratios[library] = min(best, *mine), min(ratio, ratios.get(library, np.inf))
    return best, ratios


def share_of_limit(case: Case) -> float:
    """The limit over our time, each the best of a few turns."""
    turns = [(limit_of(cell_of(case)) / case.nodes, ours(case)) for _ in range(2)]
    return float(np.divide(*np.min(turns, axis=0)))


def print_row(title: str, case: Case, makers: dict) -> None:
    mine, ratios = compare(case, makers)
    texts = {name: f"{ratio:.{ratio < 9.95:d}f}×" for name, ratio in ratios.items()}
    cells = [title, f"{mine:.1f}", f"{share_of_limit(case):.0%}", *(texts.pop(name, "") for name in COLUMNS)]
    others = ", ".join(f"{name} {text}" for name, text in texts.items())
    print(f"| {' | '.join(cells)} | {others} |".replace("  ", " "), flush=True)


def one_against_two() -> None:
    single, pair = np.min([(ours(Case(members=1)), ours(Case())) for _ in range(3)], axis=0)
    print(f"A single path's step costs {single / pair:.2f} of a pair's.", flush=True)


def over_theta() -> None:
    """From θ = ½ up: below, the case blows up within a few steps and there is nothing to time."""
    cases = [Case(theta=theta) for theta in np.linspace(0.5, 1, 11).round(2)]
    mine = min(sum(seconds(simulate, cell_of(c, seed=seed)) for c in cases) for seed in (11, 12))
    theirs = sum(min(seconds(run, 1.0) for _ in range(2)) for run in map(peers.jax_peer, cases))
    each = mine * unit(cases[0]) / len(cases)
    print(f"11 values of θ: {each:.1f} ns, and JAX takes {theirs / mine:.1f} times that", flush=True)


def across_sizes() -> None:
    by_nodes = [Case(intervals=n, paths=64 if n > 256 else 256) for n in (64, 256, 1024, 4096)]
    by_paths = [Case(paths=paths) for paths in (64, 1024, 4096)]
    for key, cases in (("intervals", by_nodes), ("paths", by_paths)):
        costs = {getattr(case, key): ours(case) for case in cases}
        listed = ", ".join(f"{size}: {cost:.1f} ns" for size, cost in costs.items())
        print(f"by {key}: {listed}; a factor {max(costs.values()) / min(costs.values()):.2f}", flush=True)


@contextmanager
def on_one_core() -> Iterator[None]:
    """And from an empty cache."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"], threadpool_limits(1):
        from spdesweep.jit.native import register_width, target

        info = Path("/proc/cpuinfo")
        name = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
        print(
            f"{name[1] if name else platform.machine()} ({target()[0]}), {register_width()} doubles a vector"
        )
        yield


def main() -> None:
    with on_one_core():
        peers_take = " | ".join(f"{name} takes" for name in COLUMNS)
        print(f"| Case | ns for a pair, node and step | Share of the limit | {peers_take} | Others |")
        print(f"{'|---' * 7}|")
        for title in sys.argv[1:] or CASES:
            print_row(title, *CASES[title])
        if not sys.argv[1:]:
            one_against_two()
            over_theta()
            across_sizes()


if __name__ == "__main__":
    main()
