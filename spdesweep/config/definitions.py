"""From the text of a model and a noise to their expression trees."""

import graphlib
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

from spdesweep.config.completion import names_used, noise_texts
from spdesweep.config.document import ConfigFault, KeyPath, inside
from spdesweep.config.initial import TableSpec
from spdesweep.config.problem_schema import FieldSpec, ModelSpec, NoiseSpec
from spdesweep.config.tables import unpacked
from spdesweep.errors import suggest
from spdesweep.model.noise import MODE_NUMBER, Noise
from spdesweep.model.problem import MAX_FIELDS, Field, Model, Problem
from spdesweep.space.boundaries import default_equilibrium
from spdesweep.space.domain import Domain
from spdesweep.space.geometry import SIDES
from spdesweep.space.methods import SPACES
from spdesweep.symbolic.expressions import (
    POSITIONS,
    RAND,
    RANDN,
    REDUCTIONS,
    ZERO,
    Expr,
    T,
    X,
    Y,
    apply,
    constant,
    nodes,
    parameter,
    state,
    tabulated,
)
from spdesweep.symbolic.parser import NAME, read
from spdesweep.symbolic.vocabulary import FUNCTIONS, RESERVED, ExpressionError, varies_in_space

Names = Mapping[str, Expr]

# The cell's own numbers, by their spellings.
OF_THE_CELL = {"sigma": "sigma", "σ": "sigma", "dx": "dx", "Δx": "dx"}


def check_name(name: str, taken: Iterable[str] = ()) -> None:
    if not re.fullmatch(NAME, name) or len(name) > 64:
        fix = "Use letters, digits and _, a letter first; write decimals with a point."
        raise ConfigFault(f'"{name[:64]}" is no name. {fix}', name)
    if name in RESERVED or name in taken:
        raise ConfigFault(f'"{name}" already means something else. Choose another name.', name)


def inputs_of(texts: object, model: ModelSpec, swept: Iterable[str]) -> list[str]:
    """Return the swept parameters, and the cell's own numbers, on which these expressions depend."""
    swept, used, new = set(swept), set[str](), names_used(texts)
    while new:
        used |= new
        new = names_used([model.parameters.get(name) for name in new - swept]) - used
    return sorted(used & swept | (used & set(OF_THE_CELL)) - set(model.parameters) - set(model.fields))


def inputs_of_problem(model: ModelSpec, noise: NoiseSpec, swept: Iterable[str]) -> list[str]:
    return inputs_of(
        [model.model_dump(include={"fields", "length", "domain"}), noise_texts(noise)], model, swept
    )


def _refuse_outside(value: Expr, low: float, fix: str, *place: str) -> None:
    if value.op == "constant" and not low <= value.value <= 1e30:
        raise ConfigFault(f"{value.value:g} is out of range. {fix}", *place)


def _in_order_of_need(needs: Mapping[str, set[str]], section: str, fix: str) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise ConfigFault(f"{' → '.join(circle)} is a circle. {fix}", section, circle[0]) from None


