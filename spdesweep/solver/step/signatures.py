"""A stage without its numbers, and where it finds the values of the step.

A stage finds the latest value in the block, and leaves its own there. Earlier ones are in the arrays "kept
k". The arrays after those are the stage's own: for the arguments of its norms, and then of its functions of
hA.
"""

from functools import lru_cache
from typing import NamedTuple

from spdesweep.schemes.method import OLD, Method, Stage, Term, is_atom, kind_of, leaves_of, value_read_by
from spdesweep.symbolic.expressions import Expr


class StageSignature(NamedTuple):
    """Stages of one signature share their machine code."""

    own: int
    terms: tuple[Term, ...]
    # The values whose weight is 1.
    units: tuple[Term, ...]
    solves: bool
    # A convolution counts as φ₁, and as one function for each further set of increments.
    phi_functions: tuple[str, ...]
    # Whether a later stage reads the value that this one overwrites.
    keeps: bool
    follows_reaction: bool

    @property
    def norms(self) -> list[Expr]:
        return [leaf for leaf in leaves_of(term.expression for term in self.terms) if kind_of(leaf) == "norm"]

    @property
    def first_input(self) -> int:
        """Return the number of the array that goes through the first function of hA."""
        return self.own + len(self.norms)

    @property
    def array_count(self) -> int:
        return self.first_input + max(1, len(self.phi_functions))

    def array(self, of: int, unknown: str = "u") -> str:
        return unknown if of == self.own - 1 else f"old {unknown}" if of == OLD else f"kept {of} {unknown}"


def _signature(stages: tuple[Stage, ...], own: int, further_sets: int) -> StageSignature:
    stage = stages[own - 1]
    later = [leaf for other in stages[own:] for leaf in other.leaves]
    read = {
        value_read_by(leaf) for leaf in filter(is_atom, later) if kind_of(leaf) not in ("boundary", "norm")
    }
    units = [t for t in stage.terms if t.kind == "value" and (stage.weight_of(t), t.power) == (1, 0)]
    names = sorted({"phi" if name == "convolution" else name for name in stage.phi_functions})
    names += [f"convolution {k + 1}" for k in range(further_sets) if "convolution" in stage.phi_functions]
    return StageSignature(
        own,
        stage.terms,
        tuple(units),
        bool(stage.operator),
        tuple(names),
        own - 1 in read,
        bool(stage.followed),
    )


@lru_cache(maxsize=4096)
def signatures_of(method: Method, further_sets: int = 0) -> list[StageSignature]:
    """List the signatures of `stages_with_starter`."""
    own = [_signature(method.stages, k + 1, further_sets) for k in range(len(method.stages))]
    return own + ([_signature(method.stages_with_starter[-1:], 1, 0)] if method.is_two_step else [])
