"""Single cells, run in this process."""

import numpy as np

from spdesweep.analysis.verdicts import CURVES_NEEDED, judge
from spdesweep.config.loading import load_sweep
from spdesweep.problem.cell import sample_steps
from spdesweep.problem.semidiscrete import system_of
from spdesweep.solver.ensemble import Batch, simulate
from spdesweep.solver.increments import Kept

BASE = {"model": "ginzburg_landau", "noise": "linear", "theta": 1, "dt": 1e-3, "dx": 1 / 16, "steps": 50}


def cell_of(**keys):
    return load_sweep(BASE | keys).cell((0,) * 7)


def one_field(reaction=0, initial=("sin(pi*x)", 0), diffusion=1, **model):
    field = {"diffusion": diffusion, "reaction": reaction, "initial": list(initial)}
    return {"name": "mine", "fields": {"u": field}, **model}


def measured(**keys):
    """The cell's variables of both stores, theory aside."""
    cell = cell_of(**keys)
    values, time = simulate(cell), sample_steps(cell.steps, cell.samples) * cell.dt
    found = judge(time, cell.dt, cell.paths, {name: np.array([values[name]]) for name in CURVES_NEEDED})
    return values | {name: column[0] for name, column in found.items()} | {"time": time}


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
    batch.advance(cell.steps)
    used = stored.transpose(0, 3, 1, 2).reshape(-1, cell.steps, rows)[: cell.paths, :, : rows - 3]
    if cell.problem.noise.covariance == "scalar":
        return first, batch.fields(), used[..., None], batch
    used = used.reshape(cell.paths, cell.steps, -1, cell.grid.size)
    return first, batch.fields(), used[..., np.argsort(order)], batch
