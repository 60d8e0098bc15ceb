"""The compiled routines of one problem. Each is traced when a cell first needs it."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from spdesweep.problem.cell import Cell
from spdesweep.problem.forms import compiled
from spdesweep.problem.model import Problem
from spdesweep.problem.terms import terms_of
from spdesweep.solver.step import krylov, newton, preconditioned, prefactored, settling, sides
from spdesweep.solver.step.equations import GAP, PARTNER, Shape, implicit_equation
from spdesweep.solver.vector import normals
from spdesweep.solver.vector.native import Routine, build, register_width


class Way(NamedTuple):
    """Addresses of the machine code that takes one stage of a block. 0 where there is none."""

    # All of a stage that needs no iteration, or else what comes before its transform.
    direct: int = 0
    squares: int = 0
    chord_start: int = 0
    chord_passes: int = 0
    newton_side: int = 0
    solve_state: int = 0
    solve_second: int = 0
    linearise_state: int = 0
    linearise_second: int = 0


# Routines that serve every problem.
shared = lru_cache(maxsize=None)(build)


class Kernel:
    def __init__(self, problem: Problem, width: int) -> None:
        self.terms, self.width = terms_of(problem), width
        self._built: dict[object, Routine] = {}
        self.equation, self.is_rectangle = implicit_equation(self.terms, False), problem.model.is_rectangle
        self.band = newton.band_of(self.terms, self.equation).width
        self._elimination = None if self.is_rectangle else newton.elimination_for(self.equation)
        self.normals = shared(width, normals.write_normals)
        self.settle = self.address(settling.write_settle, problem)
        # What z holds while a pair is together, and while apart. A linear gap is never stepped apart.
        self.seconds = GAP, GAP if problem.is_linear else PARTNER

    def address(self, write: Callable[..., None], *parameters: object) -> int:
        """Tracing a routine takes longer than a short run, so it is done once."""
        if (write, parameters) not in self._built:
            self._built[write, parameters] = build(self.width, write, self.terms, *parameters)
        return self._built[write, parameters].address

    def solver_rows(self, nodes: int) -> int:
        """Of the work, from the array "factors" on."""
        if self._elimination is None:
            return krylov.storage_rows(nodes * len(self.terms.reaction), self.width, self.band)
        return self._elimination.storage_rows(nodes)

    def krylov(self) -> int:
        return self.address(krylov.write_gmres, self.equation)

    def direct(self, shape: Shape, second: str) -> Way:
        if shape.filters or (shape.solves and self.is_rectangle):
            return Way(
                self.address(sides.write_filtered_sides, shape, second), self.address(sides.write_squares)
            )
        write = prefactored.write_linear_stage if shape.solves else sides.write_explicit_stage
        return Way(self.address(write, shape, second))

    def iterated(self, shape: Shape, second: str, with_chord: bool, is_rough: bool) -> Way:
        state, other = self.equation, implicit_equation(self.terms, second == GAP)
        solve: Callable[..., None]
        solve, options = (
            (preconditioned.write_solve, [is_rough]) if self.is_rectangle else (newton.write_solve, [])
        )
        return Way(
            chord_start=self.address(prefactored.write_chord_start, shape, second) if with_chord else 0,
            chord_passes=self.address(prefactored.write_chord_passes, second) if with_chord else 0,
            newton_side=self.address(sides.write_newton_side, shape, second),
            solve_state=self.address(solve, state, *options),
            solve_second=self.address(solve, other, *options),
            linearise_state=self.address(newton.write_linearise, state),
            linearise_second=self.address(newton.write_linearise, other),
        )


_kernel = lru_cache(maxsize=64)(Kernel)


def kernel_for(cell: Cell) -> Kernel:
    """Several registers a value hide the latency of the elimination's divisions; wide bands need none."""
    band, width = terms_of(cell.problem.template or cell.problem).band, register_width()
    # A rectangle's lines must stay in the cache, so its values are no wider than a cache line.
    return _kernel(
        compiled(cell.stepped), min(2 * width, 8) if cell.grid.is_rectangle else width * (1 + (band <= 4))
    )
