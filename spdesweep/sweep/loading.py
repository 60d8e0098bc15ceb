"""Loading a config, whether from a file, from Snakemake or from Python."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from spdesweep.config.axes import Fractions
from spdesweep.config.document import ConfigFault, Document, inside, normal_name, read_document
from spdesweep.config.schema import AUTO, ConfigSpec, DaskSpec, SweepSpec
from spdesweep.config.schemes import SchemeEntry, scheme_of
from spdesweep.config.values import Section, refuse_repeats, shown
from spdesweep.errors import ConfigError
from spdesweep.schemes.scheme import Scheme
from spdesweep.sweep.checks import check_once
from spdesweep.sweep.scheme_checks import check_step
from spdesweep.sweep.sweep import Sweep

_COUNTS = ("cores", "processes", "job_cpu", "ncpus")
_NOT_TEXT = (*_COUNTS, "mem", "nanny", "use_stdin")


@dataclass(frozen=True)
class Config:
    sweeps: dict[str, Sweep]
    dask: DaskSpec

    def as_json(self, time_limit: float | None = None) -> str:
        """Return the resolved config, with this time limit in place of the sweeps' own."""
        sweeps = []
        for sweep in self.sweeps.values():
            limit = sweep.spec.time_limit if time_limit is None else time_limit
            sweeps.append(json.loads(sweep.json) | ({} if limit is None else {"time_limit": limit}))
        return json.dumps({"sweeps": sweeps, "dask": self.dask.model_dump()}, indent=1)


@contextmanager
def _explained(document: Document) -> Iterator[None]:
    try:
        yield
    except ConfigFault as fault:
        raise document.error(fault.place, str(fault)) from None
    except ValidationError as failure:
        first = failure.errors()[0]
        place = first["loc"]
        cause = first.get("ctx", {}).get("error")
        if first["type"] == "missing":
            fix = (
                "Add it; with accuracy, it may be auto."
                if place[-1] == "dt" and "reference" not in place
                else "Add it."
            )
            raise document.error(place[:-1], f'the key "{place[-1]}" is missing. {fix}') from None
        message = str(
            cause or f"found {shown(first['input'])}. {first['msg'].replace('dictionary', 'mapping')}."
        )
        raise document.error((*place, *getattr(cause, "place", ())), message) from None


def _checked(spec: SweepSpec, folder: Path) -> Sweep:
    sweep = Sweep(spec, folder)
    check_once(sweep)
    return sweep


def _guessed(option: Any) -> Any:
    if isinstance(option, str) and ":" not in option:
        with suppress(yaml.YAMLError, ValueError):
            if isinstance(value := yaml.safe_load(option), int | float):
                return value
    return option


def _typed(options: dict[str, Any]) -> dict[str, Any]:
    """Read the counts and flags among options. The rest stay text, as an account may look like a number."""
    typed = {key: _guessed(value) if key in _NOT_TEXT else value for key, value in options.items()}
    for key in _COUNTS:
        if typed.get(key) is not None and (type(typed[key]) is not int or typed[key] < 1):
            raise ConfigFault(
                f"{shown(options[key])} is no count. Give a whole number from 1.", "dask", "options", key
            )
    if isinstance(scheduler := options.get("scheduler_options"), dict):
        typed["scheduler_options"] = {
            k: v if k in ("host", "interface") else _guessed(v) for k, v in scheduler.items()
        }
    return typed


def holds_sweeps(data: Mapping[str, Any]) -> bool:
    return bool({"sweeps", "model"} & set(map(normal_name, data)))


def _read_single_sweep(data: Mapping[str, Any], folder: Path) -> tuple[list[Sweep], DaskSpec]:
    """Read one sweep whose keys stand at the top level, beside `dask`."""
    own = {key: value for key, value in data.items() if normal_name(key) != "dask"}
    spec = SweepSpec.model_validate(own)
    rest = ConfigSpec.model_validate({key: data[key] for key in data if key not in own} | {"sweeps": own})
    return [_checked(spec, folder)], rest.dask


