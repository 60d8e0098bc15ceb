"""Reasons as data: a code and its figures. `report/text/notes.py` has the words for each code."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from typing import NamedTuple


class Quantity(StrEnum):
    """What a note says is missing."""

    ERROR = auto()
    SPACE_ERROR = auto()
    OBSERVED_ERROR = auto()
    OBSERVED = auto()
    EQUATION_MEAN = auto()
    CONFIRMATION = auto()
    FIELD_STATISTICS = auto()
    MS_STATE = auto()
    INVARIANT_MEASURE = auto()
    STATIONARY_BIAS = auto()
    LYAPUNOV = auto()
    REFERENCE_LYAPUNOV = auto()
    LINEAR_RATE = auto()
    BOUNDS = auto()
    PAPERS_BOUNDS = auto()
    PROOF = auto()


class Lack(StrEnum):
    """Why a study has no value, or not the one that was asked for."""

    NOT_COMPUTED_YET = auto()
    COMPUTATION_FAILED = auto()
    CELL_FAILED = auto()
    PATH_FAILED = auto()
    HEAVY_TAIL = auto()
    NO_FOURTH_MOMENT = auto()
    NOT_FINITE = auto()
    SELDOM_MET = auto()
    KERNEL_NOT_SHARED = auto()
    WIDTHS_DIFFER = auto()
    FORCING_UNRESOLVED = auto()
    FORCING_NEEDS_STEPS = auto()
    REFERENCE_TOO_LARGE = auto()
    REFERENCE_NOT_CONVERGED = auto()
    REFERENCE_FAILS = auto()
    REFERENCE_MOVES = auto()
    REFERENCE_UNSETTLED = auto()
    MESHES_DIFFER = auto()
    MEAN_UNSETTLED = auto()
    NOT_CONFIRMED = auto()
    LEVEL_TOO_FINE = auto()
    LEVELS_STALL = auto()
    TOO_DEAR = auto()
    PATHS_LIMITED = auto()
    MEAN_IS_ZERO = auto()
    CHANGES_WITH_TIME = auto()
    NEITHER_CONTRACTS_NOR_SETTLES = auto()
    STATES_NOT_MIXED = auto()
    PATHS_NOT_MIXED = auto()
    PATHS_UNSETTLED = auto()
    SUM_DRIFTS = auto()
    EQUATION_UNSETTLED = auto()
    MEASURE_OF_THE_MESH = auto()
    EQUATION_BLOWS_UP = auto()
    JUMP_UNFELT = auto()
    ALL_GAPS_CONSERVED = auto()
    FORCING_NOT_RECURRED = auto()
    PERIOD_TOO_LONG = auto()
    STATES_DRIFT = auto()


class NoLimit(StrEnum):
    """Why a problem has no limit as Δx → 0 that is a function."""

    HOLDS_DX = auto()
    NODAL_NOISE = auto()
    RANDOM_START = auto()
    ROUGH_WITHOUT_DIFFUSION = auto()
    ROUGH_WITHOUT_HYPERDIFFUSION = auto()
    ROUGH_NOISE = auto()
    ROUGH_CONSERVATIVE_NOISE = auto()
    INFINITE_CORRECTION = auto()
    ROUGH_TRANSPORT = auto()
    UNDEFINED_PRODUCT = auto()


class NoTheory(StrEnum):
    """Why a rate or a bound is missing, or a proof was withdrawn."""

    GAP_CHANGES_WITH_TIME = auto()
    NO_DERIVATIVE = auto()
    NO_EQUILIBRIUM = auto()
    TOO_MANY_UNKNOWNS = auto()
    CURVED_NOISE = auto()
    UNRELIABLE = auto()
    STEP_MOVES_EQUILIBRIUM = auto()
    DIRECTION_DOES_NOT_VANISH = auto()
    NORM_CHANGES = auto()
    OLD_INCREMENT_IN_PRODUCT = auto()
    HIGHER_ORDER = auto()
    TOO_MANY_INCREMENTS = auto()
    TOO_MANY_PRODUCTS = auto()
    QUADRATURE_UNSETTLED = auto()
    NOT_SMOOTH_IN_INCREMENTS = auto()
    STEP_NOT_LINEAR = auto()
    JUMPS = auto()
    TRANSPORT_NOISE = auto()
    COUPLED_OPERATOR = auto()
    NOT_SYMMETRIC = auto()
    SPECTRUM_TOO_LARGE = auto()
    SCHEME_NOT_COVERED = auto()
    SLOPES_NOT_MEASURED = auto()
    PROOF_LEFT_DOMAIN = auto()
    CONSTANT_EXCEEDED = auto()
    GAP_CONTRADICTS = auto()
    RATE_CONTRADICTS = auto()


class Cause(StrEnum):
    """What `advice` adds to the reason for a verdict: who is at fault, and what to change."""

    PATHS_CONVERGE = auto()
    STEP_AT_FAULT = auto()
    STEP_BLOWS_UP = auto()
    FAULT_UNKNOWN = auto()
    JUMP_HAS_NO_ROOT = auto()
    NOISE_OVERSHOOTS = auto()
    PASSES_EDGE = auto()
    NOISE_LEAVES_DOMAIN = auto()
    STEP_LEAVES_DOMAIN = auto()
    MESH_AT_FAULT = auto()
    MESH_NOT_CONFIRMED = auto()
    PECLET = auto()
    NO_VISCOSITY = auto()
    EQUATION_AT_FAULT = auto()
    SCHEME_INVENTS = auto()
    MESH_INVENTS = auto()
    UNSTABLE_EQUILIBRIUM = auto()
    UNBOUNDED_FAR_OUT = auto()
    OVERSHOOT_OUT_OF_REACH = auto()
    OVERSHOOT_WITHIN_REACH = auto()


Figure = float | str


class Note(NamedTuple):
    code: str
    figures: tuple[tuple[str, Figure], ...] = ()


@dataclass(frozen=True)
class Notes:
    """The reasons that belong to one value. NumPy takes this for a scalar, so arrays of them add.

    >>> both = because(Lack.HEAVY_TAIL) + because(Lack.PATH_FAILED, time=2.0)
    >>> both.codes, Notes.from_json(both.json) == both, bool(NO_NOTES)
    ('heavy_tail path_failed', True, False)
    """

    items: tuple[Note, ...] = ()

    def __add__(self, other: "Notes") -> "Notes":
        if not (self.items and other.items):
            return self or other
        return Notes(tuple(dict.fromkeys(self.items + other.items)))

    def __bool__(self) -> bool:
        return bool(self.items)

    def __iter__(self) -> Iterator[Note]:
        return iter(self.items)

    def about(self, missing: Quantity, name: str = "") -> "Notes":
        """Say what these reasons leave missing. `name` is that of an observable."""
        subject = {"missing": missing.value, "name": name}
        return Notes(tuple(Note(code, tuple((dict(figures) | subject).items())) for code, figures in self))

    @property
    def codes(self) -> str:
        return " ".join(dict.fromkeys(note.code for note in self))

    @property
    def json(self) -> str:
        return json.dumps([[code, dict(figures)] for code, figures in self]) if self else ""

    @classmethod
    def from_json(cls, text: str) -> "Notes":
        return cls(tuple(Note(code, tuple(figures.items())) for code, figures in json.loads(text or "[]")))


NO_NOTES = Notes()


def because(code: StrEnum, **figures: Figure) -> Notes:
    plain = {name: str(value) if isinstance(value, str) else float(value) for name, value in figures.items()}
    return Notes((Note(code.value, tuple(plain.items())),))
