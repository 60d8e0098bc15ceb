"""A reference that the config states: its solution for each cell, and whether it can share their paths."""

import math
from fractions import Fraction

from spdesweep.config.document import ConfigFault, inside
from spdesweep.config.meshes import mesh_widths
from spdesweep.config.references import ReferenceSpec
from spdesweep.config.schema import MAX_STEPS
from spdesweep.config.schemes import scheme_of
from spdesweep.config.values import one_of
from spdesweep.experiments.accuracy.comparison import Stated, obstacle_to_sharing
from spdesweep.model.cell import Cell
from spdesweep.schemes import SCHEMES
from spdesweep.schemes.scheme import Scheme
from spdesweep.space.grid import lattice_width
from spdesweep.sweep.dimensions import DT, DX, SCHEME, SIGMA
from spdesweep.sweep.resolving import side_lengths
from spdesweep.sweep.scheme_checks import check_scheme, check_step
from spdesweep.sweep.sweep import Sweep

# A step of the reference is cut into at most so many intervals, to have one in common with a cell's.
_MOST_PARTS = 64
# A convolution is drawn from at least so many intervals of the Brownian path.
_CONVOLUTION_PARTS = 16


def _scheme(sweep: Sweep, spec: ReferenceSpec) -> Scheme | None:
    if not isinstance(spec.scheme, str):
        return spec.scheme and scheme_of(spec.scheme)
    own = {scheme.name: scheme for scheme in sweep.schemes}
    with inside("scheme"):
        return own.get(spec.scheme) or SCHEMES[one_of(spec.scheme, SCHEMES | own)]


def _width(sweep: Sweep, spec: ReferenceSpec) -> float | None:
    if not (spec.dx or spec.intervals):
        return None
    keys = {"dx": spec.dx and [spec.dx], "intervals": spec.intervals and [spec.intervals], "dt": [spec.dt]}
    return mesh_widths(sweep.spec.model_copy(update=keys), side_lengths(sweep.spec))[0]


def _parts(cell: Cell, dt: float) -> int:
    """Count the intervals into which the reference's step is cut, so that the cell's is whole ones too."""
    ratio = Fraction(cell.dt / dt).limit_denominator(_MOST_PARTS)
    steps = cell.steps * cell.dt / dt
    fix = f"Give a step that divides {cell.dt:g}, such as {cell.dt / math.ceil(cell.dt / dt):.12g}."
    if not math.isclose(ratio, cell.dt / dt, rel_tol=1e-9):
        raise ConfigFault(f"{dt:g} and the cells' {cell.dt:g} have too few times in common. {fix}", "dt")
    if cell.steps * ratio.numerator % ratio.denominator:
        raise ConfigFault(f"{dt:g} does not meet t = {steps * dt:g}, where a cell ends. {fix}", "dt")
    if steps * ratio.denominator > MAX_STEPS / _CONVOLUTION_PARTS:
        raise ConfigFault(f"{dt:g} takes {steps:,.0f} steps, which is too many. Use a larger one.", "dt")
    return ratio.denominator


class StatedReference:
    def __init__(self, sweep: Sweep, spec: ReferenceSpec) -> None:
        self.sweep = sweep
        self.spec = spec
        self.scheme = _scheme(sweep, spec)
        self.dx = _width(sweep, spec)

    def of(self, cell: Cell) -> Stated:
        scheme = self.scheme or cell.scheme
        theta = scheme.theta_for(
            cell.scheme.theta_for(cell.theta) if self.spec.theta is None else self.spec.theta
        )
        parts = _parts(cell, self.spec.dt)
        is_short = cell.method.has_convolution and parts * cell.dt / self.spec.dt < _CONVOLUTION_PARTS
        if cell.sigma and (is_short or scheme.method(theta).has_convolution):
            parts *= _CONVOLUTION_PARTS
        return Stated(scheme, theta, self.spec.dt, self.dx or cell.dx, parts)

    def _check_mesh(self, cell: Cell, place: tuple[int, ...]) -> None:
        key = "intervals" if self.spec.intervals else "dx"
        finest = cell.space.grid(self.dx or cell.dx)
        if finest is cell.grid:
            return
        pairs = zip(finest.axes, cell.grid.axes, strict=True)
        if any(fine.intervals % own.intervals for fine, own in pairs):
            found = f"{finest.dx:g} does not divide the cells' Δx = {cell.dx:g}"
            raise ConfigFault(f"{found}. Give a finer mesh that holds every cell's.", key)
        laws = [term.law for term in cell.problem.noise.terms if cell.sigma]
        lattice = cell.space.grid(lattice_width(finest))
        reasons = {
            "nodal noise is another process on each mesh": any(law.covariance == "nodal" for law in laws),
            "random initial data are drawn by node": cell.problem.model.starts_at_random,
            "the problem itself depends on dx": self.sweep.holds_dx(place),
            "this noise cannot be drawn on several meshes at once": obstacle_to_sharing(cell)
            or not all(
                law.has_waves_on(lattice) and not (law.is_conservative and len(finest.axes) > 1)
                for law in laws
            ),
        }
        if reason := next((words for words, holds in reasons.items() if holds), ""):
            raise ConfigFault(
                f"{finest.dx:g} is another mesh than a cell's, but {reason}. Leave {key} out.", key
            )

    def check(self) -> None:
        sweep = self.sweep
        thetas = sweep.spec.theta if self.spec.theta is None else [self.spec.theta]
        for scheme in filter(None, [self.scheme]):
            with inside("scheme"):
                check_step(scheme, thetas)
        for place in sweep.places(DT, DX):
            _parts(sweep.cell(place), self.spec.dt)
        for place in sweep.places(SIGMA, SCHEME, DX):
            cell = sweep.cell(place)
            self._check_mesh(cell, place)
            own = self.of(cell).cell(cell)
            with inside("scheme"):
                check_scheme(own.scheme, thetas, own.problem, own.grid, bool(own.sigma), own.dt)
