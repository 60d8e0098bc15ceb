"""The kernel for banded operators, which solves by Gaussian elimination across the paths."""

import math
from functools import cached_property

from spdesweep.jit.native import register_width
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import Terms
from spdesweep.schemes.convolution import Convolution, further_sets
from spdesweep.solver.linear.banded import Elimination
from spdesweep.solver.linear.factors import factors_of
from spdesweep.solver.linear.maps import phi_functions_map
from spdesweep.solver.linear.transforms import NO_TRANSFORM
from spdesweep.solver.step.chord import chord_settings
from spdesweep.solver.step.kernel import CompiledStage, Kernel, StageRoutines
from spdesweep.solver.step.newton import banded_format, elimination_for, squared_tolerance, write_newton
from spdesweep.solver.step.prefactored import write_chord_passes, write_chord_start, write_linear_stage
from spdesweep.solver.step.right_hand_side import write_explicit_stage
from spdesweep.solver.step.signatures import StageSignature, signatures_of
from spdesweep.solver.step.transform_plans import TransformPlans


class BandedKernel(Kernel):
    slice_node_steps = 3e8
    jacobian_format = banded_format

    @staticmethod
    def width_for(terms: Terms) -> int:
        """Take two registers a value to hide the latency of the divisions, or one for a wide band."""
        return register_width() * (1 + (terms.band <= 4))

    @cached_property
    def _elimination(self) -> Elimination:
        return elimination_for(self.equation)

    def solver_rows(self, nodes: int) -> int:
        return self._elimination.storage_rows(nodes)

    def transform_plans(self, cell: Cell, system: System, convolution: Convolution | None) -> TransformPlans:
        transforms = [self._noise_map(cell, convolution)]
        for signature in signatures_of(cell.method, further_sets(convolution)):
            names = signature.phi_functions
            transforms.append(
                phi_functions_map(system, cell.dt, names, self.width, convolution) if names else NO_TRANSFORM
            )
        return TransformPlans.of(transforms, self.width)

    def stage(
        self, cell: Cell, system: System, plans: TransformPlans, index: int, signature: StageSignature
    ) -> CompiledStage:
        stage = cell.method.stages_with_starter[index]
        factors, solve_error = factors_of(cell, system, stage)
        is_exact = solve_error <= math.sqrt(squared_tolerance(cell, stage))
        # An indefinite or skew band may need the pivoting that only the damped Newton iteration has.
        if stage.reaction or solve_error == math.inf or (cell.problem.model.is_coupled and not is_exact):
            settings = chord_settings(cell, stage)
            # The chord iteration takes its linear solves as exact.
            with_chord = is_exact and settings["chord_passes"] > 0
            routines = [self._iterated(signature, holds, with_chord) for holds in self.second_may_hold]
            return CompiledStage(routines, settings, factors)
        if signature.phi_functions:
            return CompiledStage(self._transformed_stage(signature), {}, factors)
        write = write_linear_stage if signature.solves else write_explicit_stage
        return CompiledStage(self._whole_stage(write, signature), {}, factors)

    def _iterated(self, signature: StageSignature, holds: str, with_chord: bool) -> StageRoutines:
        routines = self._newton_stage(signature, holds, write_newton)
        if not with_chord:
            return routines
        return routines._replace(
            chord_start=self.address(write_chord_start, signature, holds),
            chord_passes=self.address(write_chord_passes, holds),
        )
