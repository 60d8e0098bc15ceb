"""The keys of a config and of its sweeps. The JSON Schema for editors is generated from these definitions."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from spdesweep.config.accuracy import Accuracy, Tolerance, tolerances_in
from spdesweep.config.axes import Amplitudes, Counts, Fractions, Numbers, StepSizes
from spdesweep.config.document import ConfigFault
from spdesweep.config.durations import Duration
from spdesweep.config.noise_schema import NoiseName, NoiseSpec
from spdesweep.config.problem_schema import ModelName, ModelSpec
from spdesweep.config.references import Reference, ReferenceSpec
from spdesweep.config.schemes import SchemeEntry, scheme_of
from spdesweep.config.steps import TimeSteps
from spdesweep.config.values import (
    Expression,
    Flag,
    Label,
    Section,
    as_list,
    choice,
    matching,
    real,
    refuse_repeats,
    shown,
    text_of,
    whole,
)
from spdesweep.errors import suggest
from spdesweep.symbolic.tokens import MARKS

MAX_STEPS = 10**9
_DEFAULT_STEPS = 500
_MOST_OBSERVABLES = 16
AUTO = "auto"
CLUSTERS = ("local", "slurm", "pbs", "sge", "lsf", "htcondor")

Positive = Annotated[float, *real(1e-30, 1e30)]


def _one_or_many(kind: Any) -> BeforeValidator:
    return BeforeValidator(as_list, json_schema_input_type=kind | list[kind])


_MOST_FILE_NAME_BYTES = 255


def _folder_name(value: Any) -> str:
    rule = "up to 64 letters, digits, spaces and _ . -, a letter or digit first"
    name = matching(rf"[^\W_][\w{MARKS} .-]{{0,63}}", rule)(value)
    if len(name.encode()) > _MOST_FILE_NAME_BYTES:
        raise ConfigFault(f"{shown(name)} has more bytes than a folder's name may. Shorten it.")
    return name


def _observables(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ConfigFault(f"found {shown(value)}. Give each a name, as in {{mass: integral(u)}}.")
    if len(value) > _MOST_OBSERVABLES:
        raise ConfigFault(f"{len(value)} exceed the limit of {_MOST_OBSERVABLES}. Remove some.")
    refuse_repeats((str(name).strip() for name in value), "Rename one.")
    # In alphabetical order, as the fields are.
    return dict(sorted((str(name), text) for name, text in value.items()))


class SweepSpec(Section):
    name: Annotated[str, BeforeValidator(_folder_name)] = Field(
        "sweep", description="The folder under results/."
    )
    model: Annotated[list[ModelSpec], _one_or_many(ModelName | ModelSpec)]
    noise: Annotated[list[NoiseSpec], _one_or_many(NoiseName | NoiseSpec)]
    parameters: dict[str, Numbers] = Field({}, description="Up to three model parameters as further axes.")
    sigma: Amplitudes = Field([1.0], description="The noise's amplitude.")
    scheme: Annotated[list[SchemeEntry], _one_or_many(SchemeEntry)] = Field(["theta_maruyama"])
    theta: Fractions = Field([1.0], description="0 is explicit, 1 is backward Euler.")
    dt: TimeSteps = Field(description="Time steps: numbers, numbers times one power of dx, or auto.")
    dx: StepSizes | None = Field(
        None, description="Mesh widths; each must divide every model's length along x. Or auto."
    )
    intervals: Counts | None = Field(None, description="In place of dx: Δx = length/intervals, along x.")
    steps: Annotated[int, *whole(1, MAX_STEPS)] | None = Field(
        None, description="Steps in every cell's window; 500 without t_end."
    )
    t_end: Positive | None = Field(None, description="In place of steps: steps = t_end/dt, rounded up.")
    paths: Annotated[int, *whole(1, 10**8)] = Field(128, description="Paths, or pairs of them, in each cell.")
    max_steps: Annotated[int, *whole(1, MAX_STEPS)] | None = Field(
        None, description="Most steps of a follow-up: 100,000, or the window's if more."
    )
    max_paths: Annotated[int, *whole(1, 10**8)] | None = Field(
        None, description="Most pairs of a follow-up: 4,096, or the window's if more."
    )
    samples: Annotated[int, *whole(2, 100_001)] = Field(101, description="Recorded times.")
    seed: Annotated[int, *whole(0, 2**64)] = Field(0, description="Of all random numbers.")
    contractivity: Flag = Field(True, description="With false only U is stepped, and no pair is judged.")
    stop_when: Expression | None = Field(
        None, description="A comparison of observables. A path keeps its state once that holds."
    )
    refine: Annotated[float, *real(1e-6, 10)] | None = Field(
        None, description="Relative width to which the bracket of the safe step is narrowed."
    )
    accuracy: Accuracy | None = Field(
        None,
        description="A relative tolerance for the paths' errors, or one for each named observable's mean.",
    )
    reference: Reference = Field(
        "mesh",
        description="What errors are against: the SDEs at the same Δx, the SPDE, or a stated solution.",
    )
    stationary: Flag = Field(
        False, description="Measure each contractive or settled cell's invariant measure."
    )
    observables: Annotated[dict[Label, Expression], BeforeValidator(_observables)] | None = Field(
        None, description="Quantities of one path, by name, such as {mass: integral(u)}."
    )
    field_statistics: Flag = Field(False, description="Store each field's mean and variance over all paths.")
    lyapunov: Flag = Field(False, description="Measure the top Lyapunov exponent of each cell and equation.")
    save_paths: Annotated[int, *whole(0, 64)] = Field(0, description="Pairs whose fields are stored too.")
    # It is left out of the resolved config, and so of every result's identity.
    time_limit: Duration | None = Field(
        None, exclude=True, description="Wall time after which a run stops and reports, such as 10min."
    )

    @property
    def window_steps(self) -> int | None:
        return self.steps or (None if self.t_end else _DEFAULT_STEPS)

    @property
    def has_tied_steps(self) -> bool:
        return self.dt != AUTO and isinstance(self.dt[0], str)

    @property
    def tolerances(self) -> dict[str, Tolerance]:
        """Return those of the means, if `accuracy` is a mapping."""
        return tolerances_in(self.accuracy)

    @property
    def stated_reference(self) -> ReferenceSpec | None:
        return self.reference if isinstance(self.reference, ReferenceSpec) else None

    @property
    def measures_errors(self) -> bool:
        return bool(self.accuracy or self.stated_reference)

    @property
    def automatic(self) -> list[str]:
        """List the keys whose values are to be searched for."""
        return [key for key in ("dt", "dx", "intervals") if getattr(self, key) == AUTO]

    @field_validator("dt", "dx", "intervals", mode="wrap")
    @classmethod
    def _or_auto(cls, value: Any, read: Callable[[Any], Any]) -> Any:
        is_auto = (
            [isinstance(own, str) and own.strip().lower() == AUTO for own in as_list(value)]
            if value is not None
            else []
        )
        if any(is_auto) and len(is_auto) > 1:
            raise ConfigFault("auto stands beside other values. Give it alone.")
        return AUTO if any(is_auto) else read(value)

    @field_validator("scheme")
    @classmethod
    def _distinct(cls, schemes: list[Any]) -> list[Any]:
        refuse_repeats(scheme_of(entry).name for entry in schemes)
        return schemes

    def _check_search(self) -> None:
        for name in self.tolerances.keys() - (self.observables or {}).keys():
            fix = suggest(name, self.observables) if self.observables else 'Define it under "observables".'
            raise ConfigFault(f'there is no observable "{name}". {fix}', "accuracy", name)
        if self.stated_reference and (self.automatic or self.tolerances):
            other = "auto" if self.automatic else "a tolerance for each mean"
            raise ConfigFault(
                f"is stated, so nothing is refined, which {other} needs. Keep one.", "reference"
            )
        for key in self.automatic:
            if not (self.accuracy and self.t_end):
                raise ConfigFault("auto needs a tolerance to meet at one time. Give accuracy and t_end.", key)
            if key != "dt" and "reference" in self.model_fields_set and self.reference == "mesh":
                raise ConfigFault(
                    f"mesh leaves out the error by which {key} is chosen. Remove it.", "reference"
                )

    def _refuse_keys_of_the_other_kind(self) -> None:
        if self.contractivity and self.stop_when is not None:
            raise ConfigFault("stops single paths, not pairs. Add contractivity: false.", "stop_when")
        for key in () if self.contractivity else ("refine", "stationary", "lyapunov"):
            if getattr(self, key):
                raise ConfigFault("needs the verdicts of pairs. Remove it, or contractivity: false.", key)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.dx and self.intervals:
            first = AUTO if self.intervals == AUTO else self.intervals[0]
            raise ConfigFault(f"{first} is given beside dx. Keep one of the two.", "intervals")
        if not self.dx and not self.intervals:
            raise ConfigFault(
                'the key "dx" is missing. Add it or "intervals"; with accuracy, it may be auto.'
            )
        if self.steps and self.t_end:
            raise ConfigFault(f"{self.t_end:g} is given beside steps. Keep one of the two.", "t_end")
        windows = {"steps": (self.max_steps, self.window_steps), "paths": (self.max_paths, self.paths)}
        for key, (most, window) in windows.items():
            if most and window and most < window:
                fix = f"Give at least {window:,}; equal to the window, there is no follow-up."
                raise ConfigFault(f"{most:,} is less than {key}. {fix}", f"max_{key}")
        self._check_search()
        meshes = len(self.dx or self.intervals or ()) if self.has_tied_steps else 1
        if self.measures_errors and not self.t_end and len(self.dt) * meshes > 1:
            found = "compares errors at one time, but with steps each dt ends at another"
            raise ConfigFault(
                f'{found}. Give "t_end" in place of "steps".', "accuracy" if self.accuracy else "reference"
            )
        self._refuse_keys_of_the_other_kind()
        if self.save_paths > self.paths:
            raise ConfigFault(
                f"{self.save_paths} is more than paths. Give at most {self.paths}.", "save_paths"
            )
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
            raise ConfigFault(
                f'"{self.address}" is given beside cluster: {self.cluster}. Keep one.', "address"
            )
        if self.options and self.cluster == "local":
            raise ConfigFault(
                f"these need a queue. Set cluster to one of {', '.join(CLUSTERS[1:])}.", "options"
            )
        for key in {"security", "protocol"} & set(self.options):
            raise ConfigFault(
                "is fixed: clusters always use TLS with throw-away keys. Remove it.", "options", key
            )
        return self


class ConfigSpec(Section):
    """A spdesweep config file."""

    sweeps: Annotated[list[SweepSpec], _one_or_many(SweepSpec)]
    dask: DaskSpec = Field(default_factory=lambda: DaskSpec.model_validate({}))