def _read_sweeps(data: Mapping[str, Any], folder: Path) -> tuple[list[Sweep], DaskSpec]:
    spec = ConfigSpec.model_validate(data)
    sweeps = []
    with inside("sweeps"):
        refuse_repeats((sweep.name for sweep in spec.sweeps), 'Give each sweep its own "name".')
    for index, sweep in enumerate(spec.sweeps):
        with inside("sweeps", index):
            sweeps.append(_checked(sweep, folder))
    return sweeps, spec.dask


def load_document(document: Document) -> Config:
    with _explained(document):
        if not isinstance(document.data, Mapping):
            raise ConfigFault(
                'a config starts with "sweeps:", and lists its sweeps below. `spdesweep init` writes one.'
            )
        keys = set(map(normal_name, document.data))
        is_single = "sweeps" not in keys and keys & set(SweepSpec.model_fields)
        sweeps, dask = (_read_single_sweep if is_single else _read_sweeps)(document.data, document.folder)
        return Config(
            {sweep.name: sweep for sweep in sweeps}, dask.model_copy(update={"options": _typed(dask.options)})
        )


def load_file(path: Path) -> Config:
    return load_document(read_document(path))


def load_sweep(mapping: Mapping[str, Any]) -> Sweep:
    with _explained(Document(mapping)):
        return _checked(SweepSpec.model_validate(mapping), Path())


def load_one_sweep(given: Mapping[str, Any] | str | PathLike[str]) -> tuple[Sweep, DaskSpec]:
    """Load a config that holds one sweep, from its path or from its keys."""
    config = load_file(Path(given)) if isinstance(given, str | PathLike) else load_document(Document(given))
    if len(config.sweeps) > 1:
        fix = 'Give one entry of its "sweeps", or run them all with the command spdesweep run.'
        raise ConfigError(f"the config holds {len(config.sweeps)} sweeps, and run() takes one. {fix}")
    return next(iter(config.sweeps.values())), config.dask


def load_from_snakemake(
    merged: Mapping[str, Any], files: Sequence[Path], overrides: Mapping[str, Any]
) -> Config:
    """Read the files again, since Snakemake's loader drops lines and duplicate keys.

    Each top-level key comes whole from the last file that has it, or from --config.
    """
    if not files:
        return load_document(Document(dict(merged), "config"))
    documents = [read_document(Path(file)) for file in files]
    if len(documents) == 1 and not overrides:
        return load_document(documents[0])
    data: dict[str, Any] = {}
    for part in [*(document.data or {} for document in documents), overrides]:
        data |= {normal_name(key): value for key, value in part.items()}
    folders = [document.folder for document in documents if holds_sweeps(document.data or {})]
    folder = folders[-1] if folders and not holds_sweeps(overrides) else Path()
    return load_document(Document(data, " + ".join(document.source for document in documents), folder=folder))


class _SchemeAlone(Section):
    scheme: SchemeEntry
    theta: Fractions


def load_scheme(scheme: Any, theta: Any) -> tuple[Scheme, list[float]]:
    """Read a scheme and its values of θ that are given from Python."""
    document = Document({"scheme": scheme, "theta": theta})
    with _explained(document):
        spec = _SchemeAlone.model_validate(document.data)
        with inside("scheme"):
            check_step(own := scheme_of(spec.scheme), spec.theta)
    return own, spec.theta


def json_schema() -> dict[str, Any]:
    listed = ConfigSpec.model_json_schema()
    parts = listed.pop("$defs")
    for key in ("dt", "dx", "intervals"):
        own = parts["SweepSpec"]["properties"][key]
        own["anyOf"] = [*own["anyOf"], {"const": AUTO}]
    single = parts["SweepSpec"] | {
        "properties": parts["SweepSpec"]["properties"] | {"dask": listed["properties"]["dask"]}
    }
    either = {"if": {"required": ["model"]}, "then": single, "else": listed}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "$defs": parts, **either}
