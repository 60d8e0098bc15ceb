"""One point of a sweep, with all that decides its numbers."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache

import numpy as np

from spdesweep.keys import digest_of
from spdesweep.model.forms import stepped, under
from spdesweep.model.problem import Problem
from spdesweep.model.scales import Scales, in_units, scales_of
from spdesweep.model.semidiscrete import system_of
from spdesweep.schemes.formulas import multiplies_state_by_increments
from spdesweep.schemes.method import Method
from spdesweep.schemes.scheme import Scheme
from spdesweep.space.discretisation import Discretisation
from spdesweep.space.grid import Grid
from spdesweep.symbolic.expressions import Expr
from spdesweep.version import NUMERICS_VERSION

_BATCH_NODE_STEPS = 2e9
_SMALLEST_BATCH = 256
FEW_PATHS = 16
# Of one population's unknowns, all of which are in memory several times over.
_MOST_VALUES = 2**22
# The work of a step takes as much room as this many pairs.
_SOLVERS_SHARE = 16
# In units of 2ε: what a transform and its inverse can do to a mode that they should keep.
_TRANSFORM_ROUND_OFF = 16.0

# An implicit equation's residual, as a share of its solution.
TOLERANCE = 1e-10

# What the kernel counts of an implicit stage: chord passes after the first, sweeps of Newton's method,
# iterations of GMRES, and trials of the damped Newton iteration.
ITERATIONS = ("chord", "newton", "krylov", "damped")

# What a batch of pairs records at each sample.
CURVES = ("log_squares", "variance", "ess", "state_squares", "mean_norm", "mean_norm_squared")


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    DIVERGED = 2
    SOLVER_FAILED = 3
    ERROR = 4


FAILED_STATUSES = (Status.DIVERGED, Status.SOLVER_FAILED)


class Failure(IntEnum):
    """How a pair failed."""

    NONE = 0
    BLEW_UP = 1
    LEFT_DOMAIN = 2
    NO_ROOT = 3
    # The initial data are not finite on some path, so the scheme is not at fault.
    UNDEFINED_START = 4

    @property
    def status(self) -> Status:
        if self in (Failure.NONE, Failure.UNDEFINED_START):
            return Status.DONE
        return Status.SOLVER_FAILED if self is Failure.NO_ROOT else Status.DIVERGED


def is_finished(status: np.ndarray) -> np.ndarray:
    """Tell whether a rerun would give the same again."""
    return (status != Status.PENDING) & (status != Status.ERROR)


@lru_cache(maxsize=64)
def sample_steps(steps: int, samples: int) -> np.ndarray:
    """Return the steps that are recorded.

    >>> sample_steps(10, 4).tolist(), sample_steps(2, 4).tolist()
    ([0, 3, 7, 10], [0, 1, 2])
    """
    recorded = np.rint(np.linspace(0, steps, min(samples, steps + 1))).astype(np.int64)
    recorded.flags.writeable = False
    return recorded


def slope_weights(time: np.ndarray) -> np.ndarray:
    """Return w such that w·y is the least-squares slope of y over the second half of `time`."""
    first = min(len(time) // 2, len(time) - 2)
    centred = time[first:] - time[first:].mean()
    return np.concatenate([np.zeros(first), centred / (centred @ centred)])


def paths_that_fit(unknowns: int) -> int:
    return max(FEW_PATHS, (_MOST_VALUES // unknowns - _SOLVERS_SHARE) // FEW_PATHS * FEW_PATHS)


def batch_count(paths: int, unknowns: int, steps: int) -> int:
    """Return independent populations in a cell: few, as small ones are biased, but each of bounded cost."""
    largest = min(max(_SMALLEST_BATCH, _BATCH_NODE_STEPS / (unknowns * steps)), paths_that_fit(unknowns))
    return math.ceil(paths / largest)


@dataclass(frozen=True)
class Cell:
    problem: Problem
    sigma: float
    scheme: Scheme
    theta: float
    dt: float
    dx: float
    steps: int
    paths: int
    samples: int
    seed: int
    # By-products of the window, which change none of its numbers and so are no part of its key.
    observables: tuple[Expr, ...] = ()
    field_statistics: bool = False
    # After a failure, its window goes on to find the share of pairs that fail. A reference's need not.
    counts_failures: bool = True
    # Its window steps Y beside U.
    is_paired: bool = True
    # From the first step at which this holds, a path keeps its state.
    stop_when: Expr | None = None

    @property
    def space(self) -> Discretisation:
        return self.problem.model.space

    @cached_property
    def grid(self) -> Grid:
        return self.problem.model.space.grid(self.dx)

    @cached_property
    def method(self) -> Method:
        return self.scheme.method(self.theta)

    @cached_property
    def stepped(self) -> Problem:
        return under(self.method, stepped(self.problem, self.grid, self.sigma, self.method.calculus))

    @cached_property
    def scales(self) -> Scales:
        return scales_of(self.problem, self.grid, self.sigma)

    @cached_property
    def scaled(self) -> Problem:
        """Return the stepped problem in the fields' own units, which are those of the kernel's states."""
        return in_units(self.stepped, self.scales.units)

    @cached_property
    def unknowns(self) -> int:
        return self.grid.size * len(self.problem.model.fields)

    @property
    def batches(self) -> int:
        return batch_count(self.paths, self.unknowns, self.steps)

    @property
    def is_random(self) -> bool:
        """Tell whether the paths of U differ from each other."""
        return self.sigma != 0 or self.problem.model.starts_at_random

    @cached_property
    def gap_feels_noise(self) -> bool:
        is_shifted = self.stepped.is_affine and self.problem.noise.is_additive
        return self.sigma != 0 and (not is_shifted or multiplies_state_by_increments(self.method))

    @property
    def has_coloured_noise(self) -> bool:
        return self.sigma != 0 and self.problem.noise.is_coloured

    @property
    def spectrum(self) -> np.ndarray:
        """Return the eigenvalues of hA, one row a field. Unless A is symmetric, those of its diffusions."""
        return self.dt * system_of(self.problem, self.grid).spectrum

    @property
    def stiffness(self) -> float:
        """Return h‖A‖, with the fields in their own units."""
        return (
            self.dt
            * system_of(
                self.scaled if self.problem.model.is_coupled else self.problem, self.grid
            ).operator.norm
        )

    @property
    def uses_transforms(self) -> bool:
        is_solved_so = self.method.solves_for_diffusion and not self.space.is_banded
        return self.method.is_exponential or is_solved_so or self.space.has_maps

    @cached_property
    def round_off(self) -> float:
        """Estimate the relative round-off that each step adds to a conserved sum.

        Rounding I + hA moves its smallest eigenvalue by about ε·h‖A‖, and alike in every step.
        """
        spectrum = self.spectrum
        condition = _TRANSFORM_ROUND_OFF * self.uses_transforms
        if "operator" in self.method.kinds or self.method.solves_for_diffusion:
            least = abs(1 + max(stage.operator for stage in self.method.stages) * spectrum).min(axis=1)
            largest = self.stiffness if self.problem.model.is_coupled else abs(spectrum).max(axis=1)
            condition += float(np.max((1 + largest) / np.maximum(least, 1e-8)))
        # With banded elimination each iterate keeps conserved sums and solves linear equations to round-off.
        is_coupled = self.problem.model.is_coupled and self.method.solves_for_diffusion
        is_iterated = not self.space.is_banded and (self.method.solves_for_reaction or is_coupled)
        return float(
            2 * np.finfo(float).eps * condition + TOLERANCE * (is_iterated or self.method.follows_reaction)
        )

    @cached_property
    def digest(self) -> str:
        axes = (self.sigma, self.method.identity, self.dt, self.dx)
        counts = (self.steps, self.paths, self.samples, self.seed, self.counts_failures)
        return digest_of(self.problem.digest, axes, counts, self.stop_when, NUMERICS_VERSION)
