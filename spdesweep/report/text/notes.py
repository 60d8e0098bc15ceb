"""The words for every reason. A template's fields are the figures of its note."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from spdesweep.experiments.contractivity.findings import Reason
from spdesweep.reasons import Cause, Lack, NoLimit, Notes, NoTheory, Quantity

_RARER_EVENT = "A rarer event, such as a jump between wells or a blow-up, is not seen."
_MORE_STEPS = "Raise max_steps to about {needed:,.0f}."
_OF_VERDICTS = {
    Reason.PENDING: "Not computed yet. Run the same command again.",
    Reason.ERROR: "The computation failed; `spdesweep status` shows why. A rerun tries again.",
    Reason.BLEW_UP: "A path blew up at t = {time:.3g}.",
    Reason.LEFT_DOMAIN: "A path left the domain of R or g at t = {time:.3g}.",
    Reason.NO_ROOT: "Newton found no root of the implicit equation at t = {time:.3g}.",
    Reason.UNDEFINED_START: (
        "The initial data are not finite on some paths. Keep rand and randn inside the domain of "
        "each function, as in sqrt(max(0.1 + 0.05*randn, 0))."
    ),
    Reason.BELOW_PERTURBATION: "",
    Reason.PAIR_CONTRACTS: f"Followed to t = {{time:.3g}}. {_RARER_EVENT}",
    Reason.FALLS_AFTER_PILOT: (
        "A pilot run with a longer step found the slowest gap, which falls with this step too."
    ),
    Reason.CONTRACTS_AFTER_PILOT: (
        f"Followed to t = {{time:.3g}}, at first by a pilot run with a longer step. {_RARER_EVENT}"
    ),
    Reason.PAIRS_MERGE: (
        "Followed to t = {time:.3g}. The noise carries the pairs into one well at a steady rate."
    ),
    Reason.CONSERVED: (
        "The two states differ in a conserved quantity, so their gap cannot vanish. "
        "To test the other modes, give a Y₀ with the same sums as U₀."
    ),
    Reason.NEUTRAL: "The step conserves the gap's mean square: its exact rate is 0.",
    Reason.GROWS: "The gap keeps growing.",
    Reason.PLATEAU: "The gap settled on a plateau, and was still there at t = {time:.3g}.",
    Reason.EQUAL: "The two initial states are equal. Give two different ones.",
    Reason.UNSETTLED: "The states were still on the move at t = {time:.3g}.",
    Reason.DRIFTING: (
        "The gap is level, but the states were still drifting at t = {time:.3g}, so it may yet change. "
        + _MORE_STEPS
    ),
    Reason.NOISE_MAY_JOIN: (
        "The states were still apart at t = {time:.3g}, but neither is seen to be unstable, and the noise "
        "does not vanish between them. It may join them, at a rate that falls steeply with sigma. "
        "To see that, raise sigma, or max_steps to about {needed:,.0f} or more."
    ),
    Reason.FOLLOWED_TOO_BRIEFLY: (
        "The gap was level up to t = {time:.3g}, as it was in a cell of this problem that contracted later. "
        "Set t_end to about {later:g}, and max_steps to about {needed:,.0f} or more."
    ),
    Reason.LONG_PERIOD: "The terms in t repeat together only after about {period:.3g}. " + _MORE_STEPS,
    Reason.TINY_STEP: "So small a step hardly changes a state in double precision. Use a larger dt.",
    Reason.CHANGING: (
        "The terms in t still take new values after t = {time:.3g}. "
        "If they settle or repeat, raise max_steps."
    ),
    Reason.RARE_PATHS_OVERFLOW: (
        "The mean square rests on ever rarer paths, which overflowed at t = {time:.3g}."
    ),
    Reason.RARE_INCREMENTS: (
        "The sampled gaps fall, but so long a step of this scheme takes its mean square from increments too "
        "rare to draw. Use a smaller dt, or see linear_rate."
    ),
    Reason.NO_PERTURBATION: (
        "No white perturbation of the state both keeps its conserved sums and stays in the domain."
    ),
    Reason.MODES_MISSING: "The initial gap lacks some modes, and follow-ups are off. Raise max_steps.",
    Reason.ROUND_OFF: "The rate is within the round-off of so stiff a step. Use a smaller dt or a larger dx.",
    Reason.OUT_OF_MEMORY: "Sampling error hides the rate, and no more pairs fit in memory. Use a larger dx.",
    Reason.NEEDS_WHOLE_RUN: "A pilot run did not settle this cell.",
    Reason.NEEDS_STEPS: "Undecided at t = {time:.3g}. " + _MORE_STEPS,
    Reason.NEEDS_PATHS: "Sampling error hides the rate. Raise max_paths to about {needed:,.0f}.",
}

TAMED_STEP = "U_new = U + h*diffusion(U_new) + (h*R(U) + g(U)*dW)/(1 + h*norm(R(U)) + norm(g(U)*dW)^2)"
_UNBOUNDED = "The scheme's E‖U‖² is unbounded"
_OVERSHOOT = "the step overshoots once |{field}| passes about {radius:.3g}, and the window met {met:.3g}"
_OF_CAUSES = {
    Cause.PATHS_CONVERGE: (
        "Single paths converge in the window (pathwise_rate), while the mean square rises there."
    ),
    Cause.STEP_AT_FAULT: "The equation contracts, but this step does not. Use {remedy}.",
    Cause.STEP_BLOWS_UP: (
        "The equation keeps two states apart, but does not blow up: this step is at fault. Use {remedy}."
    ),
    Cause.FAULT_UNKNOWN: "The equation itself was not seen to blow up. Try {remedy}.",
    Cause.JUMP_HAS_NO_ROOT: (
        "R jumps, and the implicit step has no root when it lands within Δt of the jump, at any dt. "
        "Use theta_imex, or smooth the jump, as with tanh."
    ),
    Cause.NOISE_OVERSHOOTS: (
        "The noise grows faster than the state, so at any dt it throws some path ever further out. "
        f'Tame it, with scheme: {{{{name: tamed, step: "{TAMED_STEP}"}}}}.'
    ),
    Cause.PASSES_EDGE: (
        "The noise vanishes at {field} = {edge:g}, but a step of any size can carry {field} past that, and "
        "the reaction then drives it further. Write {clip}({field}, {edge:g}) for {field} in the reaction "
        "and in g, outside any derivative."
    ),
    Cause.NOISE_LEAVES_DOMAIN: (
        "This noise can carry it there at any step. Hold the state at the domain's edge in g, as in "
        "sqrt(max({field}, 0)), and in the reaction too, outside any derivative."
    ),
    Cause.STEP_LEAVES_DOMAIN: (
        "If the exact solution stays inside, use a smaller dt. "
        "Or else extend the function past its edge, as in sqrt(max({field}, 0))."
    ),
    Cause.MESH_AT_FAULT: (
        "The mesh is at fault: on it the system of SDEs {does}, but on finer ones it contracts. "
        "Use a smaller dx."
    ),
    Cause.MESH_NOT_CONFIRMED: (
        "On this mesh the system of SDEs {does}. The finest mesh does not confirm that of the equation."
    ),
    Cause.PECLET: (
        "On this mesh the system of SDEs {does}. The mesh may be at fault, as even the finest has a cell "
        "Péclet number of about {peclet:.3g}. Use a dx that brings it below 2."
    ),
    Cause.NO_VISCOSITY: (
        "Nothing damps the short waves of {field}, and then centred "
        "differences oscillate at a steep front, at any dx. Add a viscosity that vanishes with the mesh, "
        "such as {speed:.2g}*dx*laplace({field})."
    ),
    Cause.EQUATION_AT_FAULT: "The equation itself {does}, so no dt or theta helps.",
    Cause.SCHEME_INVENTS: "On this mesh the equation itself {does}: the scheme invents this contraction.",
    Cause.MESH_INVENTS: "On finer meshes the equation {does}: this mesh invents the contraction.",
    Cause.UNSTABLE_EQUILIBRIUM: (
        "Near the stated equilibrium a gap would grow, but the paths are not held there."
    ),
    Cause.UNBOUNDED_FAR_OUT: (
        f"{_UNBOUNDED}, through paths that may be too rare to meet: far out, the step does not hold the "
        "state back."
    ),
    Cause.OVERSHOOT_OUT_OF_REACH: f"{_UNBOUNDED}, but only through paths too rare to meet: {_OVERSHOOT}.",
    Cause.OVERSHOOT_WITHIN_REACH: (
        f"{_UNBOUNDED}, and a longer run may blow up: {_OVERSHOOT}. Use a smaller dt, or backward_euler."
    ),
}
# Figures that are codes themselves.
_PHRASES = {
    "remedy": {
        "dt": "a smaller dt",
        "theta": "a smaller dt or a larger theta",
        "scheme": "a smaller dt or another scheme",
        "implicit": "a drift-implicit scheme, such as backward_euler",
    },
    "does": {
        "blows_up": "blows up, near t = {end:.3g}",
        "grows": "grows in mean square",
        "stays": "keeps the two states apart",
    },
}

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
    Lack.FORCING_NEEDS_STEPS: "no reference resolves the terms in t. " + _MORE_STEPS,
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
    Lack.PERIOD_TOO_LONG: "the terms in t repeat together only after about {period:.3g}. " + _MORE_STEPS,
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
    Quantity.MS_STATE: "At some times there is no ms_state",
    Quantity.INVARIANT_MEASURE: "No invariant measure is given",
    Quantity.STATIONARY_BIAS: "There is no invariant measure of the equation to compare with",
    Quantity.LYAPUNOV: "No Lyapunov exponent is given",
    Quantity.REFERENCE_LYAPUNOV: "No Lyapunov exponent is given for the equation",
    Quantity.LINEAR_RATE: "There is no linear rate",
    Quantity.BOUNDS: "There is no bound",
    Quantity.PAPERS_BOUNDS: "There is no α or γ",
    Quantity.PROOF: "The proof is withdrawn",
}
TEMPLATES: Mapping[Any, str] = {**_OF_VERDICTS, **_OF_CAUSES, **_OF_STUDIES, **_OF_LIMITS, **_OF_THEORY}


class _Range(NamedTuple):
    """The least and the largest value of one figure in several notes."""

    least: float
    largest: float

    def __format__(self, form: str) -> str:
        return " to ".join(dict.fromkeys(format(end, form) for end in self))


def _sentence(code: str, figures: dict[str, Any]) -> str:
    for name in figures.keys() & _PHRASES.keys():
        figures[name] = _PHRASES[name][figures[name]].format(**figures)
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
