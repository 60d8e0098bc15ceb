"""A model or a noise with its base and defaults written out, so that it depends on nothing built in."""

import re
from collections.abc import Iterable
from typing import Any, TypeVar

from spdesweep.config.document import ConfigFault, inside, normal_name
from spdesweep.config.initial import TableSpec
from spdesweep.config.noise_schema import NoiseSpec, TermSpec
from spdesweep.config.problem_schema import REPLACES, ModelSpec
from spdesweep.errors import suggest
from spdesweep.model.builtin import ARCH, MODELS, NOISES
from spdesweep.space.covariances import KERNELS
from spdesweep.symbolic.tokens import names_in

# The keys of a noise that only some covariances take.
_TAKEN_BY = {
    "decay": ["q_wiener"],
    "spectrum": ["q_wiener"],
    "correlation_length": list(KERNELS),
    "conservative": ["nodal", "white"],
}


def names_used(value: Any) -> set[str]:
    """Find the names in an expression, or in lists and mappings of expressions."""
    if isinstance(value, dict) and value.keys() == TableSpec.model_fields.keys():
        return set()
    if isinstance(value, dict | list | tuple):
        return set().union(*map(names_used, value.values() if isinstance(value, dict) else value))
    return set(names_in(value)) if isinstance(value, str) else set()


def names_reached(value: Any, model: ModelSpec) -> set[str]:
    """Find the names in expressions, and in the model's definitions that they use."""
    texts = model.defined_texts
    used = set[str]()
    new = names_used(value)
    while new:
        new |= {name for own in new if (name := re.sub("_[xy]{1,4}$", "", own)) in texts}
        used |= new
        new = names_used([texts.get(name) for name in new]) - used
    return used


def noise_texts(spec: NoiseSpec) -> list[Any]:
    return [[term.g, term.spectrum, term.correlation_length, term.kernel] for term, _ in spec.summands]


def _merge_parameters(base: str, known: dict[str, Any], given: dict[str, Any], used: set[str]) -> None:
    for name, value in given.items():
        same = [k for k in known if k.lower() == name.lower() and k not in given]
        if name not in used and name not in known and not same:
            hint = suggest(name, known) if known else "Remove it, or use it in an expression."
            raise ConfigFault(f'{base} has no parameter "{name}". {hint}', "parameters", name)
        known[same[0] if same and name not in used else name] = value


def complete_model(spec: ModelSpec, noises: Iterable[NoiseSpec]) -> ModelSpec:
    base = spec.base
    if not base and not spec.fields and normal_name(spec.name) in MODELS:
        base = normal_name(spec.name)
    if not base:
        if not spec.name or not spec.fields:
            raise ConfigFault(f'a model needs "name" and "fields", or a "base" out of {", ".join(MODELS)}.')
        return spec
    given = spec.model_dump(exclude_unset=True)
    merged = ModelSpec.model_validate(MODELS[base]).model_dump()
    fields = given.pop("fields", {})
    for name, field in merged["fields"].items():
        # Without a Dirichlet end, the base's boundary value serves only as the equilibrium.
        if not spec.takes("boundary_value", name) and "boundary_value" not in fields.get(name, {}):
            field |= {"equilibrium": field["boundary_value"] or "0", "boundary_value": None}
        field["initial"] = [
            text.replace(ARCH, spec.geometry.sine_arch(spec.spans)) for text in field["initial"]
        ]
    for name, changes in fields.items():
        if name not in merged["fields"] and "initial" not in changes:
            hint = suggest(name, merged["fields"])
            raise ConfigFault(
                f'{base} has no field "{name}". {hint} A new field needs "initial".', "fields", name
            )
        replaced = {
            key: "0" for whole in REPLACES.keys() & changes for key in REPLACES[whole] if key != "linear"
        }
        merged["fields"][name] = merged["fields"].get(name, {}) | replaced | changes
    parameters = given.pop("parameters", {})
    known = merged["parameters"]
    texts = [
        merged["fields"],
        spec.defined_texts,
        parameters,
        known,
        spec.length,
        spec.domain,
        *map(noise_texts, noises),
    ]
    _merge_parameters(base, known, parameters, names_used(texts))
    return ModelSpec.model_validate(merged | given | {"name": spec.name or base, "base": None})


Term = TypeVar("Term", bound=TermSpec)


def _complete_term(spec: Term) -> Term:
    if spec.kernel and spec.covariance != "nodal":
        raise ConfigFault(f"{spec.covariance} is given beside kernel. Keep one of the two.", "covariance")
    for key, covariances in _TAKEN_BY.items():
        if (
            (value := getattr(spec, key)) is not None
            and value is not False
            and (spec.kernel or spec.covariance not in covariances)
        ):
            fix = f"Set covariance: {' or '.join(covariances)}, or remove it."
            raise ConfigFault(
                f"{str(value).lower()} has no effect with {'kernel' if spec.kernel else spec.covariance} "
                f"noise. {fix}",
                key,
            )
    if spec.decay is not None and spec.spectrum:
        raise ConfigFault(f"{spec.decay:g} is given beside spectrum. Keep one of the two.", "decay")
    if spec.covariance in KERNELS and not spec.correlation_length:
        raise ConfigFault(f'{spec.covariance} needs "correlation_length". Add it.', "covariance")
    decay = 2.0 if spec.decay is None and spec.covariance == "q_wiener" and not spec.spectrum else spec.decay
    return spec.model_copy(update={"decay": decay})


def complete_noise(spec: NoiseSpec) -> NoiseSpec:
    """Keys beside `terms` are the defaults of each term."""
    if not spec.terms:
        if spec.g is None and normal_name(spec.name) not in NOISES:
            raise ConfigFault(f'noise "{spec.name}" has no "g". Add one, such as g: u.')
        return _complete_term(
            spec.model_copy(update={"g": NOISES[normal_name(spec.name)] if spec.g is None else spec.g})
        )
    if spec.g is not None:
        raise ConfigFault("is given beside terms. Make it one more term.", "g")
    shared = spec.model_dump(include=set(TermSpec.model_fields), exclude_defaults=True)
    terms = []
    for term, place in spec.summands:
        with inside(*place):
            if term.g is None:
                raise ConfigFault('the key "g" is missing. Add it.')
            terms.append(
                _complete_term(TermSpec.model_validate(shared | term.model_dump(exclude_unset=True)))
            )
    return NoiseSpec.model_validate({"name": spec.name, "interpretation": spec.interpretation}).model_copy(
        update={"terms": terms}
    )
