"""Every key of a config. The JSON Schema for editors is generated from these definitions."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from spdesweep.config.axes import Amplitudes, Counts, Fractions, NumberOrAxis, Numbers, StepSizes
from spdesweep.config.document import Fault, inside, normal_name
from spdesweep.config.values import (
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
    shown,
    text_of,
    whole,
)
from spdesweep.problem.builtin import MODELS, NOISES
from spdesweep.problem.grid import SIDES, STENCILS
from spdesweep.problem.noise import COVARIANCES
from spdesweep.schemes import SCHEMES

MAX_STEPS = 10**9
BOUNDARIES = ("dirichlet", "neumann", "periodic")
_DEFAULT_STEPS = 500
CLUSTERS = ("local", "slurm", "pbs", "sge", "lsf", "htcondor")

Positive = Annotated[float, *real(1e-30, 1e30)]
ModelName = Annotated[str, *choice(*MODELS)]
NoiseName = Annotated[str, *choice(*NOISES)]
SchemeName = Annotated[str, *choice(*SCHEMES)]


def _one_or_many(kind: Any) -> BeforeValidator:
    return BeforeValidator(as_list, json_schema_input_type=kind | list[kind])


def _boundary_kind(value: Any) -> str:
    if re.search("robin|mixed|absorb", normal_name(value)):
        fix = "Use neumann with a boundary_slope, or dirichlet. For a kind at each end write [left, right]."
        raise Fault(f'"{value}" ends are unsupported. {fix}')
    return one_of(value, BOUNDARIES)


def _by_side(read: Callable[[Any], str], default: str, kind: Any) -> Any:
    """One value for both ends, or [left, right]."""

    def of_mapping(given: Mapping[Any, Any]) -> list[str]:
        ends = {}
        for key, value in given.items():
            if (name := normal_name(key)) not in (*SIDES, "x"):
                raise Fault(f'an interval has no side "{key}". Use left and right, or x for both.', str(key))
            for side in SIDES if name == "x" else [name]:
                if side in ends:
                    raise Fault(f"the {side} end is given twice. Keep one.", str(key))
                with inside(str(key)):
                    ends[side] = read(value)
        return [ends.get(side, default) for side in SIDES]

    def both(value: Any) -> str | list[str]:
        if not isinstance(value, Mapping | list | tuple):
            return read(value)
        ends = of_mapping(value) if isinstance(value, Mapping) else list(map(read, value))
        if len(ends) != len(SIDES):
            raise Fault(f"holds {len(ends)} values. Give [left, right], and quote any that holds a comma.")
        return ends

    return Annotated[Any, BeforeValidator(both, json_schema_input_type=kind | list[kind] | dict[str, kind])]


def at_sides(value: str | list[str]) -> tuple[str, str]:
    return (value, value) if isinstance(value, str) else (value[0], value[1])


def _two_ends(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2 or isinstance(value[0], list | tuple):
        raise Fault(f"found {shown(value)} where the two ends of an interval belong. Write [a, b].")
    return list(value)


Boundary: Any = _by_side(_boundary_kind, "dirichlet", Annotated[str, *choice(*BOUNDARIES)])
EndData: Any = _by_side(text_of, "0", Expression)


class FieldSpec(Section):
    diffusion: Expression = Field("0", description="d in (d·uₓ)ₓ: a number, or an expression of x.")
    hyperdiffusion: Expression = Field("0", description="κ in −κ·Δ²u.")
    reaction: Expression = Field("0", description="Of fields, their derivatives, parameters, x and t.")
    boundary_value: EndData = Field("0", description="u at Dirichlet ends: one for both, or by side.")
    boundary_slope: EndData = Field("0", description="∂u/∂x at Neumann ends: one for both, or by side.")
    equilibrium: Expression | None = Field(None, description="Where the linear theory is taken.")
    initial: Annotated[list[Expression], _one_or_many(Expression)] = Field(
        [], description="U₀ and Y₀, or U₀ alone. Of parameters, x, rand and randn."
    )


class ModelSpec(Section):
    name: Label | None = Field(None, description="The label on the model axis.")
    base: ModelName | None = Field(None, description="A built-in model; only the keys given change.")
    length: Expression | None = Field(None, description="Of the interval, which starts at 0; 1 by default.")
    domain: Annotated[list[Expression], BeforeValidator(_two_ends)] | None = Field(
        None, description="[a, b], in place of length."
    )
    boundary: Boundary = Field("dirichlet", description="One kind for both ends, or by side.")
    order: Annotated[int, *whole(2, 6)] = Field(2, description="Of the differences: 2, 4 or 6.")
    parameters: dict[str, NumberOrAxis] = Field(
        {}, description="Numbers, or expressions of other parameters. A list or range is an axis."
    )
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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.length and self.domain:
            raise Fault(f"{self.length} is given beside domain. Keep one of the two.", "length")
        if at_sides(self.boundary).count("periodic") == 1:
            raise Fault("only one end is periodic. Write boundary: periodic for a ring.", "boundary")
        return self


def _one_or_by_field(value: Any) -> str | dict[str, str]:
    return {str(k): text_of(v) for k, v in value.items()} if isinstance(value, Mapping) else text_of(value)


class NoiseSpec(Section):
    name: Label = Field(description="The label on the noise axis.")
    g: Annotated[Expression | dict[str, Expression], BeforeValidator(_one_or_by_field)] | None = Field(
        None, description="For each field, with u standing for that field; or one per field."
    )
    covariance: Annotated[str, *choice(*COVARIANCES)] = Field("nodal")
    decay: Annotated[float, *real(0, 100)] | None = Field(None, description="Mode k has variance k^−decay.")
    spectrum: Expression | None = Field(None, description="In place of decay: the variance of mode k.")
    correlation_length: Expression | None = Field(None, description="ℓ, for exponential and gaussian.")
    shared: Flag = Field(False, description="One Wiener process drives every field.")
    conservative: Flag = Field(False, description="The noise is the divergence of a random flux g·dW.")
    interpretation: Annotated[str, *choice("ito", "stratonovich")] = Field("ito")

    @field_validator("interpretation", mode="before")
    @classmethod
    def _without_accent(cls, value: Any) -> Any:
        return re.sub("[ôōÔŌ]", "o", value) if isinstance(value, str) else value

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"name": one_of(value, NOISES)}


_FOLDER_NAME = matching(
    r"[^\W_][\w .-]{0,63}", "up to 64 letters, digits, spaces and _ . -, a letter or digit first"
)


class SweepSpec(Section):
    name: Annotated[str, BeforeValidator(_FOLDER_NAME)] = Field(
        "sweep", description="The folder under results/."
    )
    model: Annotated[list[ModelSpec], _one_or_many(ModelName | ModelSpec)]
    noise: Annotated[list[NoiseSpec], _one_or_many(NoiseName | NoiseSpec)]
    parameters: dict[str, Numbers] = Field({}, description="Up to three model parameters as further axes.")
    sigma: Amplitudes = Field([1.0], description="The noise's amplitude.")
    scheme: Annotated[list[SchemeName], _one_or_many(SchemeName)] = Field(["theta_maruyama"])
    theta: Fractions = Field([1.0], description="0 is explicit, 1 is backward Euler.")
    dt: StepSizes = Field(description="Time steps.")
    dx: StepSizes | None = Field(None, description="Mesh widths; each must divide every model's length.")
    intervals: Counts | None = Field(None, description="In place of dx: Δx = length/intervals.")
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
    accuracy: Annotated[float, *real(1e-6, 1)] | None = Field(
        None, description="A relative tolerance. Measures the errors at t_end, and recommends a cell."
    )
    stationary: Flag = Field(
        False, description="Measure each contractive or settled cell's invariant measure."
    )
    save_paths: Annotated[int, *whole(0, 64)] = Field(0, description="Pairs whose fields are stored too.")

    @property
    def window_steps(self) -> int | None:
        return self.steps or (None if self.t_end else _DEFAULT_STEPS)

    @field_validator("accuracy", mode="before")
    @classmethod
    def _as_share(cls, value: Any) -> Any:
        return (
            f"({value.strip()[:-1]})/100" if isinstance(value, str) and value.strip().endswith("%") else value
        )

    @field_validator("scheme")
    @classmethod
    def _distinct(cls, schemes: list[str]) -> list[str]:
        refuse_repeats(schemes)
        return schemes

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dx and self.intervals:
            raise Fault(f"{self.intervals[0]} is given beside dx. Keep one of the two.", "intervals")
        if not self.dx and not self.intervals:
            raise Fault('the key "dx" is missing. Add it, or "intervals".')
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
        if self.accuracy and not self.t_end and len(self.dt) > 1:
            found = f"{self.accuracy:g} compares errors at one time, but with steps each dt ends at another"
            raise Fault(f'{found}. Give "t_end" in place of "steps".', "accuracy")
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
