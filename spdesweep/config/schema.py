"""Every key of a config. The JSON Schema for editors is generated from these definitions."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from spdesweep.config.document import Fault
from spdesweep.config.values import (
    MAX_AXIS,
    Expression,
    Flag,
    Label,
    Section,
    as_list,
    choice,
    matching,
    one_of,
    real,
    refuse_repeats,
    text_of,
    whole,
)
from spdesweep.problem.builtin import MODELS, NOISES
from spdesweep.problem.grid import STENCILS
from spdesweep.problem.schemes import SCHEMES

MAX_STEPS = 10**9
_DEFAULT_STEPS = 500
CLUSTERS = ("local", "slurm", "pbs", "sge", "lsf", "htcondor")

Number = Annotated[float, *real(-1e100, 1e100)]
Positive = Annotated[float, *real(1e-30, 1e30)]
ModelName = Annotated[str, *choice(*MODELS)]
NoiseName = Annotated[str, *choice(*NOISES)]
SchemeName = Annotated[str, *choice(*SCHEMES)]


def _one_or_many(kind: Any) -> BeforeValidator:
    return BeforeValidator(as_list, json_schema_input_type=kind | list[kind])


class Range(Section):
    start: Number = Field(alias="from", description="The first value.")
    to: Number = Field(description="The last value.")
    count: Annotated[int, *whole(1, MAX_AXIS)] = Field(description="How many values, the ends included.")
    spacing: Annotated[str, *choice("linear", "log")] = Field(
        "linear", description="Even in value or in log."
    )

    def values(self) -> list[float]:
        if self.count == 1 and self.start != self.to:
            raise Fault("one value cannot reach from one end to the other. Give 2 or more.", "count")
        if self.spacing == "log" and min(self.start, self.to) <= 0:
            raise Fault(f"log spacing needs positive ends, not {min(self.start, self.to):g}.", "spacing")
        spaced = np.geomspace if self.spacing == "log" else np.linspace
        return list(spaced(self.start, self.to, self.count))


def _numeric_axis(low: float, high: float) -> list[Any]:
    def expand(value: Any) -> list[Any]:
        return Range.model_validate(value).values() if isinstance(value, Mapping) else as_list(value)

    def ordered(values: list[float]) -> list[float]:
        refuse_repeats(values)
        return sorted(values)

    kind: Any = Annotated[float, *real(low, high)]
    return [
        list[kind],
        BeforeValidator(expand, json_schema_input_type=kind | list[kind] | Range),
        AfterValidator(ordered),
    ]


Amplitudes: Any = Annotated[*_numeric_axis(0, 1e30)]
Fractions: Any = Annotated[*_numeric_axis(0, 1)]
StepSizes: Any = Annotated[*_numeric_axis(1e-30, 1e30)]


class FieldSpec(Section):
    diffusion: Expression = Field("0", description="d in d·Δu.")
    hyperdiffusion: Expression = Field("0", description="κ in −κ·Δ²u.")
    reaction: Expression = Field("0", description="Of fields, parameters, x and laplace(expression).")
    boundary_value: Expression = Field("0", description="At both ends; Dirichlet only.")
    equilibrium: Expression | None = Field(None, description="Where the linear theory is taken.")
    initial: Annotated[list[Expression], _one_or_many(Expression)] = Field(
        [], description="U₀ and Y₀, or U₀ alone. Of parameters, x and randn."
    )


class ModelSpec(Section):
    name: Label | None = Field(None, description="The label on the model axis.")
    base: ModelName | None = Field(None, description="A built-in model; only the keys given change.")
    length: Expression = Field("1", description="Of the interval.")
    boundary: Annotated[str, *choice("dirichlet", "neumann", "periodic")] = Field("dirichlet")
    order: Annotated[int, *whole(2, 6)] = Field(2, description="Of the differences: 2, 4 or 6.")
    parameters: dict[str, Expression] = Field({}, description="Numbers, or expressions of other parameters.")
    fields: dict[str, FieldSpec] = Field({}, description="One to four, by name.")

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"base": one_of(value, MODELS)}

    @field_validator("order")
    @classmethod
    def _even(cls, order: int) -> int:
        if order not in STENCILS:
            raise Fault(f"there are no centred differences of order {order}. Use 2, 4 or 6.")
        return order


def _one_or_by_field(value: Any) -> str | dict[str, str]:
    return {str(k): text_of(v) for k, v in value.items()} if isinstance(value, Mapping) else text_of(value)


class NoiseSpec(Section):
    name: Label = Field(description="The label on the noise axis.")
    g: Annotated[Expression | dict[str, Expression], BeforeValidator(_one_or_by_field)] | None = Field(
        None, description="For each field, with u standing for that field; or one per field."
    )
    covariance: Annotated[str, *choice("nodal", "white", "scalar", "q_wiener")] = Field("nodal")
    decay: Annotated[float, *real(0, 100)] | None = Field(None, description="Mode k has variance k^−decay.")
    shared: Flag = Field(False, description="One Wiener process drives every field.")

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"name": one_of(value, NOISES)}


_FOLDER_NAME = matching(r"[^\W_][\w.-]{0,63}", "up to 64 letters, digits and _ . -, a letter or digit first")


class SweepSpec(Section):
    name: Annotated[str, BeforeValidator(_FOLDER_NAME)] = Field(
        "sweep", description="The folder under results/."
    )
    model: Annotated[list[ModelSpec], _one_or_many(ModelName | ModelSpec)]
    noise: Annotated[list[NoiseSpec], _one_or_many(NoiseName | NoiseSpec)]
    sigma: Amplitudes = Field([1.0], description="The noise's amplitude.")
    scheme: Annotated[list[SchemeName], _one_or_many(SchemeName)] = Field(["theta_maruyama"])
    theta: Fractions = Field(description="0 is explicit, 1 is backward Euler.")
    dt: StepSizes = Field(description="Time steps.")
    dx: StepSizes = Field(description="Mesh widths; each must divide every model's length.")
    steps: Annotated[int, *whole(1, MAX_STEPS)] | None = Field(
        None, description="Steps in every cell's window; 500 without t_end."
    )
    t_end: Positive | None = Field(None, description="In place of steps: steps = t_end/dt, rounded up.")
    paths: Annotated[int, *whole(1, 10**8)] = Field(128, description="Pairs of paths in each cell.")
    max_steps: Annotated[int, *whole(1, MAX_STEPS)] | None = Field(
        None, description="Most steps of a follow-up: 100,000, or the window's if more."
    )
    max_paths: Annotated[int, *whole(1, 10**8)] | None = Field(
        None, description="Most pairs of a follow-up: 4,096, or the window's if more."
    )
    samples: Annotated[int, *whole(2, 100_001)] = Field(101, description="Recorded times.")
    seed: Annotated[int, *whole(0, 2**64)] = Field(0, description="Of all random numbers.")
    refine: Annotated[float, *real(1e-6, 10)] | None = Field(
        None, description="Relative width to which the bracket of the safe step is narrowed."
    )
    save_paths: Annotated[int, *whole(0, 64)] = Field(0, description="Pairs whose fields are stored too.")

    @property
    def window_steps(self) -> int | None:
        return self.steps or (None if self.t_end else _DEFAULT_STEPS)

    @field_validator("scheme")
    @classmethod
    def _distinct(cls, schemes: list[str]) -> list[str]:
        refuse_repeats(schemes)
        return schemes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.steps and self.t_end:
            raise Fault(f"{self.t_end:g} is given beside steps. Keep one of the two.", "t_end")
        windows = {"steps": (self.max_steps, self.window_steps), "paths": (self.max_paths, self.paths)}
        for key, (most, window) in windows.items():
            if most and window and most < window:
                fix = f"Give at least {window:,}; equal to the window, there is no follow-up."
                raise Fault(f"{most:,} is less than {key}. {fix}", f"max_{key}")
        if self.t_end and self.t_end / self.dt[0] > MAX_STEPS:
            raise Fault(
                f"{self.t_end:g} takes over {MAX_STEPS:,} steps of {self.dt[0]:g}. Shorten it.", "t_end"
            )
        if self.save_paths > self.paths:
            raise Fault(f"{self.save_paths} is more than paths. Give at most {self.paths}.", "save_paths")
        return self


class DaskSpec(Section):
    cluster: Annotated[str, *choice(*CLUSTERS)] = Field("local", description="Where workers are started.")
    options: dict[str, Any] = Field({}, description="Keyword arguments of the dask-jobqueue cluster.")
    max_jobs: Annotated[int, *whole(1, 100_000)] = Field(10, description="Most dask-jobqueue jobs at once.")
    address: Annotated[str, BeforeValidator(text_of)] | None = Field(None, description="A running scheduler.")
    dashboard: Flag = Field(False, description="Serve Dask's dashboard, on loopback.")

    @property
    def is_local(self) -> bool:
        return self.cluster == "local" and not self.address

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and self.cluster != "local":
            raise Fault(f'"{self.address}" is given beside cluster: {self.cluster}. Keep one.', "address")
        if self.options and self.cluster == "local":
            raise Fault(f"these need a queue. Set cluster to one of {', '.join(CLUSTERS[1:])}.", "options")
        for key in {"security", "protocol"} & set(self.options):
            raise Fault("is fixed: clusters always use TLS with throw-away keys. Remove it.", "options", key)
        return self


class ConfigSpec(Section):
    """A spdesweep config file."""

    sweeps: Annotated[list[SweepSpec], _one_or_many(SweepSpec)]
    dask: DaskSpec = Field(default_factory=lambda: DaskSpec.model_validate({}))
