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

from benchmarks import peers
from benchmarks.peers import Case
from benchmarks.rectangle_peers import Square
from spdesweep.model.cell import Cell
from spdesweep.space.methods import SPACES
from spdesweep.sweep.loading import load_sweep

REPEATS = 3
# A peer runs again until it has had this long.
PEER_SECONDS = 4.0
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
    "Cahn–Hilliard": (Case("cahn_hilliard"), IMPLICIT),
    "DIB": (Case("dib"), IMPLICIT),
    "Burgers": (Case("burgers", "theta_imex"), BATCHED),
    "tanh reaction": (Case("tanh"), IMPLICIT),
    "spectral IMEX": (Case(scheme="theta_imex", space="spectral"), BATCHED),
    "explicit Euler": (Case(theta=0, dt=1e-5), EXPLICIT),
}
COLUMNS = ["NumPy", "SciPy", "JAX"]


def cell_of(case: Case, sigma: float = 1, seed: int = 0, noise: str = "linear") -> Cell:
    fields: dict = {"u": {"initial": ["sin(pi*x)", "-sin(pi*x)/2"]}}
    if case.model in REACTIONS:
        fields["u"]["reaction"] = REACTIONS[case.model]
    if case.model == "dib":
        fields["u"]["initial"] = ["sin(pi*x)/2", "-sin(pi*x)/4"]
        fields["v"] = {"initial": ["alpha + sin(pi*x)/10", "alpha - sin(pi*x)/10"]}
    model: dict = {"base": "ginzburg_landau" if case.model in REACTIONS else case.model, "fields": fields}
    model["space"] = case.space
    if isinstance(case, Square):
        fields["u"]["initial"] = [f"{text}*sin(pi*y)" for text in fields["u"]["initial"]]
        model["length"] = [1, 1]
    keys = {key: getattr(case, key) for key in ("scheme", "theta", "dt", "steps", "paths")}
    keys |= {"model": model, "noise": noise, "sigma": sigma, "dx": 1 / case.intervals, "seed": seed}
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
    from spdesweep.experiments.contractivity.window_run import simulate_window

    return simulate_window(cell)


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
        assert abs(answer - with_noise["log_ms_gap"][-1]) < 6 * with_noise["log_ms_gap_se"][-1], name
        best, ratios[name] = min(best, *mine), min(theirs) * unit(case) / min(mine)
    return best, ratios


def print_row(title: str, mine: float, ratios: dict[str, float]) -> None:
    texts = {name: f"{ratio:.{ratio < 9.95:d}f}×" for name, ratio in ratios.items()}
    cells = [texts.pop(name, "") for name in COLUMNS]
    others = ", ".join(f"{name} {text}" for name, text in texts.items())
    print(f"| {title} | {mine:.1f} | {' | '.join(cells)} | {others} |".replace("  ", " "), flush=True)


def stated_limit(case: Case) -> None:
    """The normals plus the sweeps that plain Newton needs, each timed alone and in the first-level cache."""
    from spdesweep.experiments.contractivity.window_run import WindowRun
    from spdesweep.jit import native
    from spdesweep.jit.lanes import Code
    from spdesweep.solver.step import equations, kernel_layout, newton
    from spdesweep.solver.step.stepper import kernel_for
    from tests.cells import without_chord

    def write_repeat(code: Code) -> None:
        with code.loop(code.integer(200)):
            code.call(*code.arguments[:4])

    cell = cell_of(case)
    compiled, sweeps = kernel_for(cell), []
    batch = WindowRun(cell, range(compiled.width))
    stepper = batch.stepper = without_chord(batch.stepper)
    for step in range(5, case.steps + 1, 5):
        batch.advance_to(step)
        sweeps.append(batch.population.pairs[0, kernel_layout.SWEEPS : kernel_layout.SWEEPS + 2, 0].sum())

    def alone(routine: int, *arrays: np.ndarray) -> float:
        repeat = native.build(compiled.width, write_repeat)
        best = min(seconds(repeat, routine, *arrays) for _ in range(200))
        return best / 200 * 1e9 / (compiled.width * cell.unknowns)

    normals = alone(stepper.draw, stepper.request, stepper.normals)
    routine = native.build(
        compiled.width, newton.write_sweep, compiled.terms, equations.implicit_equation(compiled.terms, False)
    )
    sweep = alone(routine.address, stepper.tables, batch.population.pairs, stepper.work)
    limit = normals + np.mean(sweeps) * sweep
    print(
        f"limit: normals {normals:.1f} ns + {np.mean(sweeps):.1f} sweeps of {sweep:.1f} ns = {limit:.1f} ns"
    )
    print(f"  spdesweep takes {ours(case) / limit:.2f} times that", flush=True)


def over_theta() -> None:
    """From θ = ½ up: below, the case blows up within a few steps and there is nothing to time."""
    cases = [Case(theta=theta) for theta in np.linspace(0.5, 1, 11).round(2)]
    mine = min(sum(seconds(simulate, cell_of(c, seed=seed)) for c in cases) for seed in (11, 12))
    theirs = sum(min(seconds(run, 1.0) for _ in range(2)) for run in map(peers.jax_peer, cases))
    print_row("11 values of θ", mine * unit(cases[0]) / len(cases), {"JAX": theirs / mine})


def across_schemes() -> None:
    """Under additive noise where the scheme needs it."""
    for scheme in ("bdf2", "accelerated_exponential", "positive_splitting"):
        noise = "additive" if scheme == "accelerated_exponential" else "linear"
        cases = Case(scheme=scheme), Case(scheme="theta_imex")
        turns = [
            [seconds(simulate, cell_of(own, seed=seed, noise=noise)) for own in cases] for seed in range(5)
        ]
        print(f"{scheme} takes {np.divide(*np.min(turns, axis=0)):.1f} times θ-IMEX", flush=True)


def across_spaces() -> None:
    for scheme in ("theta_maruyama", "theta_imex", "exponential_euler"):
        turns = [[ours(Case(scheme=scheme, space=space)) for space in SPACES] for _ in range(REPEATS)]
        own = np.min(turns, axis=0)
        listed = ", ".join(f"{space} {cost / own[0]:.2f}×" for space, cost in zip(SPACES, own, strict=True))
        print(f"{scheme} by space: {listed}", flush=True)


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
        print(f"| Case | ns for a pair, node and step | {peers_take} | Others |\n{'|---' * 6}|")
        for title in sys.argv[1:] or CASES:
            print_row(title, *compare(*CASES[title]))
        if not sys.argv[1:]:
            over_theta()
            stated_limit(Case())
            across_schemes()
            across_spaces()
            across_sizes()


if __name__ == "__main__":
    main()
