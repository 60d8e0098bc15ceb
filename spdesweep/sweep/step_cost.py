"""The work in one step, counted in a few kinds, and the time that each kind takes.

Counts are the same on every run and machine. `python -m benchmarks.path_cost --fit` fits the times.
"""

from typing import Any, NamedTuple

import numpy as np

from spdesweep.model.cell import ITERATIONS, Cell
from spdesweep.model.forms import compiled
from spdesweep.model.noise import laws_of_processes
from spdesweep.model.problem import Problem
from spdesweep.model.terms import terms_of
from spdesweep.schemes.method import Method
from spdesweep.space.operators import MOST_DENSE_NODES
from spdesweep.symbolic.expressions import ARITHMETIC, DIFFERENCES, REDUCTIONS, Expr, nodes

# Nanoseconds for one path, on an AMD EPYC with AVX-512.
NANOSECONDS = {
    "call": 5.0,
    "pass": 0.03,
    "operation": 0.016,
    "normal": 0.63,
    "colouring": 0.03,
    "substitution": 0.096,
    "elimination": 0.034,
    "transform": 0.12,
    "product": 0.03,
    "orthogonalisation": 1.8,
}
_UNITS = dict(zip(NANOSECONDS, np.eye(len(NANOSECONDS)), strict=True))
# An elementary function takes as long as so many additions.
_FUNCTION = 25
# The damped iteration solves for one path at a time, at the price of a whole block.
_LANES = 16
# A reaction's flow takes about two substeps of six slopes, each with so many operations of its own.
_FLOW_SLOPES = 13
_FLOW_OPERATIONS = 20


class StepWork(NamedTuple):
    """Counts along the last axis, in the order of `NANOSECONDS`: for the increments and for one solution."""

    noise: np.ndarray
    solution: np.ndarray

    def seconds(self, solutions: int) -> Any:
        return 1e-9 * (self.noise + solutions * self.solution) @ np.array(list(NANOSECONDS.values()))


def operations_in(expressions: list[Expr]) -> int:
    return sum(1 if node.op in ARITHMETIC else _FUNCTION for node in nodes(expressions) if node.args)


def _transforms(size: np.ndarray) -> np.ndarray:
    """Count the work of a transform at one node. A short one is a dense product."""
    dense = 0.22 * size
    fast = np.log2(size + 1)
    return np.asarray(np.minimum(dense, fast))


def _function_of_operator(problem: Problem, size: np.ndarray) -> np.ndarray:
    """Return the work at one node of applying a function of A to all fields."""
    model = problem.model
    fields = len(problem.model.fields)
    by_modes = fields * _transforms(size) * _UNITS["transform"]
    dense = fields * size * _UNITS["product"]
    if not model.has_uniform_diffusion:
        return np.asarray(dense)
    has_no_modes = model.is_coupled and bool(model.is_advective or model.robin_ends or model.has_mixed_ends)
    is_dense = has_no_modes and not model.domain.is_translation_invariant
    return np.where(is_dense & (fields * size <= MOST_DENSE_NODES), fields * dense, by_modes)


def _usual_iterations(problem: Problem, method: Method) -> np.ndarray:
    """Guess the `ITERATIONS` of a step that has not been taken yet."""
    stages = sum(bool(stage.reaction) for stage in method.stages)
    return np.eye(len(ITERATIONS))[0] * stages * (0 if problem.model.is_linear else 3)


def _noise_sets(problem: Problem, method: Method) -> int:
    """A convolution draws a second set of increments, or where the modes are coupled about a dozen."""
    is_by_mode = {term.law.covariance for term in problem.noise.terms} <= {"nodal", "white", "q_wiener"}
    return 1 + method.has_convolution * (1 if is_by_mode else 11)


def _of_noise(problem: Problem, method: Method, size: np.ndarray) -> np.ndarray:
    total = 0 * size * _UNITS["normal"]
    for law in laws_of_processes(problem.noise):
        total = total + _UNITS["normal"] * (1 if law.covariance == "scalar" else size)
        if law.is_coloured:
            total = total + _UNITS["colouring"] * size * _transforms(size)
    return np.asarray(total * _noise_sets(problem, method))


def step_work(problem: Problem, method: Method, size: Any, iterations: np.ndarray | None = None) -> StepWork:
    """Count the work of a step on so many nodes, given the mean number of each of the `ITERATIONS` in it."""
    terms = terms_of(compiled(problem))
    space = problem.model.space
    size = np.asarray(size, float)[..., None]
    fields = len(terms.reaction)
    function = _function_of_operator(problem, size)
    each_pass = fields * _UNITS["pass"] + _UNITS["call"] / size
    if space.is_banded:
        solve = fields * (1 + terms.band) * _UNITS["substitution"]
        newton = fields * (1 + terms.band) ** 2 * _UNITS["elimination"]
    else:
        # A mass matrix keeps an interval's solves banded.
        is_eliminated = len(space.domain.axes) == 1 and space.has_mass_matrix
        solve = fields * 3 * _UNITS["substitution"] if is_eliminated else function
        newton = solve + each_pass
    maps = solve * len(terms.maps) / fields
    reaction = each_pass + operations_in(terms.stencil_reaction) * _UNITS["operation"] + maps
    operator = solve * space.has_maps
    total = each_pass + operations_in(terms.g + list(method.formulas) * fields) * _UNITS["operation"]
    total = total + each_pass * (("norm" in method.kinds) + 2 * method.is_two_step)
    for stage in method.stages:
        kinds = {term.kind for term in stage.terms}
        functions = len(stage.phi_functions)
        if "convolution" in stage.phi_functions:
            functions += _noise_sets(problem, method) - 2
        total = total + reaction + operator * ("operator" in kinds) + functions * (function + each_pass)
        total = total + (solve + each_pass) * stage.is_implicit + reaction * bool(stage.reaction)
        if stage.followed:
            total = total + _FLOW_SLOPES * (reaction + fields * _FLOW_OPERATIONS * _UNITS["operation"])
    krylov = solve + (reaction + operator) * space.has_maps + fields * _UNITS["orthogonalisation"]
    costs = reaction + solve, 2 * reaction + newton, krylov, _LANES * (2 * reaction + newton)
    counts = _usual_iterations(problem, method) if iterations is None else iterations
    total = total + sum(count * cost for count, cost in zip(counts, costs, strict=True))
    return StepWork(_of_noise(problem, method, size), total * size)


def path_work(cell: Cell, iterations: np.ndarray | None) -> StepWork:
    work = step_work(cell.stepped, cell.method, cell.grid.size, iterations)
    return work if cell.sigma else work._replace(noise=0 * work.noise)


def path_seconds(cell: Cell, iterations: np.ndarray | None = None) -> float:
    """Return the time that one path of a cell takes to the last time."""
    return float(path_work(cell, iterations).seconds(1)) * cell.steps


def observing_seconds(problem: Problem, observables: list[Expr], size: int) -> float:
    """Return the time that one look at these observables takes, for one path and node."""
    passes = [node for node in nodes(observables) if node.op in (*DIFFERENCES, *REDUCTIONS)]
    work = operations_in(observables) * _UNITS["operation"] + 10 * len(passes) * _UNITS["pass"]
    if problem.model.space.has_filters:
        filters = sum(node.op in DIFFERENCES for node in passes)
        work = work + filters * _transforms(np.array(size)) * _UNITS["transform"]
    return float(StepWork(0 * work, work).seconds(1))
