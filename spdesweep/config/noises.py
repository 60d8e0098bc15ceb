"""From the text of a noise to its expression trees, for one model."""

import math
import re
from collections.abc import Hashable, Sequence

from spdesweep.config.definitions import Definition, Names, refuse_outside
from spdesweep.config.document import ConfigFault, KeyPath
from spdesweep.config.noise_schema import NoiseSpec, TermSpec
from spdesweep.errors import suggest
from spdesweep.model.noise import AXIS_MODE_NUMBERS, MODE_NUMBER, WAVENUMBER, Law, Noise, NoiseTerm
from spdesweep.space.methods import SPACES
from spdesweep.symbolic.complex import Parts
from spdesweep.symbolic.derivatives import order_of
from spdesweep.symbolic.expressions import DISTANCE, MOST_NOISE_TERMS, ZERO, Expr, T, field_maps


def _factor(definition: Definition, spec: TermSpec, place: KeyPath, name: str) -> Parts:
    added = {**definition.positions, "t": T}
    states = definition.states
    own = {"u": definition.states[name]}
    is_complex = bool(definition.spec.fields[name].complex)
    if isinstance(spec.g, dict):
        names = states if "u" in definition.numbers else own | states
        place = (*place, "g", name)
        g = definition.read(
            spec.g.get(name, "0"), definition.names(added, names), *place, is_complex=is_complex
        )
    else:
        names = (states if len(states) == 1 else {}) | own
        place = (*place, "g")
        g = definition.read(str(spec.g), definition.names(added, names), *place, is_complex=is_complex)
        definition.texts[*place, name] = re.sub(r"\bu(?=\b|_[xy]\b)", name, definition.texts[place])
    if spec.conservative and field_maps(g):
        raise ConfigFault(
            f'"{definition.texts[place]}" is nonlocal, which a conservative noise cannot be.', *place
        )
    if (order := max(map(order_of, g))) > 1 - spec.conservative:
        allowed = "A conservative noise takes none." if spec.conservative else "Only first ones are served."
        raise ConfigFault(
            f'"{definition.texts[place]}" holds a derivative of order {order}. {allowed}', *place
        )
    return g


def law_of(definition: Definition, spec: TermSpec, place: KeyPath) -> Law:
    def read(key: str, variables: Names, added: Names | None = None) -> Expr | None:
        text = getattr(spec, key)
        names = definition.names(added or {}) | dict(variables)
        return definition.read(text, names, *place, key).real if text else None

    if length := read("correlation_length", {}):
        refuse_outside(length, 1e-30, "Give a positive length.", *place, "correlation_length")
    numbers = zip(("kx", "ky"), AXIS_MODE_NUMBERS[: len(definition.spans)], strict=False)
    has_mass_matrix = SPACES[definition.spec.space].has_mass_matrix
    if spec.covariance == "white" and not spec.conservative and has_mass_matrix:
        return Law("q_wiener", is_projected=True)
    return Law(
        "kernel" if spec.kernel else spec.covariance,
        spec.conservative,
        spec.decay or 0.0,
        read("spectrum", {"k": MODE_NUMBER}, {"wavenumber": WAVENUMBER, **dict(numbers)}),
        length.value if length and length.op == "constant" else 0.0,
        read("kernel", {"r": DISTANCE}),
    )


def _numbered(drivers: Sequence[Hashable]) -> tuple[int, ...]:
    """Number the distinct Wiener processes. A field that needs none of its own shares the first.

    >>> _numbered([None, "v", "w", "v"])
    (0, 0, 1, 0)
    """
    distinct = [own for own in dict.fromkeys(drivers) if own is not None]
    return tuple(0 if own is None else distinct.index(own) for own in drivers)


def real_terms(definition: Definition, spec: TermSpec, place: KeyPath) -> list[NoiseTerm]:
    """A complex increment is (ξ₁ + iξ₂)/√2, and so makes two terms unless g is real."""
    for name in spec.g if isinstance(spec.g, dict) else ():
        if name not in definition.states:
            hint = suggest(name, definition.states)
            raise ConfigFault(
                f'model "{definition.spec.name}" has no field "{name}". {hint}', *place, "g", name
            )
    factors = [_factor(definition, spec, place, name) for name in definition.states]
    law = law_of(definition, spec, place)
    # Each real field, as the number of its field and of its part.
    parts = [
        (f, k)
        for f, name in enumerate(definition.states)
        for k in range(1 + bool(definition.spec.fields[name].complex))
    ]
    is_quiet = [isinstance(spec.g, dict) and spec.g.get(name, "0") == "0" for name in definition.states]
    processes = _numbered([None if spec.shared or is_quiet[f] else f for f, _ in parts])
    if not (spec.complex and definition.is_complex):
        return [NoiseTerm(tuple(factors[f][k] for f, k in parts), law, processes)]
    turned = [Parts(-g.imag, g.real) if (f, 1) in parts else Parts(ZERO) for f, g in enumerate(factors)]
    first, second = (
        tuple(own[f][k] * (math.sqrt(0.5) if (f, 1) in parts else 1) for f, k in parts)
        for own in (factors, turned)
    )
    if any(g.imag != ZERO for g in factors):
        return [NoiseTerm(first, law, processes), NoiseTerm(second, law, processes)]
    apart = _numbered([None if is_quiet[f] else k if spec.shared else (f, k) for f, k in parts])
    return [NoiseTerm(tuple(a + b for a, b in zip(first, second, strict=True)), law, apart)]


def noise_of(definition: Definition, spec: NoiseSpec) -> Noise:
    terms = [term for own, place in spec.summands for term in real_terms(definition, own, place)]
    if len(terms) > MOST_NOISE_TERMS:
        found = f"make {len(terms)} real ones, as a complex g with complex increments makes two"
        raise ConfigFault(f"{found}; the limit is {MOST_NOISE_TERMS}. Remove some.", "terms")
    return Noise(tuple(terms), spec.interpretation)