class Definition:
    """A model's text, with `given` values for its swept parameters and the cell's own numbers."""

    def __init__(self, spec: ModelSpec, given: Names) -> None:
        self.spec, self.boundaries, self.geometry = spec, spec.boundaries, spec.geometry
        # Each expression as it was understood.
        self.texts: dict[KeyPath, str] = {}
        if len(spec.fields) > MAX_FIELDS:
            raise ConfigFault(
                f"{len(spec.fields)} fields exceed the limit of {MAX_FIELDS}. Remove some.", "fields"
            )
        for section, names in (("parameters", spec.parameters), ("fields", spec.fields)):
            for name in names:
                with inside(section):
                    check_name(name, spec.parameters if section == "fields" else ())
        # In alphabetical order, so that reordering the file changes no number.
        self.states = {name: state(index) for index, name in enumerate(sorted(spec.fields))}
        self.numbers = self._parameters(given)
        self.spans = list(map(self._span, range(len(spec.spans))))
        # Where swept numbers are symbols, any extent will do: a kernel does not depend on it.
        self.extent = tuple(
            (a.value, (b - a).value) if a.op == b.op == "constant" else (0.0, 1.0) for a, b in self.spans
        )
        self.positions = dict(zip(self.geometry.axes, POSITIONS, strict=False))

    def _read(self, text: str, names: Names, *place: str | int) -> Expr:
        try:
            is_observable = place[0] == "observables"
            tree, self.texts[place] = read(
                text, names, is_observable or place[-1] == "reaction", is_observable
            )
        except ExpressionError as error:
            raise ConfigFault(str(error), *place) from None
        return tree

    def _parameters(self, given: Names) -> dict[str, Expr]:
        texts = {name: text for name, text in self.spec.parameters.items() if name not in given}
        needs = {name: names_used(text) & set(texts) for name, text in texts.items()}
        # A parameter that no equation uses may still name the cell's numbers.
        values = {name: parameter(name) for name in OF_THE_CELL if name not in self.states} | dict(given)
        for name in _in_order_of_need(needs, "parameters", "Give one a number."):
            values[name] = self._read(texts[name], values, "parameters", name)
        return values

    def _span(self, along: int) -> tuple[Expr, Expr]:
        key, fix = (
            ("domain", "[a, b] with a below b") if self.spec.domain else ("length", "a positive length")
        )
        start, end = (
            self._read(text, self.numbers, *self.spec.span_path(along, index))
            for index, text in enumerate(self.spec.spans[along])
        )
        _refuse_outside(end - start, 1e-30, f"Give {fix}.", key)
        return start, end

    def _names(self, added: Names, states: Names | None = None) -> dict[str, Expr]:
        """Return the meaning of each name.

        The config's own win over those `added`, and a field's over all.
        """
        derivatives = {
            name + suffix: apply(op, u)
            for name, u in (states or {}).items()
            for suffix, op in self.geometry.derivative_suffixes.items()
        }
        free = {name: value for name, value in {**added, **derivatives}.items() if name not in self.states}
        return {**free, **self.numbers, **(states or {})}

    def _data(self, name: str, key: str) -> list[Expr]:
        data = []
        for side, text in enumerate(self.spec.side_data(name, key)):
            place = self.positions | {"xy"[side // 2]: self.spans[side // 2][side % 2], "t": T}
            data.append(self._read(text, self._names(place), "fields", name, key, side))
        return data

    def _refuse_unused_slopes(self, name: str, slopes: list[Expr]) -> None:
        for side, text in self.spec.unused_data(name, "boundary_slope").items():
            if slopes[side] != ZERO:
                found = f"{text} is given at the {self.boundaries[side].name} end on the {SIDES[side]}"
                raise ConfigFault(
                    f"{found}. Make that end neumann, or remove it.", "fields", name, "boundary_slope"
                )

    def _coefficients(self, name: str, spec: FieldSpec) -> tuple[Expr, Expr]:
        place = "fields", name
        if found := sorted(names_used(spec.diffusion) & set(self.states)):
            fix = "For (D(u)·u_x)_x write laplace(F) in the reaction, with F′ = D."
            raise ConfigFault(
                f'depends on the field "{found[0]}", but may vary with x only. {fix}', *place, "diffusion"
            )
        kappa = self._read(spec.hyperdiffusion, self._names({}), *place, "hyperdiffusion")
        _refuse_outside(kappa, 0, "Give 0 to 1e30.", *place, "hyperdiffusion")
        diffusion = self._read(spec.diffusion, self._names(self.positions), *place, "diffusion")
        if not self.geometry.takes_variable_diffusion and {X, Y} & set(nodes([diffusion])):
            fix = "Give a number, and write what varies with u_x, u_y and laplace(u) in the reaction."
            raise ConfigFault(
                f"{spec.diffusion} varies, which is unsupported on {self.geometry.name}. {fix}",
                *place,
                "diffusion",
            )
        fix = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."
        _refuse_outside(diffusion, 0 if kappa == ZERO else -1e30, fix, *place, "diffusion")
        return diffusion, kappa

    def _start(self, given: str | TableSpec, *place: str | int) -> Expr:
        if isinstance(given, str):
            return self._read(
                given, self._names({**self.positions, "t": ZERO, "rand": RAND, "randn": RANDN}), *place
            )
        with inside(*place):
            table = unpacked(str(given.table))
            self.texts[place] = (
                f"a table of {' × '.join(f'{size:,}' for size in table.values.shape[::-1])} values"
            )
            if any(end.op != "constant" for span in self.spans for end in span):
                return ZERO
            wraps = Domain(self.extent, self.boundaries).wraps_round
            return tabulated(table.on([(start, start + length) for start, length in self.extent], wraps))

    def _field(self, name: str) -> Field:
        spec, place, of_x = self.spec.fields[name], ("fields", name), self._names(self.positions)
        coefficients = self._coefficients(name, spec)
        values, slopes = self._data(name, "boundary_value"), self._data(name, "boundary_slope")
        self._refuse_unused_slopes(name, slopes)
        data = {"boundary_value": values, "boundary_slope": slopes, "": [ZERO] * len(values)}
        if len(spec.initial) not in (1, 2):
            fix = "Give [U₀, Y₀] or U₀ alone, such as sin(pi*x); in a list, quote any that holds a comma."
            fix += " For values along x, give {file: PATH} or a NumPy array." * (len(spec.initial) > 3)
            raise ConfigFault(f"holds {len(spec.initial)} expressions. {fix}", *place, "initial")
        return Field(
            name,
            *coefficients,
            self._read(
                spec.reaction, self._names({**self.positions, "t": T}, self.states), *place, "reaction"
            ),
            tuple(data[boundary.data_key][side] for side, boundary in enumerate(self.boundaries)),
            tuple(self._start(given, *place, "initial", i) for i, given in enumerate(spec.initial)),
            self._read(spec.equilibrium, of_x, *place, "equilibrium")
            if spec.equilibrium
            else default_equilibrium(self.boundaries, values, self.spans),
        )

    def model(self) -> Model:
        space = SPACES[self.spec.space](Domain(self.extent, self.boundaries), self.spec.order)
        return Model(space, tuple(map(self._field, self.states)))

    def _factor(self, spec: NoiseSpec, name: str) -> Expr:
        added, own = {**self.positions, "t": T}, {"u": self.states[name]}
        if isinstance(spec.g, dict):
            states = self.states if "u" in self.numbers else own | self.states
            tree = self._read(spec.g.get(name, "0"), self._names(added, states), "g", name)
        else:
            tree = self._read(
                str(spec.g), self._names(added, (self.states if len(self.states) == 1 else {}) | own), "g"
            )
            self.texts["g", name] = re.sub(r"\bu\b", name, self.texts["g",])
        return tree

    def noise(self, spec: NoiseSpec) -> Noise:
        for name in spec.g if isinstance(spec.g, dict) else ():
            if name not in self.states:
                hint = suggest(name, self.states)
                raise ConfigFault(f'model "{self.spec.name}" has no field "{name}". {hint}', "g", name)
        g, length = tuple(self._factor(spec, name) for name in self.states), ZERO
        if spec.correlation_length:
            length = self._read(spec.correlation_length, self._names({}), "correlation_length")
            _refuse_outside(length, 1e-30, "Give a positive length.", "correlation_length")
        spectrum = None
        if spec.spectrum:
            spectrum = self._read(spec.spectrum, self._names({}) | {"k": MODE_NUMBER}, "spectrum")
        return Noise(
            g,
            spec.covariance,
            spec.shared and len(g) > 1,
            spec.conservative,
            spec.interpretation,
            spec.decay or 0.0,
            spectrum,
            length.value if length.op == "constant" else 0.0,
        )

    def _check_observable(self, name: str, tree: Expr) -> None:
        place, text = ("observables", name), self.texts["observables", name]
        if varies_in_space(tree):
            fix = f"Make it one number, as in integral({text}), maximum({text}) or at({text}, 0.5)."
            raise ConfigFault(f'"{text}" varies in space. {fix}', *place)
        for position in (node.args[1:] for node in nodes([tree]) if node.op == "at"):
            if len(position) != len(self.extent):
                example = f"at(u, {', '.join(self.geometry.axes)})"
                raise ConfigFault(f'in "{text}": on {self.geometry.name}, write {example}.', *place)
            for axis, own, (start, length) in zip(self.geometry.axes, position, self.extent, strict=True):
                if not -1e-9 <= (own.value - start) / length <= 1 + 1e-9:
                    found = f'in "{text}": {axis} = {own.value:g} lies outside the domain'
                    raise ConfigFault(f"{found}. Give {start:g} to {start + length:g}.", *place)

    def observables(self, texts: Mapping[str, str]) -> dict[str, Expr]:
        """Parse observables, each of which may name others."""
        own, found = self._names({**self.positions, "t": T}, self.states), dict[str, Expr]()
        needs = {
            name: (names_used(text) & texts.keys()) - own.keys() - {*REDUCTIONS, *FUNCTIONS}
            for name, text in texts.items()
        }
        for name in _in_order_of_need(needs, "observables", "Write one of them out."):
            others = {other: found[other] for other in needs[name]}
            found[name] = self._read(texts[name], others | own, "observables", name)
            self._check_observable(name, found[name])
        return {name: found[name] for name in texts}


def template_of(model: ModelSpec, noise: NoiseSpec, inputs: Iterable[str]) -> Problem | None:
    """Parse the problem with symbols for its swept numbers. That fails, as None, for the like of (-1)^n."""
    with suppress(ConfigFault):
        definition = Definition(model, {name: parameter(name) for name in inputs})
        return Problem(definition.model(), definition.noise(noise))
    return None


def with_template(problem: Problem, template: Problem | None, values: Mapping[str, float]) -> Problem:
    return replace(problem, template=template, values=tuple((parameter(n), v) for n, v in values.items()))


def as_constants(values: Mapping[str, float]) -> dict[str, Expr]:
    return {name: constant(value) for name, value in values.items()}
