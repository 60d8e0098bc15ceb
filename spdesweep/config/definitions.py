"""The names of a model, and the reading of its expressions."""

import graphlib
import re
from collections.abc import Iterable, Mapping
from functools import reduce

from spdesweep.config.completion import names_used, noise_texts
from spdesweep.config.document import ConfigFault, KeyPath, inside
from spdesweep.config.noise_schema import NoiseSpec
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.model.problem import MAX_FIELDS
from spdesweep.symbolic import complex as complex_numbers
from spdesweep.symbolic.complex import IMAGINARY_UNIT, Parts, parts_of
from spdesweep.symbolic.derivatives import differentiated
from spdesweep.symbolic.expressions import (
    POSITIONS,
    Expr,
    constant,
    parameter,
    state,
)
from spdesweep.symbolic.parser import NAME, ParsedExpression, read
from spdesweep.symbolic.vocabulary import RESERVED, ExpressionError, UnknownName

Names = Mapping[str, Expr]

_WITH_DERIVATIVES = {"drift", "coupling", "reaction", "g"}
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
    swept = set(swept)
    used = set[str]()
    new = names_used(texts)
    while new:
        used |= new
        new = names_used([model.parameters.get(name) for name in new - swept]) - used
    return sorted(used & swept | (used & set(OF_THE_CELL)) - set(model.parameters) - set(model.fields))


def inputs_of_problem(model: ModelSpec, noise: NoiseSpec, swept: Iterable[str]) -> list[str]:
    return inputs_of(
        [model.model_dump(include={"fields", "length", "domain"}), noise_texts(noise)], model, swept
    )


def refuse_outside(value: Expr, low: float, fix: str, *place: str | int) -> None:
    if value.op == "constant" and not low <= value.value <= 1e30:
        raise ConfigFault(f"{value.value:g} is out of range. {fix}", *place)


def in_order_of_need(needs: Mapping[str, set[str]], section: str, fix: str) -> list[str]:
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1]
        raise ConfigFault(f"{' → '.join(circle)} is a circle. {fix}", section, circle[0]) from None


