"""Equations whose terms are written out in NumPy, stepped by the dense reference's schemes."""

import numpy as np

from harness.cells import cell_of
from spdesweep.experiments.contractivity.window_run import WindowRun
from spdesweep.model.cell import Status
from spdesweep.model.noise import laws_of_processes
from spdesweep.model.semidiscrete import system_of
from spdesweep.solver.step.increments import IncrementCache
from tests import reference

SCHEMES = ["euler_maruyama", "theta_maruyama", "theta_imex", "exponential_euler"]


class ByHand(reference.Dense):
    """States are [field, node]. `noise` takes σ·ΔW of each Wiener process, and `roots` are those of Q."""

    def __init__(self, linear, reaction=None, noise=None, roots=None):
        self.linear, self.spec, self.roots = linear, {}, roots
        self.reaction = reaction or (lambda u, t: 0 * u)
        self.noise = noise or (lambda u, kicks, t: np.array(kicks))

    def linear_part(self, u, t=0.0):
        return np.array(self.linear(u, t))

    def correction(self, u, t):
        return sum(self.along_itself(u, kicks, t) for kicks in self.roots) / 2


def ghosted(values, left, right):
    return np.concatenate([[left], values, [right]])


def second(padded, dx):
    return np.diff(padded, 2, axis=0) / dx**2


def first(padded, dx):
    return (padded[2:] - padded[:-2]) / (2 * dx)


def between(padded):
    return (padded[1:] + padded[:-1]) / 2


def assert_steps_as(dense, model, noise, schemes=SCHEMES, atol=2e-8, **keys):
    """Path by path, on the increments that the kernel drew."""
    for scheme in schemes:
        keys = {
            "dx": None,
            "intervals": 6,
            "dt": 1e-3,
            "steps": 3,
            "paths": 1,
            "theta": 0.6,
            "sigma": 0.5,
        } | keys
        cell = cell_of(model={"name": "mine"} | model, noise={"name": "mine"} | noise, scheme=scheme, **keys)
        run, laws = WindowRun(cell, range(1), resample=False), laws_of_processes(cell.problem.noise)
        drawn = np.zeros((1, cell.steps, *run.stepper.normals.shape))
        run.stepper, expected = (
            run.stepper._replace(cache=IncrementCache(drawn, np.zeros(1, int))),
            run.fields()[:, 0],
        )
        start, order = expected.copy(), np.argsort(system_of(cell.problem, cell.grid).order)
        run.advance_to(cell.steps)
        assert run.failure.status == Status.DONE
        dense.spec = {"interpretation": noise.get("interpretation")}
        family = "theta_maruyama" if scheme == "euler_maruyama" else scheme
        for side, step in np.ndindex(2, cell.steps):
            rows = np.split(drawn[0, step, :, 0], np.cumsum([law.increments(cell.grid) for law in laws]))
            kicks = [
                (own if law.is_conservative or len(own) == 1 else own[order])
                * (cell.sigma * np.sqrt(cell.dt / (cell.grid.volume if law.covariance == "white" else 1)))
                for law, own in zip(laws, rows, strict=False)
            ]
            theta = cell.scheme.theta_for(cell.theta)
            expected[side] = dense.step(expected[side], kicks, family, theta, cell.dt, step * cell.dt)
        np.testing.assert_allclose(run.fields()[:, 0], expected, atol=atol, err_msg=scheme)
        assert abs(expected - start).max() > 1e-4
