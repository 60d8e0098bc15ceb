"""From the text of observables to their expression trees."""

from collections.abc import Mapping

from spdesweep.config.completion import names_used
from spdesweep.config.definitions import Definition, in_order_of_need
from spdesweep.config.document import ConfigFault
from spdesweep.symbolic.expressions import REDUCTIONS, Expr, T, nodes
from spdesweep.symbolic.vocabulary import FUNCTIONS, varies_in_space


def _check_observable(definition: Definition, name: str, tree: Expr) -> None:
    place = ("observables", name)
    text = definition.texts["observables", name]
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


def observables_of(definition: Definition, texts: Mapping[str, str]) -> dict[str, Expr]:
    """Parse observables, each of which may name others."""
    own = definition.names({**definition.positions, "t": T}, definition.states)
    found = dict[str, Expr]()
    needs = {
        name: (names_used(text) & texts.keys()) - own.keys() - {*REDUCTIONS, *FUNCTIONS}
        for name, text in texts.items()
    }
    for name in in_order_of_need(needs, "observables", "Write one of them out."):
        others = {other: found[other] for other in needs[name]}
        found[name] = definition.parsed(texts[name], others | own, "observables", name).tree
        _check_observable(definition, name, found[name])
    return {name: definition.split(found[name], "observables", name, is_complex=False).real for name in texts}
