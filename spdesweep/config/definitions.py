"""From the text of a model or a noise to its expression trees."""

import graphlib
import re
from collections.abc import Iterable, Mapping

import numpy as np

from spdesweep.config.document import Fault, normal_name
from spdesweep.config.schema import ModelSpec, NoiseSpec
from spdesweep.errors import suggest
from spdesweep.problem import expressions
from spdesweep.problem.builtin import MODELS, NOISES
from spdesweep.problem.expressions import RANDN, Expr, X, constant, evaluate, nodes
from spdesweep.problem.grid import Grid
from spdesweep.problem.model import MAX_FIELDS, Field, Model, Noise, state
from spdesweep.problem.parser import FUNCTIONS, NAME, ExpressionError, names_in, parse

_RESERVED = ("x", "pi", "randn", *FUNCTIONS)


def _parse(text: str, names: Mapping[str, Expr], *place: str | int, allow_laplace: bool = False) -> Expr:
    try:
        return parse(text, names, allow_laplace)
    except ExpressionError as error:
        raise Fault(str(error), *place) from None


def _names_used(texts: Iterable[object]) -> set[str]:
    return {name for text in texts for name in names_in(str(text))}


def complete_model(spec: ModelSpec, noises: Iterable[NoiseSpec]) -> ModelSpec:
    """The model with its base written out, so that it no longer depends on the built-in ones."""
    base = spec.base
    if not base and not spec.fields and normal_name(spec.name) in MODELS:
        base = normal_name(spec.name)
    if not base:
        if not spec.name or not spec.fields:
            raise Fault(f'a model needs "name" and "fields", or a "base" out of {", ".join(MODELS)}.')
        return spec
    given, merged = spec.model_dump(exclude_unset=True), ModelSpec.model_validate(MODELS[base]).model_dump()
    for name, changes in given.pop("fields", {}).items():
        if name not in merged["fields"] and "initial" not in changes:
            hint = suggest(name, merged["fields"])
            raise Fault(f'{base} has no field "{name}". {hint} A new field needs "initial".', "fields", name)
        merged["fields"][name] = merged["fields"].get(name, {}) | changes
    parameters, known = given.pop("parameters", {}), merged["parameters"]
    texts = [v for field in merged["fields"].values() for v in field.values()]
    used = _names_used([*texts, *parameters.values(), *known.values(), spec.length, *(n.g for n in noises)])
    for name, value in parameters.items():
        same = [k for k in known if k.lower() == name.lower() and k not in parameters]
        if name not in used and name not in known and not same:
            hint = suggest(name, known) if known else "Remove it, or use it in an expression."
            raise Fault(f'{base} has no parameter "{name}". {hint}', "parameters", name)
        known[same[0] if same and name not in used else name] = value
    return ModelSpec.model_validate(merged | given | {"name": spec.name or base, "base": None})


def complete_noise(spec: NoiseSpec) -> NoiseSpec:
    if spec.g is None and normal_name(spec.name) not in NOISES:
        raise Fault(f'noise "{spec.name}" has no "g". Add one, such as g: u.')
    if spec.decay is not None and spec.covariance != "q_wiener":
        raise Fault(f"{spec.decay:g} has no effect here. Set covariance: q_wiener, or remove it.", "decay")
    decay = 2.0 if spec.decay is None and spec.covariance == "q_wiener" else spec.decay
    return spec.model_copy(
        update={"g": NOISES[normal_name(spec.name)] if spec.g is None else spec.g, "decay": decay}
    )


def _parameters(spec: ModelSpec) -> dict[str, Expr]:
    for section, names in (("parameters", spec.parameters), ("fields", spec.fields)):
        for name in names:
            if not re.fullmatch(NAME, name) or len(name) > 64:
                fix = "Use letters, digits and _, a letter first; write decimals with a point."
                raise Fault(f'"{name[:64]}" is no name. {fix}', section, name)
            if name in _RESERVED or (section == "fields" and name in spec.parameters):
                raise Fault(f'"{name}" already means something else. Choose another name.', section, name)
    needs = {name: _names_used([text]) & set(spec.parameters) for name, text in spec.parameters.items()}
    values: dict[str, Expr] = {}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order():
            values[name] = _parse(spec.parameters[name], values, "parameters", name)
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise Fault(
            f"{' → '.join(circle)} is a circle. Give one a number.", "parameters", circle[0]
        ) from None
    return values


