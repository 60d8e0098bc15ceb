"""The definitions that the page's legend gives."""

from spdesweep.reasons import Quantity

VERDICT_MEANINGS = {
    "contractive": "E‖U−Y‖² falls to zero in the long run",
    "non_contractive": "E‖U−Y‖² grows, or stays at a level",
    "inconclusive": "not decided within max_steps and max_paths",
    "diverged": "a path blew up, or left the domain of R or g",
    "solver_failed": "an implicit step found no root",
    "error": "the computation failed, and a rerun tries again",
    "pending": "not computed yet",
}
THEORY_MEANINGS = {
    "linear_rate": "the exact rate of the scheme, linearised at the equilibrium",
    "sharp_factor": "a bound on the factor of E‖U−Y‖² in one step",
    "alpha": "the factor in Theorems 1 to 4 of Biščević and D'Ambrosio",
    "gamma": "the factor in their Theorem 5",
}
# Why a theory is not defined in a cell whose `theory_note` does not say.
THEORY_SCOPES = {
    "linear_rate": "It needs an equilibrium at which the equation can be linearised.",
    "sharp_factor": "It covers only some schemes, and needs a cell's constants.",
    "alpha": "It covers θ-Maruyama and θ-IMEX, and needs a cell's constants.",
    "gamma": "It covers θ-Maruyama alone, and needs a cell's constants.",
}
# The reasons in `theory_note` that bear on each theory, by what they leave missing.
THEORY_NEEDS = {
    "linear_rate": (Quantity.LINEAR_RATE,),
    "sharp_factor": (Quantity.BOUNDS, Quantity.PROOF),
    "alpha": (Quantity.BOUNDS, Quantity.PAPERS_BOUNDS),
    "gamma": (Quantity.BOUNDS, Quantity.PAPERS_BOUNDS),
}
