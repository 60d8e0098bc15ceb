"""The compiled routines of one problem. Each is traced when a cell first needs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from spdesweep.jit.native import Routine, build, shared
from spdesweep.jit.normals import write_normals
from spdesweep.model.cell import Cell
from spdesweep.model.noise import laws_of_processes
from spdesweep.model.problem import Problem
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import Terms, terms_of
from spdesweep.schemes.convolution import Convolution, further_sets
from spdesweep.schemes.method import QUOTIENTS, Method
from spdesweep.solver.linear.maps import noise_map
from spdesweep.solver.linear.transforms import NO_TRANSFORM, Transform
from spdesweep.solver.step.equations import (
    HOLDS_GAP,
    HOLDS_NOTHING,
    HOLDS_PARTNER,
    ImplicitStage,
    implicit_equation,
    unknowns_for,
)
from spdesweep.solver.step.newton import JacobianFormat, write_linearise
from spdesweep.solver.step.post_step import write_post_step
from spdesweep.solver.step.reaction_flow import write_reaction_flow
from spdesweep.solver.step.right_hand_side import (
    write_newton_right_side,
    write_squares,
    write_transform_inputs,
)
from spdesweep.solver.step.signatures import StageSignature
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.symbolic.expressions import Expr


class StageRoutines(NamedTuple):
    """Addresses of the machine code that takes one stage of a block. 0 where there is none."""

    # All of a stage that needs no iteration, or else what comes before its transform.
    direct: int = 0
    squares: int = 0
    chord_start: int = 0
    chord_passes: int = 0
    newton_right_side: int = 0
    solve_state: int = 0
    solve_second: int = 0
    linearise_state: int = 0
    linearise_second: int = 0


class CompiledStage(NamedTuple):
    """One stage of one cell: its routines, and what its table needs besides the equation's own numbers."""

    # For pairs that are together, and for pairs that are apart.
    routines: list[StageRoutines]
    settings: dict[str, float]
    columns: dict[Expr, np.ndarray]


class Kernel(ABC):
    """The routines of one problem at one vector width. Subclasses differ in their linear algebra."""

    # About a second of work, after which Python gets a chance to save a checkpoint or to stop.
    slice_node_steps: ClassVar[float]
    jacobian_format: ClassVar[Callable[[ImplicitStage], JacobianFormat]]

    def __init__(self, problem: Problem, width: int, is_paired: bool) -> None:
        """Unless `is_paired`, the routines step U alone."""
        self.terms = terms_of(problem)
        self.width = width
        self._built: dict[object, Routine] = {}
        self.equation = implicit_equation(self.terms, False)
        self.band = type(self).jacobian_format(self.equation).width
        self.normals = shared(width, write_normals)
        self.problem = problem
        # What z holds while a pair is together, and while apart. A linear gap is never stepped apart.
        self.second_may_hold = HOLDS_GAP, HOLDS_GAP if problem.is_linear else HOLDS_PARTNER
        if not is_paired:
            self.second_may_hold = HOLDS_NOTHING, HOLDS_NOTHING

    @staticmethod
    @abstractmethod
    def width_for(terms: Terms) -> int:
        """Choose how many paths are stepped together."""

    @abstractmethod
    def solver_rows(self, nodes: int) -> int:
        """Count the rows of the work array that an implicit solve needs, from "factors" on."""

    @abstractmethod
    def transform_plans(self, cell: Cell, system: System, convolution: Convolution | None) -> TransformPlans:
        """Build the cell's transforms: for coloured noise, functions of hA and linear solves."""

    @abstractmethod
    def stage(
        self, cell: Cell, system: System, plans: TransformPlans, index: int, signature: StageSignature
    ) -> CompiledStage:
        """Choose the routines that take one of the method's `stages_with_starter`."""

    def reaction_flow(self, signature: StageSignature) -> CompiledStage:
        return CompiledStage(self._whole_stage(write_reaction_flow, signature), {}, {})

    def post_step(self, method: Method) -> int:
        """A step that divides by the state is meant to keep it positive, round-off included."""
        is_positive = bool(method.kinds & QUOTIENTS.keys())
        return self.address(write_post_step, self.problem, method.is_two_step, is_positive)

    def _noise_map(self, cell: Cell, convolution: Convolution | None) -> Transform:
        if not cell.has_coloured_noise:
            return NO_TRANSFORM
        noise = cell.problem.noise
        return noise_map(laws_of_processes(noise) * (1 + further_sets(convolution)), cell.grid, self.width)

    def address(self, write: Callable[..., None], *parameters: object) -> int:
        """Return a routine's address. Tracing takes longer than a short run, so it is done once."""
        if (write, parameters) not in self._built:
            self._built[write, parameters] = build(self.width, write, self.terms, *parameters)
        return self._built[write, parameters].address

    def _whole_stage(self, write: Callable[..., None], signature: StageSignature) -> list[StageRoutines]:
        return [StageRoutines(self.address(write, signature, holds)) for holds in self.second_may_hold]

    def _transformed_stage(self, signature: StageSignature) -> list[StageRoutines]:
        squares = self.address(write_squares, unknowns_for(self.second_may_hold[0]))
        return [own._replace(squares=squares) for own in self._whole_stage(write_transform_inputs, signature)]

    def _newton_stage(
        self, signature: StageSignature, holds: str, solve: Callable[..., None], *options: object
    ) -> StageRoutines:
        state = self.equation
        second = implicit_equation(self.terms, holds == HOLDS_GAP)
        format_of = type(self).jacobian_format
        return StageRoutines(
            newton_right_side=self.address(write_newton_right_side, signature, holds),
            solve_state=self.address(solve, state, *options),
            solve_second=self.address(solve, second, *options),
            linearise_state=self.address(write_linearise, state, format_of),
            linearise_second=self.address(write_linearise, second, format_of),
        )
