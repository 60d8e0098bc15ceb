"""The words for every reason. A template's fields are the figures of its note."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from spdesweep.reasons import Lack, NoLimit, Notes, NoTheory, Quantity
from spdesweep.report.text.advice import MORE_STEPS, OF_CAUSES, OF_TESTS, OF_VERDICTS, PHRASES

_TOO_COSTLY = "Raise max_steps past 100,000, shorten t_end, or use reference: mesh."
_REFERENCE = "Δx/{mesh:,.0f} and Δt/{step:,.0f}"
_OF_STUDIES = {
    Lack.NOT_COMPUTED_YET: "The {stage} are not computed yet. Run the same command again.",
    Lack.COMPUTATION_FAILED: "the computation failed. A rerun tries again.",
    Lack.CELL_FAILED: "the cell has failed.",
    Lack.PATH_FAILED: "a path failed at t = {time:.3g}.",
    Lack.HEAVY_TAIL: "it rests on paths too rare to give an honest interval. Raise paths, or end sooner.",
    Lack.NO_FOURTH_MOMENT: (
        "it rests on paths too rare to give an honest interval. The fourth moment may be infinite."
    ),
    Lack.NOT_FINITE: '"{name}" is not finite on some paths. Guard its divisions, roots and logs.',
    Lack.SELDOM_MET: "too few paths meet its event. Raise paths and max_paths, or t_end.",
    Lack.KERNEL_NOT_SHARED: "this kernel's noise cannot be shared between meshes. Use reference: mesh.",
    Lack.WIDTHS_DIFFER: (
        "a correlated noise is shared only between meshes whose width divides both sides. Use such a dx."
    ),
    Lack.FORCING_UNRESOLVED: "no reference resolves the terms in t. Shorten t_end.",
    Lack.FORCING_NEEDS_STEPS: "no reference resolves the terms in t. " + MORE_STEPS,
    Lack.REFERENCE_TOO_LARGE: f"a reference would need {_REFERENCE}, which is past the limit. {_TOO_COSTLY}",
    Lack.REFERENCE_NOT_CONVERGED: f"with {_REFERENCE} the reference has not converged. {_TOO_COSTLY}",
    Lack.REFERENCE_FAILS: (
        "after {steps:,.0f} steps the reference still fails. Raise max_steps, or shorten t_end."
    ),
    Lack.REFERENCE_MOVES: (
        "after {steps:,.0f} steps the reference still moves by {share:.0%} of the error. "
        "Raise max_steps, or shorten t_end."
    ),
    Lack.REFERENCE_UNSETTLED: "halving the reference's step still changes it. Raise max_steps.",
    Lack.MESHES_DIFFER: (
        "the differences between ever finer meshes do not fall with Δx. The equation may have no limit: "
        "use a smoother noise. If it is chaotic, shorten t_end."
    ),
    Lack.MEAN_UNSETTLED: "its mean does not settle as Δx → 0. Use a smoother quantity.",
    Lack.NOT_CONFIRMED: (
        "To confirm that the errors are within the tolerance, raise max_paths to about {needed:,.0f}."
    ),
    Lack.LEVEL_TOO_FINE: (
        "the next level would have {steps:,.0f} steps and {nodes:,.0f} nodes, which is past the limit. "
        "Loosen the tolerance, or raise max_steps."
    ),
    Lack.LEVELS_STALL: (
        "the levels do not draw together: halving {axis} changes the mean {ratio:.2g} times as much as the "
        "halving before. It may have no limit. Use a smoother quantity or noise."
    ),
    Lack.TOO_DEAR: "the rest would take about {hours:,.0f} CPU hours. Loosen the tolerance.",
    Lack.PATHS_LIMITED: (
        "it needs about {needed:,.0f} paths and {seconds:,.0f} CPU s more. Raise max_paths, or remove it."
    ),
    Lack.MEAN_IS_ZERO: (
        "the mean cannot be told from 0, and so has no relative error. Give an absolute one, as in "
        "{{absolute: 0.01}}."
    ),
    Lack.CHANGES_WITH_TIME: "the equation changes with t.",
    Lack.NEITHER_CONTRACTS_NOR_SETTLES: "none is sought where the gap neither contracts nor settles.",
    Lack.STATES_NOT_MIXED: "the two states have not mixed.",
    Lack.PATHS_NOT_MIXED: (
        "paths from different stable states, or in different patterns, had not mixed by t = {time:.3g}. "
        "If the noise can carry them across, raise sigma or max_steps."
    ),
    Lack.PATHS_UNSETTLED: "the paths have not settled. If they can, raise max_steps to about {needed:,.0f}.",
    Lack.SUM_DRIFTS: (
        "E‖U‖² was still growing at t = {time:.3g}, and nothing holds back a sum that the gap conserves."
    ),
    Lack.EQUATION_UNSETTLED: "its mean square does not settle.",
    Lack.MEASURE_OF_THE_MESH: (
        "The stationary biases are against the system of SDEs on this mesh, and leave out the mesh's error."
    ),
    Lack.EQUATION_BLOWS_UP: "it blows up.",
    Lack.JUMP_UNFELT: "R or g jumps, which no infinitesimal gap of a scheme feels.",
    Lack.ALL_GAPS_CONSERVED: "every gap is a conserved sum.",
    Lack.FORCING_NOT_RECURRED: (
        "the terms in t still take new values after t = {time:.3g}. If they settle or repeat, raise "
        "max_steps."
    ),
    Lack.PERIOD_TOO_LONG: "the terms in t repeat together only after about {period:.3g}. " + MORE_STEPS,
    Lack.STATES_DRIFT: "the states were still drifting at t = {time:.3g}. Raise max_steps.",
}

_SMOOTHER = "Use covariance: gaussian, or q_wiener with a steeper spectrum"
_INFINITE = 'the noise is so rough that the variance of "{field}"'
_OF_LIMITS = {
    NoLimit.HOLDS_DX: "an expression holds dx, so each mesh has another problem. Give a number in its place.",
    NoLimit.NODAL_NOISE: (
        "nodal noise changes with the mesh. Use covariance: white, gaussian, q_wiener or scalar."
    ),
    NoLimit.RANDOM_START: (
        "U₀ draws a random number at each node. Give U₀ a fixed profile, or a file; Y₀ may keep its own."
    ),
    NoLimit.ROUGH_WITHOUT_DIFFUSION: f"{_INFINITE}, which has no diffusion, is infinite. {_SMOOTHER}.",
    NoLimit.ROUGH_WITHOUT_HYPERDIFFUSION: (
        f"{_INFINITE}, which has no hyperdiffusion, is infinite. {_SMOOTHER}."
    ),
    NoLimit.ROUGH_NOISE: f"{_INFINITE} is infinite. {_SMOOTHER}.",
    NoLimit.ROUGH_CONSERVATIVE_NOISE: (
        f"{_INFINITE} is infinite. Use covariance: gaussian, without conservative."
    ),
    NoLimit.INFINITE_CORRECTION: (
        "the noise's variance at a point is infinite, and so is the drift that Stratonovich's reading adds. "
        f"{_SMOOTHER}, or interpretation: ito."
    ),
    NoLimit.ROUGH_TRANSPORT: (
        f'so rough a noise times a derivative makes the variance of "{{field}}" infinite. {_SMOOTHER}.'
    ),
    NoLimit.UNDEFINED_PRODUCT: (
        'the solution is too rough for a nonlinear term in the derivatives of "{field}", whose mean grows '
        f"without bound. {_SMOOTHER}."
    ),
}

_FAULT = "This is a fault; please report it."
_OF_THEORY = {
    NoTheory.GAP_CHANGES_WITH_TIME: "the gap's equation changes with t.",
    NoTheory.NO_DERIVATIVE: "{term} has no derivative at the equilibrium.",
    NoTheory.NO_EQUILIBRIUM: 'the drift does not vanish at the fields\' "equilibrium".',
    NoTheory.TOO_MANY_UNKNOWNS: (
        "the modes are coupled, and then it is computed for up to {most:,.0f} unknowns."
    ),
    NoTheory.CURVED_NOISE: "g neither vanishes nor is straight at the equilibrium.",
    NoTheory.UNRELIABLE: "the step is singular, or its eigenvalues do not settle above round-off.",
    NoTheory.STEP_MOVES_EQUILIBRIUM: "the step moves the equilibrium, or takes R or g away from it.",
    NoTheory.DIRECTION_DOES_NOT_VANISH: (
        "dg is taken along a direction that does not vanish at the equilibrium."
    ),
    NoTheory.NORM_CHANGES: "a norm in the step changes with the state at the equilibrium.",
    NoTheory.OLD_INCREMENT_IN_PRODUCT: "dW_old multiplies a value of the present step.",
    NoTheory.HIGHER_ORDER: "the step takes its noise to a higher order than 2.",
    NoTheory.TOO_MANY_INCREMENTS: (
        "the step takes its noise to a higher order than 2, in too many independent increments."
    ),
    NoTheory.TOO_MANY_PRODUCTS: "the step holds too many products of increments.",
    NoTheory.QUADRATURE_UNSETTLED: "the step's mean square does not converge over its increments.",
    NoTheory.NOT_SMOOTH_IN_INCREMENTS: "the step is not smooth in increments that are closely correlated.",
    NoTheory.STEP_NOT_LINEAR: "the step is not linear in R and g, or not of a known form in its increments.",
    NoTheory.JUMPS: "R or g jumps.",
    NoTheory.TRANSPORT_NOISE: "g reads other nodes, so the noise has no Lipschitz constant at a node.",
    NoTheory.COUPLED_OPERATOR: "A couples the fields, and need not be symmetric.",
    NoTheory.NOT_SYMMETRIC: "A is not symmetric.",
    NoTheory.SPECTRUM_TOO_LARGE: "A's spectrum is computed for up to {most:,.0f} unknowns.",
    NoTheory.SCHEME_NOT_COVERED: "the theorems do not cover this scheme.",
    NoTheory.SLOPES_NOT_MEASURED: "a term of R reads all nodes, so ‖R′‖ is not measured.",
    NoTheory.PROOF_LEFT_DOMAIN: (
        "a path left the domain of R or g. It speaks only of paths that stay inside."
    ),
    NoTheory.CONSTANT_EXCEEDED: f"a constant along the paths exceeds its bound for all states. {_FAULT}",
    NoTheory.GAP_CONTRADICTS: f"the gap does not contract. {_FAULT}",
    NoTheory.RATE_CONTRADICTS: f"the exact linear rate exceeds it. {_FAULT}",
}

_SUBJECTS: Mapping[str, str] = {
    Quantity.ERROR: "The error could not be estimated",
    Quantity.SPACE_ERROR: "The mesh's own error could not be estimated",
    Quantity.OBSERVED_ERROR: 'The error of "{name}" could not be estimated',
    Quantity.OBSERVED: 'At some times there is no mean of "{name}"',
    Quantity.EQUATION_MEAN: "The means are not known to their tolerances",
    Quantity.CONFIRMATION: "The cell could not be confirmed",
    Quantity.FIELD_STATISTICS: "At some times there is no mean or variance field",
    Quantity.MS_STATE: "At some times there is no E‖U‖²",
    Quantity.INVARIANT_MEASURE: "No invariant measure is given",
    Quantity.STATIONARY_BIAS: "There is no invariant measure of the equation to compare with",
    Quantity.LYAPUNOV: "No Lyapunov exponent is given",
    Quantity.REFERENCE_LYAPUNOV: "No Lyapunov exponent is given for the equation",
    Quantity.LINEAR_RATE: "There is no linear rate",
    Quantity.BOUNDS: "There is no bound",
    Quantity.PAPERS_BOUNDS: "There is no α or γ",
    Quantity.PROOF: "The proof is withdrawn",
}
TEMPLATES: Mapping[Any, str] = {
    **OF_VERDICTS,
    **OF_TESTS,
    **OF_CAUSES,
    **_OF_STUDIES,
    **_OF_LIMITS,
    **_OF_THEORY,
}


class _Range(NamedTuple):
    """The least and the largest value of one figure in several notes."""

    least: float
    largest: float

    def __format__(self, form: str) -> str:
        return " to ".join(dict.fromkeys(format(end, form) for end in self))


def _sentence(code: str, figures: dict[str, Any]) -> str:
    for name in figures.keys() & PHRASES.keys():
        figures[name] = PHRASES[name][figures[name]].format(**figures)
    text = TEMPLATES[code].format(**figures)
    if "missing" not in figures:
        return text
    subject = _SUBJECTS[figures["missing"]].format(**figures)
    return (
        f"{subject}, as there is no limit as Δx → 0: {text}" if code in _OF_LIMITS else f"{subject}: {text}"
    )


@lru_cache(maxsize=4096)
def in_words(notes: Notes) -> str:
    return " ".join(filter(None, (_sentence(code, dict(figures)) for code, figures in notes)))


def without_numbers(notes: Notes) -> tuple[object, ...]:
    """Return what notes have in common if they differ only in their numbers."""
    return tuple(
        (code, *(value for _, value in figures if isinstance(value, str))) for code, figures in notes
    )


def alike_in_words(alike: Sequence[Notes]) -> str:
    """Word notes that differ only in their numbers once, with the range of each number."""
    sentences = []
    for notes in zip(*alike, strict=True):
        figures: dict[str, Any] = {}
        for name, first in notes[0].figures:
            values: list[Any] = [dict(note.figures)[name] for note in notes]
            figures[name] = first if isinstance(first, str) else _Range(min(values), max(values))
        sentences.append(_sentence(notes[0].code, figures))
    return " ".join(filter(None, sentences))


def unfinished_in_words(pending: Mapping[str, int]) -> str:
    """Word the cells that each stage still lacks."""
    stages = [f"the {stage} of {count:,} cell{'s' if count > 1 else ''}" for stage, count in pending.items()]
    return f"Unfinished: {'; '.join(stages)}. The same command goes on."