class Definition:
    """A model's text, with `given` values for its swept parameters and the cell's own numbers."""

    def __init__(self, spec: ModelSpec, given: Names) -> None:
        self.spec = spec
        self.boundaries = spec.boundaries
        self.geometry = spec.geometry
        # Each expression as it was understood.
        self.texts: dict[KeyPath, str] = {}
        if (count := len(spec.stored_fields)) > MAX_FIELDS:
            twice = ", of which each complex one makes two," if count > len(spec.fields) else ""
            raise ConfigFault(
                f"{count} fields{twice} exceed the limit of {MAX_FIELDS}. Remove some.", "fields"
            )
        for section, names in (("parameters", spec.parameters), ("fields", spec.fields)):
            for name in names:
                with inside(section):
                    check_name(name, spec.parameters if section == "fields" else ())
        # In alphabetical order, so that reordering the file changes no number.
        self.states = {name: state(index) for index, name in enumerate(sorted(spec.fields))}
        stored = {name: state(index) for index, name in enumerate(spec.stored_fields)}
        # The real fields that each of the `states` stands for.
        self.parts = {
            u: Parts(*map(stored.__getitem__, spec.fields[name].names_of_parts(name)))
            for name, u in self.states.items()
        }
        self.is_complex = count > len(spec.fields)
        self.numbers = self._parameters(given)
        self.spans = list(map(self._span, range(len(spec.spans))))
        # Where swept numbers are symbols, any extent will do: a kernel does not depend on it.
        self.extent = tuple(
            (a.value, (b - a).value) if a.op == b.op == "constant" else (0.0, 1.0) for a, b in self.spans
        )
        self.positions = dict(zip(self.geometry.axes, POSITIONS, strict=False))

    def _hint(self, name: str) -> str:
        """Explain an unknown name by what this model has, where the usual hint would be false of it."""
        field, _, suffix = name.rpartition("_")
        if name in self.geometry.axes and name in self.states:
            return (
                f'"{name}" is a field, which cannot stand here, and it hides the position {name}. Rename it.'
            )
        if name in self.states:
            return f'the field "{name}" cannot stand here. Remove it.'
        if field in self.states and f"_{suffix}" in self.geometry.derivative_suffixes:
            return f'the derivative "{name}" cannot stand here. Remove it.'
        if name in self.geometry.axes:
            return f"the position {name} cannot stand here. Give a number, or a parameter."
        if self.is_complex and name.lower() in ("i", "j", "im", "re"):
            unit = next((own for own in "ij" if own not in {*self.states, *self.spec.parameters}), "i")
            return (
                f'unknown name "{name}". Write {unit} for the imaginary unit, and real(u) and imag(u) for '
                "the parts."
            )
        return ""

    def parsed(self, text: str, names: Names, *place: str | int) -> ParsedExpression:
        """Parse a text, in which a complex field is still one."""
        is_observable = place[0] in ("observables", "stop_when")
        takes_derivatives = is_observable or not _WITH_DERIVATIVES.isdisjoint(
            place[2:] if place[0] == "fields" else place[:3]
        )
        functions = complex_numbers.FUNCTIONS if self.is_complex else None
        try:
            found = read(
                text, names, takes_derivatives and place[0] != "parameters", is_observable, functions
            )
        except ExpressionError as error:
            hint = self._hint(error.name) if isinstance(error, UnknownName) else ""
            raise ConfigFault(f'in "{text[:80]}": {hint}' if hint else str(error), *place) from None
        self.texts[place] = found.text
        return found

    def split(self, tree: Expr, *place: str | int, is_complex: bool = True) -> Parts:
        """Return the parts of an expression. Unless it `is_complex`, the imaginary one must vanish."""
        try:
            parts = parts_of(tree, self.parts) if self.is_complex else Parts(tree)
        except ExpressionError as error:
            raise ConfigFault(f'in "{self.texts[place][:80]}": {error}', *place) from None
        if not (is_complex or parts.is_real):
            raise ConfigFault(
                f'"{self.texts[place][:80]}" is complex where a real value belongs. Take abs, real or '
                "imag of it.",
                *place,
            )
        return parts if is_complex else Parts(parts.real)

    def read(self, text: str, names: Names, *place: str | int, is_complex: bool = False) -> Parts:
        return self.split(self.parsed(text, names, *place).tree, *place, is_complex=is_complex)

    def _parameters(self, given: Names) -> dict[str, Expr]:
        texts = {name: text for name, text in self.spec.parameters.items() if name not in given}
        needs = {name: names_used(text) & set(texts) for name, text in texts.items()}
        # A parameter that no equation uses may still name the cell's numbers.
        values = {name: parameter(name) for name in OF_THE_CELL if name not in self.states} | dict(given)
        if self.is_complex:
            values = {name: IMAGINARY_UNIT for name in "ij" if name not in self.states} | values
        for name in in_order_of_need(needs, "parameters", "Give one a number."):
            values[name] = self.parsed(texts[name], values, "parameters", name).tree
        return values

    def _span(self, along: int) -> tuple[Expr, Expr]:
        key, fix = (
            ("domain", "[a, b] with a below b") if self.spec.domain else ("length", "a positive length")
        )
        start, end = (
            self.read(text, self.numbers, *self.spec.span_path(along, index)).real
            for index, text in enumerate(self.spec.spans[along])
        )
        refuse_outside(end - start, 1e-30, f"Give {fix}.", key)
        return start, end

    def names(self, added: Names, states: Names | None = None) -> dict[str, Expr]:
        """Return the meaning of each name.

        The config's own win over those `added`, and a field's over all.
        """
        derivatives = {
            name + suffix: reduce(lambda inner, op: differentiated(op, inner), ops, u)
            for name, u in (states or {}).items()
            for suffix, ops in self.geometry.derivative_suffixes.items()
        }
        free = {name: value for name, value in {**added, **derivatives}.items() if name not in self.states}
        return {**free, **self.numbers, **(states or {})}


def as_constants(values: Mapping[str, float]) -> dict[str, Expr]:
    return {name: constant(value) for name, value in values.items()}
