"""The keys of a noise."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from spdesweep.config.document import ConfigFault, KeyPath
from spdesweep.config.values import (
    Calculus,
    Expression,
    Flag,
    Label,
    Section,
    as_list,
    choice,
    one_of,
    real,
    text_of,
)
from spdesweep.model.builtin import NOISES
from spdesweep.model.noise import COVARIANCES
from spdesweep.symbolic.expressions import MOST_NOISE_TERMS

NoiseName = Annotated[str, *choice(*NOISES)]


def _one_or_by_field(value: Any) -> str | dict[str, str]:
    return {str(k): text_of(v) for k, v in value.items()} if isinstance(value, Mapping) else text_of(value)


class TermSpec(Section):
    g: Annotated[Expression | dict[str, Expression], BeforeValidator(_one_or_by_field)] | None = Field(
        None, description="For each field, with u standing for that field; or one per field."
    )
    covariance: Annotated[str, *choice(*COVARIANCES)] = Field("nodal")
    decay: Annotated[float, *real(0, 100)] | None = Field(None, description="Mode k has variance k^−decay.")
    spectrum: Expression | None = Field(None, description="In place of decay: the variance of mode k.")
    correlation_length: Expression | None = Field(None, description="ℓ, for exponential and gaussian.")
    kernel: Expression | None = Field(None, description="In place of covariance: Q, of the distance r.")
    complex: Flag | None = Field(None, description="A complex field gets complex increments.")
    shared: Flag = Field(False, description="One Wiener process drives every field.")
    conservative: Flag = Field(False, description="The noise is the divergence of a random flux g·dW.")


def _terms(value: Any) -> list[Any]:
    if len(terms := as_list(value)) > MOST_NOISE_TERMS:
        raise ConfigFault(f"{len(terms)} exceed the limit of {MOST_NOISE_TERMS}. Remove some.")
    return terms


class NoiseSpec(TermSpec):
    name: Label = Field(description="The label on the noise axis.")
    terms: Annotated[list[TermSpec], BeforeValidator(_terms)] | None = Field(
        None, description="In place of g: independent noises, whose sum this is."
    )
    interpretation: Calculus = Field("ito")

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"name": one_of(value, NOISES)}

    @property
    def summands(self) -> list[tuple[TermSpec, KeyPath]]:
        """List the terms, each with its place within the noise."""
        return [(term, ("terms", k)) for k, term in enumerate(self.terms)] if self.terms else [(self, ())]
