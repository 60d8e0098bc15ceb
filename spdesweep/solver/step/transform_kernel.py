"""The kernel for operators that are not banded, which solves by fast transforms and GMRES."""

from spdesweep.jit.native import register_width, shared
from spdesweep.jit.passes import write_passes
from spdesweep.model.cell import Cell
from spdesweep.model.semidiscrete import System
from spdesweep.model.terms import Terms
from spdesweep.schemes.convolution import Convolution, further_sets
from spdesweep.schemes.method import Stage
from spdesweep.solver.linear.maps import is_solved_directly, phi_functions_map, solve_map, whole_field_map
from spdesweep.solver.linear.transforms import NO_TRANSFORM, Transform
from spdesweep.solver.step import krylov
from spdesweep.solver.step.chord import chord_settings
from spdesweep.solver.step.equations import implicit_equation
from spdesweep.solver.step.kernel import CompiledStage, Kernel
from spdesweep.solver.step.kernel_layout import slots_for
from spdesweep.solver.step.newton import sparse_format
from spdesweep.solver.step.newton_krylov import write_newton_krylov
from spdesweep.solver.step.right_hand_side import write_explicit_stage
from spdesweep.solver.step.signatures import StageSignature, signatures_of
from spdesweep.solver.step.transform_plans import TransformPlans
from spdesweep.space.discretisation import FIELD_MAPS, NONLOCAL_MAPS, OPERATOR
from spdesweep.symbolic.expressions import MAP

# With a larger θh‖A‖, a solve in single precision would slow the chord iteration down.
_STIFFEST_SINGLE_PRECISION_STEP = 1e4


def _solves_in_single_precision(cell: Cell, stage: Stage) -> bool:
    """Tell whether single precision serves. A linear equation is solved in one pass, which must be exact."""
    iterates = stage.reaction and not (cell.stepped.model.is_linear or cell.space.has_maps)
    return bool(iterates and stage.operator * cell.stiffness < _STIFFEST_SINGLE_PRECISION_STEP)


class TransformKernel(Kernel):
    # A step can take hundreds of iterations.
    slice_node_steps = 2e7
    jacobian_format = sparse_format

    @staticmethod
    def width_for(terms: Terms) -> int:
        """On a plane keep a value within a cache line, as the lines of a transform must stay in the cache."""
        return min(2 * register_width(), 16 // len(terms.model.domain.axes))

    def solver_rows(self, nodes: int) -> int:
        return krylov.storage_rows(nodes * len(self.terms.reaction), self.width, self.band)

    def _solve(self, cell: Cell, system: System, stage: Stage, is_single: bool = False) -> Transform:
        if stage.is_implicit:
            return solve_map(
                system, stage.operator * cell.dt, stage.reaction * cell.dt, self.width, is_single
            )
        return NO_TRANSFORM

    def _of_chord(self, cell: Cell, system: System, stage: Stage) -> Transform:
        """Plan the solves of a chord iteration, where they differ from the stage's own."""
        if stage.reaction and cell.space.has_maps:
            return solve_map(system, stage.operator * cell.dt, 0, self.width)
        return (
            self._solve(cell, system, stage, True)
            if _solves_in_single_precision(cell, stage)
            else NO_TRANSFORM
        )

    def transform_plans(self, cell: Cell, system: System, convolution: Convolution | None) -> TransformPlans:
        stages = cell.method.stages_with_starter
        transforms = [self._noise_map(cell, convolution)]
        for stage, signature in zip(
            stages, signatures_of(cell.method, further_sets(convolution)), strict=True
        ):
            if names := signature.phi_functions:
                transforms.append(phi_functions_map(system, cell.dt, names, self.width, convolution))
            else:
                transforms.append(self._solve(cell, system, stage))
        transforms += [self._of_chord(cell, system, stage) for stage in stages]
        used = {node.op.removeprefix(MAP) for node in self.terms.maps}
        used.update(NONLOCAL_MAPS[: len(self.terms.field_maps)])
        if cell.space.has_maps and (
            "operator" in cell.method.kinds
            or any(stage.reaction for stage in stages)
            or not is_solved_directly(system)
        ):
            used.add(OPERATOR)
        transforms += [
            whole_field_map(system, name, self.width) if name in used else NO_TRANSFORM for name in FIELD_MAPS
        ]
        return TransformPlans.of(transforms, self.width, slots_for(self.terms, cell.method) * cell.unknowns)

    def stage(
        self, cell: Cell, system: System, plans: TransformPlans, index: int, signature: StageSignature
    ) -> CompiledStage:
        stages = cell.method.stages_with_starter
        settings: dict[str, float] = {
            "transform": plans.routine,
            "scratch": plans.scratch.ctypes.data,
            "slots": plans.slots.ctypes.data,
            **{name: plans.address_of(2 * len(stages) + k) for k, name in enumerate(FIELD_MAPS)},
        }
        if not stages[index].reaction and (not signature.solves or is_solved_directly(system)):
            if signature.phi_functions or signature.solves:
                return CompiledStage(self._transformed_stage(signature), settings, {})
            return CompiledStage(self._whole_stage(write_explicit_stage, signature), settings, {})
        is_single = _solves_in_single_precision(cell, stages[index])
        has_maps = cell.space.has_maps
        settings |= chord_settings(cell, stages[index]) | {
            "basis_size": krylov.basis_size(cell.unknowns, self.width),
            "krylov": self.address(krylov.write_gmres, self.equation, is_single),
            "gap_krylov": self.address(
                krylov.write_gmres, implicit_equation(self.terms, has_maps), is_single
            ),
            "program": plans.address_of(index),
            "chord_transform": shared(self.width, write_passes, True).address if is_single else plans.routine,
            "chord_program": plans.address_of(index + len(stages) * (is_single or has_maps)),
        }
        if has_maps and not is_solved_directly(system):
            # The fixed point would be that of another A.
            settings["chord_passes"] = 0
        routines = [
            self._newton_stage(signature, holds, write_newton_krylov, is_single)
            for holds in self.second_may_hold
        ]
        return CompiledStage(routines, settings, {})
