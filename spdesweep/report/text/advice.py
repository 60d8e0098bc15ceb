"""The words for a verdict's reason, the test that it missed, and its cause. Fields are a note's figures."""

from spdesweep.experiments.contractivity.findings import Reason, Unmet
from spdesweep.reasons import Cause

_RARER_EVENT = "A rarer event, such as a jump between wells or a blow-up, is not seen."
MORE_STEPS = "Raise max_steps to about {needed:,.0f}."
OF_VERDICTS = {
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
        + MORE_STEPS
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
    Reason.LONG_PERIOD: "The terms in t repeat together only after about {period:.3g}. " + MORE_STEPS,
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
        "rare to draw. Use a smaller dt, or go by the exact linear rate."
    ),
    Reason.NO_PERTURBATION: (
        "No white perturbation of the state both keeps its conserved sums and stays in the domain."
    ),
    Reason.MODES_MISSING: "The initial gap lacks some modes, and follow-ups are off. Raise max_steps.",
    Reason.ROUND_OFF: "The rate is within the round-off of so stiff a step. Use a smaller dt or a larger dx.",
    Reason.OUT_OF_MEMORY: "Sampling error hides the rate, and no more pairs fit in memory. Use a larger dx.",
    Reason.NEEDS_WHOLE_RUN: "A pilot run did not settle this cell.",
    Reason.NEEDS_STEPS: "Undecided at t = {time:.3g}. " + MORE_STEPS,
    Reason.NEEDS_PATHS: "Sampling error hides the rate. Raise max_paths to about {needed:,.0f}.",
}

OF_TESTS = {
    Unmet.ABOVE_PERTURBATION: (
        "The gap falls, but not yet below the perturbation of a single unknown, so a slow mode may hide in "
        "it: ln E‖U−Y‖² has {found:.3g} to go."
    ),
    Unmet.GROWTH_MAY_BE_TRANSIENT: (
        "The gap grows, but a stable one could for a while: of late ln E‖U−Y‖² gained {found:.3g}, and the "
        "test asks for over {asked:.3g}."
    ),
    Unmet.FALL_TOO_SMALL: (
        "The gap falls, but too little: of late ln E‖U−Y‖² lost {found:.3g}, and the test asks for "
        "{asked:.3g}."
    ),
    Unmet.FALL_NOT_STEADY: (
        "The gap falls, but its rate may yet change with the states, as between two wells. The test then "
        "asks it to vanish: ln E‖U−Y‖² has {asked:.3g} to go, and of late lost {found:.3g}."
    ),
    Unmet.NOT_LEVEL: (
        "The gap neither falls steadily nor has passed as a plateau: over the run's second half ln E‖U−Y‖² "
        "moved by {found:.3g}."
    ),
    Unmet.SAMPLING_ERROR_TOO_LARGE: (
        "The standard error of ln E‖U−Y‖² has grown to {found:.3g}, and the tests allow {asked:.2g}."
    ),
    Unmet.PERTURBATION_NOT_FOLLOWED: (
        "Your pair drew together, but no steps were left to test a perturbation."
    ),
    Unmet.MERGED_STATES_NOT_STABLE: (
        "The pairs merge, but only {found:.0%} of their perturbations died out, and the test asks for "
        "{asked:.0%}."
    ),
}

TAMED_STEP = "U_new = U + h*diffusion(U_new) + (h*R(U) + g(U)*dW)/(1 + h*norm(R(U)) + norm(g(U)*dW)^2)"
_UNBOUNDED = "The scheme's E‖U‖² is unbounded"
_OVERSHOOT = "the step overshoots once |{field}| passes about {radius:.3g}, and the window met {met:.3g}"
OF_CAUSES = {
    Cause.PATHS_CONVERGE: ("Single paths converge in the window, while the mean square rises there."),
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
PHRASES = {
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
