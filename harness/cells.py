"""Single cells, run in this process."""

from functools import partial

import numpy as np

from spdesweep.analysis.rates import window_rates
from spdesweep.experiments.contractivity import judgement
from spdesweep.experiments.contractivity.follow_up import FollowUp
from spdesweep.experiments.contractivity.pooling import pool_batches
from spdesweep.experiments.contractivity.window import batches_of
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.experiments.contractivity.window_verdict import judge_window
from spdesweep.model.cell import Status, sample_steps
from spdesweep.model.semidiscrete import system_of
from spdesweep.report.text.notes import in_words
from spdesweep.schemes import SCHEMES
from spdesweep.solver.step.increments import IncrementCache
from spdesweep.solver.step.kernel import StageRoutines
from spdesweep.sweep.linear_rates import conserves_gap, rate_at
from spdesweep.sweep.loading import load_sweep
from spdesweep.theory.growth import growth_of
from tests.rectangle import DenseRectangle
from tests.reference import Dense

BASE = {"model": "ginzburg_landau", "noise": "linear", "theta": 1, "dt": 1e-3, "dx": 1 / 16, "steps": 50}


FAMILIES = [name for name, scheme in SCHEMES.items() if scheme.theta is None]
# The others need additive noise, or terms that vanish with the state.
_FOR_SOME_PROBLEMS = "accelerated_exponential", "positive_splitting", "strang_splitting"
FOR_ANY_PROBLEM = [name for name in FAMILIES if name not in _FOR_SOME_PROBLEMS]


def cell_of(**keys):
    sweep = load_sweep(BASE | keys)
    return sweep.cell((0,) * len(sweep.shape))


def one_field(reaction=0, initial=("sin(pi*x)", 0), diffusion=1, **model):
    field = {"diffusion": diffusion, "reaction": reaction, "initial": list(initial)}
    return {"name": "mine", "fields": {"u": field}, **model}


def finished(run):
    while not run.is_over:
        run.advance()
    return run.records()


def simulate_window(cell):
    """All batches of a cell's window, pooled."""
    return pool_batches([cell], [[finished(batch.start(cell))[0] for batch in batches_of(cell)]])[0]


def measured(**keys):
    """The variables of the cell's window."""
    cell = cell_of(**keys)
    values, time = simulate_window(cell), sample_steps(cell.steps, cell.samples) * cell.dt
    rates = window_rates(time, cell.dt, cell.paths, values)
    return values | {name: float(value) for name, value in rates.items()} | {"time": time}


def followed(cell, follow_up):
    run = follow_up.start(cell)
    while run.outcome is None:
        run.advance()
    return run.outcome


def _judged(keys):
    sweep = load_sweep(BASE | keys)
    cell, window, work, outcome = cell_of(**keys), measured(**keys), 0, None
    found = follow_up = judge_window(cell, window, sweep.limits(cell))
    while isinstance(follow_up, FollowUp):
        found = (outcome := followed(cell, follow_up)).finding
        follow_up, work = follow_up.after(cell, found), work + found.steps * found.paths
    # A sweep of one cell has no studies, and no other cells.
    is_neutral = partial(conserves_gap, sweep, (0,) * len(sweep.shape))
    evidence = judgement.CellEvidence(cell.dt, found, [], lambda: outcome, list, is_neutral)
    return cell, window, judgement.finding_of(evidence), work


def finding_of(**keys):
    return _judged(keys)[2]


def concluded(**keys):
    """The window's variables, and the verdict after all rounds of follow-ups."""
    cell, window, found, work = _judged(keys)
    names = "long_rate", "long_rate_se", "long_rate_low", "long_rate_high"
    of_a_step = found.rate, found.stated_se, *found.rate_interval
    rates = {name: value / cell.dt for name, value in zip(names, of_a_step, strict=True)}
    words = {
        "verdict": found.reason.verdict,
        "reason": found.reason.name,
        "advice": in_words(found.notes(cell.dt)),
    }
    return window | rates | words | {"steps_used": found.steps, "paths_used": found.paths, "pair_steps": work}


