"""A sweep's observables, parsed for each model and each value of the swept numbers that they name."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

from spdesweep.config.completion import names_used
from spdesweep.config.definitions import OF_THE_CELL, Definition, as_constants, inputs_of
from spdesweep.config.document import ConfigFault
from spdesweep.config.observables import Observables, observables_of
from spdesweep.config.schema import SweepSpec
from spdesweep.symbolic.expressions import Expr

_MOST_VARIANTS = 5000


class SweptObservables:
    """An observable that names a field or a parameter of some models only is left out for the others."""

    def __init__(self, spec: SweepSpec, axes: Mapping[str, tuple[int, Sequence[float]]]) -> None:
        """`axes` gives each swept number's place among the sweep's axes, and its values."""
        self.spec = spec
        self.axes = axes
        texts = spec.observables or {}
        self._parsed: dict[tuple[int, tuple[float, ...]], Observables] = {}
        own = [
            {
                *model.fields,
                *model.parameters,
                *(model.definitions or ()),
                *(f + suffix for f in model.fields for suffix in model.geometry.derivative_suffixes),
            }
            for model in spec.model
        ]
        self._texts = [_without(texts, set().union(*own) - names - axes.keys()) for names in own]
        # One that no model can take stays with the first, whose error says why.
        self._texts[0] = {
            name: text
            for name, text in texts.items()
            if name in self._texts[0] or not any(name in kept for kept in self._texts)
        }
        self._inputs = [
            inputs_of([kept, spec.stop_when, model.length, model.domain], model, spec.parameters)
            if kept or spec.stop_when
            else []
            for model, kept in zip(spec.model, self._texts, strict=True)
        ]

    def _of_model(self, m: int, values: tuple[float, ...]) -> Observables:
        if (m, values) not in self._parsed:
            given = {name: own[0] for name, own in self.spec.parameters.items()} | dict(
                zip(self._inputs[m], values, strict=True)
            )
            self._parsed[m, values] = observables_of(
                Definition(self.spec.model[m], as_constants(given)), self._texts[m], self.spec.stop_when
            )
        return self._parsed[m, values]

    def _has_any(self, m: int) -> bool:
        return bool(self._texts[m]) or self.spec.stop_when is not None

    def __call__(self, place: Sequence[int]) -> dict[str, Expr]:
        return self._at(place).by_name

    def stop_when(self, place: Sequence[int]) -> Expr | None:
        return self._at(place).stop_when

    def _at(self, place: Sequence[int]) -> Observables:
        if not self._has_any(place[0]):
            return Observables({})
        axes = map(self.axes.__getitem__, self._inputs[place[0]])
        return self._of_model(place[0], tuple(values[place[axis]] for axis, values in axes))

    def name_mesh(self, m: int) -> bool:
        return any(
            OF_THE_CELL.get(name) == "dx" for name in self._inputs[m] if name not in self.spec.parameters
        )

    def understood(self, m: int) -> dict[str, str]:
        """Return the text of each of a model's observables, as it was read."""
        definition = Definition(
            self.spec.model[m],
            as_constants(
                {
                    name: values[0]
                    for name, (_, values) in self.axes.items()
                    if name in (*self._inputs[m], *self.spec.parameters)
                }
            ),
        )
        return {
            name: definition.texts["observables", name]
            for name in observables_of(definition, self._texts[m], None).by_name
        }

    def check(self) -> None:
        """Parse every variant, so that a fault shows before any work."""
        for m, inputs in enumerate(self._inputs):
            lists = [self.axes[name][1] for name in inputs]
            if (count := math.prod(map(len, lists))) > _MOST_VARIANTS:
                found = f"take {count:,} forms over {' and '.join(inputs)}; the limit is {_MOST_VARIANTS:,}"
                raise ConfigFault(f"{found}. Split the sweep.", "observables")
            for values in product(*lists) if self._has_any(m) else ():
                self._of_model(m, values)


def _without(texts: Mapping[str, str], foreign: set[str]) -> dict[str, str]:
    """Drop the observables that use these names, and those that use the dropped ones."""
    dropped = {name for name, text in texts.items() if names_used(text) & foreign}
    kept = {name: text for name, text in texts.items() if name not in dropped}
    return _without(kept, dropped) if dropped else kept
