"""Single cells, run in this process."""

import numpy as np

from spdesweep.analysis.rates import window_rates
from spdesweep.config.loading import load_sweep
from spdesweep.longrun.follow_up import FollowUp
from spdesweep.longrun.trial import Trial
from spdesweep.longrun.window import judge_window
from spdesweep.problem.cell import sample_steps
from spdesweep.problem.semidiscrete import system_of
from spdesweep.solver.ensemble.batch import Batch, simulate
from spdesweep.solver.step.increments import Kept

BASE = {"model": "ginzburg_landau", "noise": "linear", "theta": 1, "dt": 1e-3, "dx": 1 / 16, "steps": 50}


def cell_of(**keys):
    return load_sweep(BASE | keys).cell((0,) * 7)


def one_field(reaction=0, initial=("sin(pi*x)", 0), diffusion=1, **model):
    field = {"diffusion": diffusion, "reaction": reaction, "initial": list(initial)}
    return {"name": "mine", "fields": {"u": field}, **model}


def measured(**keys):
    """The variables of the cell's window."""
    cell = cell_of(**keys)
    values, time = simulate(cell), sample_steps(cell.steps, cell.samples) * cell.dt
    rates = window_rates(time, cell.dt, cell.paths, values)
    return values | {name: float(value) for name, value in rates.items()} | {"time": time}


def followed(cell, follow_up):
    trial = Trial(cell, follow_up)
    while trial.outcome is None:
        trial.advance()
    return trial.outcome


def concluded(**keys):
    """The window's variables, and the verdict after all rounds of follow-ups."""
    sweep = load_sweep(BASE | keys)
    cell, window, work = sweep.cell((0,) * 7), measured(**keys), 0
    found = follow_up = judge_window(cell, window, sweep.limits(cell))
    while isinstance(follow_up, FollowUp):
        found = followed(cell, follow_up).finding
        follow_up, work = follow_up.after(cell, found), work + found.steps * found.paths
    rates = {"long_rate": found.rate / cell.dt, "long_rate_se": found.rate_se / cell.dt}
    words = {"verdict": found.reason.verdict, "reason": found.reason.name, "advice": found.advice(cell.dt)}
    return window | rates | words | {"steps_used": found.steps, "paths_used": found.paths, "pair_steps": work}


def drive(cell, normals=None):
    """Run without resampling, on normals[path, step, field, node] if given.

    Returns the first and last fields as [U or Y, path, field, node], the normals used, and the batch.
    """
    batch = Batch(cell, range(cell.paths), resample=False)
    blocks, _, width = batch.population.pairs.shape
    order, rows = system_of(cell.problem, cell.grid).order, len(batch.stepper.normals)
    lanes = np.zeros((blocks * width, cell.steps, rows))
    if normals is not None:
        lanes[: cell.paths, :, : rows - 3] = normals[..., order].reshape(cell.paths, cell.steps, -1)
    stored = lanes.reshape(blocks, width, cell.steps, rows).transpose(0, 2, 3, 1).copy()
    kept = Kept(stored, np.full(blocks, 0 if normals is None else cell.steps))
    batch.stepper, first = batch.stepper._replace(kept=kept), batch.fields()
    batch.advance_to(cell.steps)
    used = stored.transpose(0, 3, 1, 2).reshape(-1, cell.steps, rows)[: cell.paths, :, : rows - 3]
    if cell.problem.noise.covariance == "scalar":
        return first, batch.fields(), used[..., None], batch
    used = used.reshape(cell.paths, cell.steps, -1, cell.grid.size)
    return first, batch.fields(), used[..., np.argsort(order)], batch


def without_chord(stepper):
    return stepper._replace(
        **{way: getattr(stepper, way)._replace(chord_step=0) for way in ("together", "apart")}
    )
