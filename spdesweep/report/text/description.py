"""A sweep in words: each equation as it was understood."""

from collections.abc import Iterator

from spdesweep.config.completion import names_used
from spdesweep.config.definitions import Definition
from spdesweep.config.document import KeyPath
from spdesweep.config.fields import model_of
from spdesweep.config.noise_schema import NoiseSpec, TermSpec
from spdesweep.config.noises import noise_of
from spdesweep.config.problem_schema import PARTS_OF_DRIFT
from spdesweep.report.text.notes import in_words
from spdesweep.schemes.formulas import without_tamed_terms
from spdesweep.schemes.method import Method
from spdesweep.schemes.scheme import Scheme
from spdesweep.schemes.text import lines_of, summands
from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.splitting import Split


def _factor(text: str) -> str:
    is_whole = text[0] != "-" and len(summands(text)) == 1 and not {"<", ">"} & set(text)
    return text if is_whole else f"({text})"


def _drift(definition: Definition, name: str) -> Iterator[str]:
    """Write a field's equation, and for a `drift` the keys that it was split into."""
    geometry = definition.geometry
    terms = []
    texts = {key: definition.texts["fields", name, key] for key in Split._fields}
    d, kappa, coupling, reaction = texts.values()
    if d != "0":
        factor = "" if d == "1" else _factor(d) + "*"
        varies = "x" in names_used(d)
        terms.append(f"({factor}{name}_x)_x" if varies else factor + geometry.laplacian.format(name))
    if kappa != "0":
        terms.append(f"-{'' if kappa == '1' else _factor(kappa) + '*'}{geometry.bilaplacian.format(name)}")
    terms += [
        f"({text})" if "<" in text or ">" in text else text for text in (coupling, reaction) if text != "0"
    ]
    yield f"  d{name} = [{' + '.join(terms).replace('+ -', '- ') or '0'}] dt + noise"
    if definition.spec.fields[name].drift or definition.spec.fields[name].linear:
        yield from (f"    {key}: {texts[key]}" for key in PARTS_OF_DRIFT)
        if coupling != "0":
            yield f"    also in the linear part: {coupling}"
    if definition.spec.fields[name].complex:
        yield f"    complex, and stored as {' and '.join(definition.spec.fields[name].names_of_parts(name))}"


def _ends(definition: Definition, name: str) -> str:
    conditions = []
    for side, boundary in enumerate(definition.spec.boundaries_of(name)):
        data = definition.texts.get(("fields", name, boundary.data_key, side), "")
        conditions.append(definition.geometry.describe_side(side, boundary, name, data))
    return ", ".join(dict.fromkeys(conditions))


def _of_model(definition: Definition, sweep: Sweep) -> Iterator[str]:
    model = model_of(definition)
    texts = definition.texts
    spec = definition.spec
    domain = " × ".join(f"[{start}, {end}]" for start, end in spec.spans)
    yield f"model {spec.name}, on {domain} with {model.space.description}:"
    for name, field in sorted(spec.fields.items()):
        starts = [texts["fields", name, "initial", index] for index in range(len(field.initial))]
        yield from _drift(definition, name)
        yield f"    ends: {_ends(definition, name)}"
        partner = f", Y₀ = {starts[1] if starts[1:] else 'the default beside it'}"
        yield f"    U₀ = {starts[0]}{partner if sweep.spec.contractivity else ''}"
    yield from (f"  {name} = {texts['definitions', name]}" for name in spec.definitions or ())
    if fixed := [name for name in spec.parameters if name not in sweep.parameters]:
        yield "  where " + ", ".join(f"{name} = {texts['parameters', name]}" for name in fixed)


def _of_term(definition: Definition, spec: TermSpec, place: KeyPath, calculus: str) -> tuple[list[str], str]:
    """Write the words for a term's law, and the term in each field's equation."""
    terms = []
    texts = definition.texts
    for name in definition.states:
        increment = ("∘" if calculus == "stratonovich" else "*") + "dW"
        increment += "" if spec.shared or len(definition.states) == 1 else f"_{name}"
        term = "σ" + ("" if (g := texts[*place, "g", name]) == "1" else f"*{_factor(g)}") + increment
        term = definition.geometry.divergence.format(term) if spec.conservative else term
        terms.append(f"{'none' if g == '0' else term} in d{name}")
    law = [
        f"Q = {texts[*place, 'kernel']}" if spec.kernel else spec.covariance,
        "Itô" if calculus == "ito" else "Stratonovich",
    ]
    if spec.covariance == "q_wiener":
        law.append(
            f"mode k has variance {texts[*place, 'spectrum'] if spec.spectrum else f'k^-{spec.decay:g}'}"
        )
    if spec.correlation_length:
        law.append(f"ℓ = {texts[*place, 'correlation_length']}")
    if definition.is_complex:
        law.append(f"{'complex' if spec.complex else 'real'} increments")
    return law, ", ".join(terms)


