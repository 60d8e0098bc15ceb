"""The kernel for operators that are not banded, which solves by fast transforms and GMRES."""

from spdesweep.jit.native import register_width, shared
from spdesweep.jit.passes import write_passes
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System
from spdesweep.schemes.stages import Stage
from spdesweep.solver.linear.plane_transforms import noise_on_plane, phi_functions_on_plane, solve_on_plane
from spdesweep.solver.linear.transforms import NO_TRANSFORM, Transform
from spdesweep.solver.step import krylov
from spdesweep.solver.step.chord import chord_settings
from spdesweep.solver.step.equations import StageSignature
from spdesweep.solver.step.kernel import CompiledStage, Kernel
from spdesweep.solver.step.newton import sparse_format
from spdesweep.solver.step.newton_krylov import write_newton_krylov
from spdesweep.solver.step.right_hand_side import write_explicit_stage
from spdesweep.solver.step.transform_plans import TransformPlans

# With a larger θh‖A‖, a solve in single precision would slow the chord iteration down.
_STIFFEST_SINGLE_PRECISION_STEP = 1e4


def _solves_in_single_precision(cell: Cell, stage: Stage) -> bool:
    """Tell whether single precision serves. A linear equation is solved in one pass, which must be exact."""
    iterates = stage.reaction and not cell.stepped.model.is_linear
    return bool(iterates and stage.operator * abs(cell.spectrum).max() < _STIFFEST_SINGLE_PRECISION_STEP)


class TransformKernel(Kernel):
    # A step can take hundreds of iterations.
    slice_node_steps, jacobian_format = 2e7, sparse_format

    @staticmethod
    def width_for(band: int) -> int:
        """Keep a value no wider than a cache line, as the lines of a transform must stay in the cache."""
        return min(2 * register_width(), 8)

    def solver_rows(self, nodes: int) -> int:
        return krylov.storage_rows(nodes * len(self.terms.reaction), self.width, self.band)

    def _transform(self, cell: Cell, system: System, stage: Stage, is_single: bool = False) -> Transform:
        if stage.phi_functions:
            return phi_functions_on_plane(system, cell.dt, tuple(stage.phi_functions), self.width)
        if stage.is_implicit:
            return solve_on_plane(
                system, stage.operator * cell.dt, stage.reaction * cell.dt, self.width, is_single
            )
        return NO_TRANSFORM

    def transform_plans(self, cell: Cell, system: System) -> TransformPlans:
        noise, stages = cell.problem.noise, cell.method.stages
        transforms = [
            noise_on_plane(noise.law, cell.grid, noise.processes, self.width)
            if cell.has_coloured_noise
            else NO_TRANSFORM
        ]
        transforms += [self._transform(cell, system, stage) for stage in stages]
        for stage in stages:
            is_single = _solves_in_single_precision(cell, stage)
            transforms.append(self._transform(cell, system, stage, True) if is_single else NO_TRANSFORM)
        return TransformPlans.of(transforms, self.width)

    def stage(
        self, cell: Cell, system: System, plans: TransformPlans, signature: StageSignature
    ) -> CompiledStage:
        stages, index = cell.method.stages, signature.own - 1
        if not stages[index].reaction:
            if signature.phi_functions or signature.solves:
                return CompiledStage(self._transformed_stage(signature), {}, {})
            return CompiledStage(self._whole_stage(write_explicit_stage, signature), {}, {})
        is_single = _solves_in_single_precision(cell, stages[index])
        settings = chord_settings(cell, stages[index]) | {
            "basis_size": krylov.basis_size(cell.unknowns, self.width),
            "krylov": self.address(krylov.write_gmres, self.equation),
            "transform": plans.routine,
            "program": plans.address_of(index),
            "scratch": plans.scratch.ctypes.data,
            "single_transform": shared(self.width, write_passes, True).address if is_single else 0,
            "single_program": plans.address_of(len(stages) + index),
        }
        routines = [
            self._newton_stage(signature, holds, write_newton_krylov, is_single)
            for holds in self.second_may_hold
        ]
        return CompiledStage(routines, settings, {})
