"""From the text of observables to their expression trees."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from spdesweep.config.completion import names_used
from spdesweep.config.definitions import Definition, in_order_of_need
from spdesweep.config.document import ConfigFault
from spdesweep.symbolic.expressions import REDUCTIONS, Expr, T, nodes
from spdesweep.symbolic.vocabulary import FUNCTIONS, is_event, varies_in_space


def _check_observable(definition: Definition, tree: Expr, *place: str) -> None:
    text = definition.texts[place]
    if varies_in_space(tree):
        fix = f"Make it one number, as in integral({text}), maximum({text}) or at({text}, 0.5)."
        raise ConfigFault(f'"{text}" varies in space. {fix}', *place)
    for position in (node.args[1:] for node in nodes([tree]) if node.op == "at"):
        if len(position) != len(definition.extent):
            example = f"at(u, {', '.join(definition.geometry.axes)})"
            raise ConfigFault(f'in "{text}": on {definition.geometry.name}, write {example}.', *place)
        for axis, own, (start, length) in zip(
            definition.geometry.axes, position, definition.extent, strict=True
        ):
            if not -1e-9 <= (own.value - start) / length <= 1 + 1e-9:
                found = f'in "{text}": {axis} = {own.value:g} lies outside the domain'
                raise ConfigFault(f"{found}. Give {start:g} to {start + length:g}.", *place)


class Observables(NamedTuple):
    by_name: dict[str, Expr]
    stop_when: Expr | None = None


def _values_named(text: str) -> set[str]:
    """Find the names in a text that it does not call as functions."""
    names = names_used(text)
    return names - {name for name in names if _is_called(name, text)}


def _is_called(name: str, text: str) -> bool:
    is_known = name in REDUCTIONS or name in FUNCTIONS
    return is_known and bool(re.search(rf"\b{name}\s*\(", text))


def _stop_of(definition: Definition, text: str, names: Mapping[str, Expr]) -> Expr:
    tree = definition.parsed(text, names, "stop_when").tree
    if not is_event(tree):
        found = f'"{definition.texts["stop_when",]}" is no comparison of single numbers'
        raise ConfigFault(f"{found}. Give one such as minimum(u) < 0.", "stop_when")
    _check_observable(definition, tree, "stop_when")
    return definition.split(tree, "stop_when", is_complex=False).real


def observables_of(definition: Definition, texts: Mapping[str, str], stop_when: str | None) -> Observables:
    """Parse observables and the condition to stop, each of which may name observables."""
    own = definition.names({**definition.positions, "t": T}, definition.states)
    taken = {*own, *definition.spec.defined_texts}
    found = dict[str, Expr]()
    needs = {name: (_values_named(text) & texts.keys()) - taken for name, text in texts.items()}
    for name in in_order_of_need(needs, "observables", "Write one of them out."):
        others = {other: found[other] for other in needs[name]}
        found[name] = definition.parsed(texts[name], others | own, "observables", name).tree
        _check_observable(definition, found[name], "observables", name)
    real = {name: definition.split(found[name], "observables", name, is_complex=False).real for name in texts}
    if stop_when is None:
        return Observables(real)
    others = {name: found[name] for name in _values_named(stop_when) & found.keys()}
    return Observables(real, _stop_of(definition, stop_when, others | own))
