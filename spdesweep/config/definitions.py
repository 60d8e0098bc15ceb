"""The names of a model, and the reading of its expressions."""

import graphlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce

from spdesweep.config.completion import names_reached, names_used, noise_texts
from spdesweep.config.document import ConfigFault, KeyPath, inside
from spdesweep.config.initial import TableSpec
from spdesweep.config.noise_schema import NoiseSpec
from spdesweep.config.problem_schema import ModelSpec
from spdesweep.config.tables import unpacked
from spdesweep.model.problem import MAX_FIELDS
from spdesweep.space.boundaries import Boundary, wrapping
from spdesweep.symbolic import complex as complex_numbers
from spdesweep.symbolic.complex import IMAGINARY_UNIT, Parts, parts_of
from spdesweep.symbolic.derivatives import differentiated
from spdesweep.symbolic.expressions import (
    DISTANCE,
    POSITIONS,
    RAND,
    RANDN,
    REDUCTIONS,
    ZERO,
    Expr,
    T,
    constant,
    parameter,
    state,
    substitute,
    symbols,
    tabulated,
)
from spdesweep.symbolic.parser import MAX_LENGTH, Context, read, read_any
from spdesweep.symbolic.phrases import MAX_WRITTEN_OUT, ParsedExpression
from spdesweep.symbolic.tokens import NAME
from spdesweep.symbolic.vocabulary import NONLOCAL, RESERVED, ExpressionError, UnknownName

Names = Mapping[str, Expr]

_WITH_DERIVATIVES = {"drift", "linear", "coupling", "reaction", "g"}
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
    new = names_reached(texts, model)
    while new:
        used |= new
        new = names_used([model.parameters.get(name) for name in new - swept]) - used
    return sorted(
        used & swept
        | (used & set(OF_THE_CELL)) - {*model.parameters, *model.fields, *(model.definitions or ())}
    )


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
        for name in spec.definitions or ():
            with inside("definitions"):
                check_name(name, [*spec.parameters, *spec.fields, *self.geometry.axes, "t"])
        # The texts that splitting has made, which are not bound by the length of one that is typed.
        self.written_out = set[str]()
        self.tables = dict[str, Expr]()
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
        self.tables = {
            name: self.table(own, self.boundaries, "definitions", name)
            for name, own in (spec.definitions or {}).items()
            if isinstance(own, TableSpec) and own.table
        }

    def table(self, given: TableSpec, boundaries: Sequence[Boundary], *place: str | int) -> Expr:
        """Return the function of the position that interpolates a file's values."""
        with inside(*place):
            table = unpacked(str(given.table))
            shape = " × ".join(f"{size:,}" for size in table.values.shape[::-1])
            text = f"a table of {shape} values from {table.values.min():g} to {table.values.max():g}"
            self.texts[place] = f"{text} ({given.source})" if given.source else text
            if any(end.op != "constant" for span in self.spans for end in span):
                return ZERO
            spans = [(start, start + length) for start, length in self.extent]
            return tabulated(table.on(spans, wrapping(boundaries)))

    def check_definitions(self) -> None:
        """Read each definition by itself, so that a fault is shown where it stands."""
        texts = self.spec.defined_texts
        needs = {
            name: {re.sub("_[xy]{1,4}$", "", own) if own not in texts else own for own in names_used(text)}
            & texts.keys()
            for name, text in texts.items()
        }
        names = self.names(
            {**self.positions, "t": T, "r": DISTANCE, "rand": RAND, "randn": RANDN}, self.states
        )
        for name in in_order_of_need(needs, "definitions", "Write one of them out."):
            reached = names_reached(texts[name], self.spec)
            is_observable = bool(reached & (set(REDUCTIONS) - NONLOCAL.keys() - names.keys() - texts.keys()))
            own = {
                key: value for key, value in names.items() if value != DISTANCE or "convolve" not in reached
            }
            with self._explained(texts[name], "definitions", name):
                found = read_any(texts[name], own, self._context(own, True, is_observable))
            self.texts["definitions", name] = found.text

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
        if name in (self.spec.definitions or ()):
            return f'the definition "{name}" cannot stand here. Give a number, or a parameter.'
        if name in self.geometry.axes:
            return f"the position {name} cannot stand here. Give a number, or a parameter."
        if self.is_complex and name.lower() in ("i", "j", "im", "re"):
            unit = next((own for own in "ij" if own not in {*self.states, *self.spec.parameters}), "i")
            return (
                f'unknown name "{name}". Write {unit} for the imaginary unit, and real(u) and imag(u) for '
                "the parts."
            )
        return ""

    @contextmanager
    def _explained(self, text: str, *place: str | int) -> Iterator[None]:
        try:
            yield
        except ExpressionError as error:
            hint = self._hint(error.name) if isinstance(error, UnknownName) else ""
            raise ConfigFault(f'in "{text[:80]}": {hint}' if hint else str(error), *place) from None

    def _context(self, names: Names, takes_derivatives: bool, is_observable: bool) -> Context:
        # In one g for all fields, u stands for each in turn. In a definition it stays the field of that name.
        pinned = self.names({}, self.states) if symbols(names.values(), "u") and takes_derivatives else {}
        functions = complex_numbers.FUNCTIONS if self.is_complex else {}
        return Context(
            takes_derivatives, is_observable, functions, self.spec.defined_texts, pinned, len(self.spec.spans)
        )

    def parsed(self, text: str, names: Names, *place: str | int) -> ParsedExpression:
        """Parse a text, in which a complex field is still one."""
        is_observable = place[0] in ("observables", "stop_when")
        takes_derivatives = is_observable or not _WITH_DERIVATIVES.isdisjoint(
            place[2:] if place[0] == "fields" else place[:3]
        )
        context = self._context(names, takes_derivatives and place[0] != "parameters", is_observable)
        if place[0] in ("parameters", "length", "domain"):
            context = context._replace(definitions={})
        with self._explained(text, *place):
            found = read(text, names, context, MAX_WRITTEN_OUT if text in self.written_out else MAX_LENGTH)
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
        place = {position: added[name] for name, position in self.positions.items() if name in added}
        tables = {name: substitute(own, place) for name, own in self.tables.items() if place}
        return {**free, **self.numbers, **tables, **(states or {})}


def as_constants(values: Mapping[str, float]) -> dict[str, Expr]:
    return {name: constant(value) for name, value in values.items()}