def _of_noise(definition: Definition, spec: NoiseSpec) -> Iterator[str]:
    noise_of(definition, spec)
    for number, (term, place) in enumerate(spec.summands, 1):
        law, text = _of_term(definition, term, place, spec.interpretation)
        yield f"  noise {spec.name}{f', term {number}' if place else ''} ({', '.join(law)}): {text}"


def _second_widths(sweep: Sweep, model: int) -> Iterator[str]:
    grids = [grid for grid in dict.fromkeys(sweep.grids[model].flat) if not grid.has_one_width]
    for x, y in (grid.axes for grid in grids[:12]):
        yield f"  at Δx = {x.dx:g}, Δy = {y.dx:g} cuts the second side into {y.intervals:,} intervals"


def _implicit_part(method: Method) -> str:
    linear = "exact" if method.is_exponential else "implicit" if method.solves_for_diffusion else "explicit"
    reaction = (
        "exact" if method.follows_reaction else "implicit" if method.solves_for_reaction else "explicit"
    )
    if reaction != linear or linear == "exact":
        return f"diffusion and hyperdiffusion {linear}, reaction {reaction}"
    return "all explicit" if linear == "explicit" else "diffusion, hyperdiffusion and reaction implicit"


def _of_scheme(scheme: Scheme, thetas: list[float]) -> Iterator[str]:
    # Inside the range of θ no term is missing.
    theta = scheme.theta_for(min(thetas, key=lambda own: (own in (0, 1), own == 0)))
    method = scheme.method(theta)
    notes = ([f"θ = {theta:g}"] if scheme.theta is not None else []) + (
        ["Stratonovich"] if scheme.calculus != "ito" else []
    )
    notes += [f"{name} = {value:g}" for name, value in scheme.parameters]
    notes += ["the first step is by backward Euler"] if method.is_two_step else []
    tamed = " and tamed" if without_tamed_terms(method) != method else ""
    yield f"scheme {scheme.name}: {_implicit_part(method)}{tamed}" + (
        f" ({', '.join(notes)})" if notes else ""
    )
    for line in lines_of(scheme.step, theta, scheme.parameters):
        yield f"  {line.name} = {line.text}  ({'implicit' if line.is_implicit else 'explicit'})"


def equation_of(sweep: Sweep, model: int, noise: int) -> list[str]:
    definition = sweep.definition(sweep.general_place(model, noise))
    return [*_of_model(definition, sweep), *_of_noise(definition, sweep.spec.noise[noise])]


def describe(sweep: Sweep) -> Iterator[str]:
    for dim, values in sweep.axes.items():
        listed = values if len(values) <= 12 else [*values[:3], "...", values[-1]]
        name = f"dt/dx^{sweep.tied_steps[0].power:g}" if dim == DT_RATIO else dim
        yield f"{name.replace(PARAMETER_PREFIX, 'parameter ')} ({len(values)}): {', '.join(map(str, listed))}"
    for m in range(sweep.shape[0]):
        yield from _of_model(sweep.definition(sweep.general_place(m, 0)), sweep)
        yield from _second_widths(sweep, m)
        for n, noise in enumerate(sweep.spec.noise):
            yield from _of_noise(sweep.definition(place := sweep.general_place(m, n)), noise)
            if reason := sweep.missing_limit(place):
                yield f"    no limit as Δx → 0: {in_words(reason)}"
        understood = sweep.observables.understood(m)
        for name in sweep.spec.observables or ():
            yield f"  observable {name} " + (
                f"= {understood[name]}" if name in understood else "is NaN: it names what this model lacks"
            )
    if sweep.spec.stop_when:
        yield f"a path stops once {sweep.spec.stop_when}"
    for scheme in sweep.schemes:
        yield from _of_scheme(scheme, sweep.spec.theta)