def drive(cell, normals=None):
    """Run without resampling, on normals[path, step, process, node or face] if given.

    Returns the first and last fields as [U or Y, path, field, node], the normals used, and the batch.
    """
    batch, noise = WindowRun(cell, range(cell.paths), resample=False), cell.problem.noise
    blocks, _, width = batch.population.pairs.shape
    rows, processes = len(batch.stepper.normals), noise.terms[0].processes
    is_by_node = not noise.is_conservative and noise.terms[0].law.covariance != "scalar"
    order = system_of(cell.problem, cell.grid).order if is_by_node else np.arange((rows - 3) // processes)
    lanes = np.zeros((blocks * width, cell.steps, rows))
    if normals is not None:
        lanes[: cell.paths, :, : rows - 3] = normals[..., order].reshape(cell.paths, cell.steps, -1)
    stored = lanes.reshape(blocks, width, cell.steps, rows).transpose(0, 2, 3, 1).copy()
    cache = IncrementCache(stored, np.full(blocks, 0 if normals is None else cell.steps))
    batch.stepper, first = batch.stepper._replace(cache=cache), batch.fields()
    batch.advance_to(cell.steps)
    used = stored.transpose(0, 3, 1, 2).reshape(-1, cell.steps, rows)[: cell.paths, :, : rows - 3]
    used = used.reshape(cell.paths, cell.steps, processes, -1)
    return first, batch.fields(), used[..., np.argsort(order)], batch


def assert_agrees(model, noise, intervals=6, atol=5e-9, by_hand=None, **keys):
    """With the dense reference, or with a step `by_hand`, path by path on the same increments."""
    keys = {"dx": None, "intervals": intervals, "steps": 5, "paths": 2, "theta": 0.6} | keys
    keys["samples"] = 3  # Between samples, a step starts from what the last one left.
    cell = cell_of(model={"name": "mine"} | model, noise={"name": "mine"} | noise, **keys)
    first, last, normals, batch = drive(cell)
    assert batch.failure.status == Status.DONE
    dense = (DenseRectangle if cell.grid.is_rectangle else Dense)(model, noise, intervals, cell.sigma)
    expected, theta = first.copy(), cell.scheme.theta_for(cell.theta)
    family = next((name for name in FAMILIES if SCHEMES[name].step == cell.scheme.step), None)
    is_plain = noise.get("covariance") == "white" and not cell.problem.noise.is_coloured
    size = cell.sigma * np.sqrt(cell.dt / (dense.mesh.volume if is_plain else 1))
    for side, path in np.ndindex(2, cell.paths):
        past = None
        for step in range(cell.steps):
            now, time = (expected[side, path].copy(), size * normals[path, step]), step * cell.dt
            if by_hand:
                expected[side, path] = by_hand(dense, *now, cell.dt, time, past)
            else:
                expected[side, path] = dense.step(*now, family, theta, cell.dt, time, past)
            past = now
    np.testing.assert_allclose(last, expected, atol=atol)
    assert abs(last - first).max() > 1e-4


def without_chord(stepper):
    routines = stepper.routines.copy()
    routines[..., StageRoutines._fields.index("chord_start")] = 0
    return stepper._replace(routines=routines)


def fields(boundary="periodic", length=1, **by_name):
    """A model whose fields are given as (reaction, initial) or (reaction, initial, diffusion)."""
    typed = {
        name: dict(zip(("reaction", "initial", "diffusion"), parts, strict=False))
        for name, parts in by_name.items()
    }
    return {"name": "mine", "boundary": boundary, "length": length, "fields": typed}


def scalar(g):
    return {"name": "scalar", "g": g, "covariance": "scalar"}


def moments_of(**keys):
    """The cell's `moments`, without any proof of contraction."""
    sweep = load_sweep(BASE | keys)
    cell = sweep.cell(place := (0,) * len(sweep.shape))
    growth = growth_of(system_of(cell.scaled, cell.grid), cell.sigma, cell.scales)
    return growth.moments(
        cell.method, cell.dt, rate_at(sweep, place, cell.method, cell.dt)[0], is_proved=False
    )