def _states(spec: ModelSpec) -> dict[str, Expr]:
    """In alphabetical order, so that reordering the file changes no number."""
    return {name: state(index) for index, name in enumerate(sorted(spec.fields))}


def _build_field(model: ModelSpec, name: str, parameters: dict[str, Expr]) -> Field:
    spec, place, of_x = model.fields[name], ("fields", name), {**parameters, "x": X}
    numbers = {
        key: _parse(getattr(spec, key), parameters, *place, key).value
        for key in ("diffusion", "hyperdiffusion", "boundary_value")
    }
    for key in ("diffusion", "hyperdiffusion"):
        if not 0 <= numbers[key] <= 1e30:
            fix = f"Give 0 to 1e30; backward diffusion goes in the reaction, as -laplace({name})."
            raise Fault(f"{numbers[key]:g} is out of range. {fix}", *place, key)
    edge = constant(numbers["boundary_value"])
    if model.boundary != "dirichlet":
        numbers["boundary_value"] = 0.0
    if len(spec.initial) not in (1, 2):
        fix = "Give [U₀, Y₀] or U₀ alone, such as sin(pi*x); in a list, quote any that holds a comma."
        raise Fault(f"holds {len(spec.initial)} expressions. {fix}", *place, "initial")
    return Field(
        name=name,
        **numbers,
        reaction=_parse(spec.reaction, of_x | _states(model), *place, "reaction", allow_laplace=True),
        equilibrium=_parse(spec.equilibrium, of_x, *place, "equilibrium") if spec.equilibrium else edge,
        initial=tuple(
            _parse(t, of_x | {"randn": RANDN}, *place, "initial", i) for i, t in enumerate(spec.initial)
        ),
    )


def build_model(spec: ModelSpec) -> Model:
    if len(spec.fields) > MAX_FIELDS:
        raise Fault(f"{len(spec.fields)} fields exceed the limit of {MAX_FIELDS}. Remove some.", "fields")
    parameters = _parameters(spec)
    length = _parse(spec.length, parameters, "length").value
    if not 1e-30 <= length <= 1e30:
        raise Fault(f"{length:g} is out of range. Give a positive length.", "length")
    fields = tuple(_build_field(spec, name, parameters) for name in _states(spec))
    return Model(length, spec.boundary, spec.order, fields)


def build_noise(spec: NoiseSpec, model: ModelSpec) -> Noise:
    states, names = _states(model), {**_parameters(model), "x": X}
    if isinstance(spec.g, dict):
        for name in spec.g:
            if name not in states:
                raise Fault(f'model "{model.name}" has no field "{name}". {suggest(name, states)}', "g", name)
        g = [_parse(spec.g.get(n, "0"), {"u": u, **names, **states}, "g", n) for n, u in states.items()]
    else:
        own = states if len(states) == 1 else {}
        g = [_parse(str(spec.g), {**names, **own, "u": u}, "g") for u in states.values()]
    return Noise(tuple(g), spec.covariance, spec.decay or 0.0, spec.shared and len(g) > 1)


def check_on_grid(model: Model, grid: Grid) -> None:
    """Refuse what would make every path NaN at once, and so pass for divergence."""
    operations = {**expressions.NUMPY, "laplace": lambda value: value * 0}

    def finite(root: Expr, leaves: Mapping[Expr, object], *place: str | int) -> np.ndarray:
        x = np.asarray(leaves[X])
        values = np.broadcast_to(evaluate([root], leaves.__getitem__, operations)[0], x.shape)
        if not (fine := abs(values) < 1e100).all():
            found = f"is {values[~fine][0]:g} at x = {x[~fine][0]:g}"
            raise Fault(f"{found} at the start. Keep the values inside its domain.", "fields", *place)
        return values

    at_nodes: dict[Expr, object] = {X: grid.x, RANDN: 0.5}
    at_ends: dict[Expr, object] = {X: np.array([0, grid.length])}
    for index, field in enumerate(model.fields):
        values = [finite(e, at_nodes, field.name, "initial", i) for i, e in enumerate(field.initial)]
        at_nodes[state(index)], at_ends[state(index)] = values[0], np.float64(field.boundary_value)
    for field in model.fields:
        finite(field.reaction, at_nodes, field.name, "reaction")
        for node in nodes([field.reaction]):
            if node.op == "laplace" and model.boundary == "dirichlet":
                finite(node.args[0], at_ends, field.name, "reaction")
