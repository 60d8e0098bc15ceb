"""A sweep in words: each equation as it was understood."""

from collections.abc import Iterator

from spdesweep.config.definitions import Definition
from spdesweep.config.problem_schema import NoiseSpec
from spdesweep.model.problem import Field
from spdesweep.schemes.formulas import without_tamed_terms
from spdesweep.schemes.method import Method
from spdesweep.schemes.scheme import Scheme
from spdesweep.schemes.text import lines_of
from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX, Index
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.expressions import ONE, ZERO


def _factor(text: str) -> str:
    return f"({text})" if " " in text or text[0] == "-" else text


def general_place(sweep: Sweep, model: int, noise: int) -> Index:
    """Choose a place where no swept number is 0, if there is one, so that no term is missing."""
    largest = [
        max(range(len(v)), key=lambda i: abs(v[i]) if isinstance(v[i], float) else 0)
        for v in sweep.axes.values()
    ]
    return model, noise, *largest[2:]


def _drift(definition: Definition, field: Field) -> str:
    name, terms = field.name, []
    second, fourth = definition.geometry.laplacian.format(name), definition.geometry.bilaplacian.format(name)
    d, kappa, reaction = (
        definition.texts["fields", name, key] for key in ("diffusion", "hyperdiffusion", "reaction")
    )
    if field.diffusion != ZERO:
        factor = "" if d == "1" else _factor(d) + "*"
        terms.append(factor + second if field.linear_part.is_uniform else f"({factor}{name}_x)_x")
    if field.hyperdiffusion != ZERO:
        terms.append(f"-{'' if kappa == '1' else _factor(kappa) + '*'}{fourth}")
    if reaction != "0":
        terms.append(f"({reaction})" if "<" in reaction or ">" in reaction else reaction)
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _ends(definition: Definition, name: str) -> str:
    conditions = []
    for side, boundary in enumerate(definition.boundaries):
        data = definition.texts.get(("fields", name, boundary.data_key, side), "")
        conditions.append(definition.geometry.describe_side(side, boundary, name, data))
    return ", ".join(dict.fromkeys(conditions))


def _of_model(definition: Definition, sweep: Sweep) -> Iterator[str]:
    model, texts, spec = definition.model(), definition.texts, definition.spec
    domain = " × ".join(f"[{start}, {end}]" for start, end in spec.spans)
    yield f"model {spec.name}, on {domain} with {model.space.description}:"
    for field in model.fields:
        starts = [texts["fields", field.name, "initial", index] for index in range(len(field.initial))]
        yield f"  d{field.name} = [{_drift(definition, field)}] dt + noise"
        yield f"    ends: {_ends(definition, field.name)}"
        yield f"    U₀ = {starts[0]}, Y₀ = {starts[1] if starts[1:] else 'the default beside it'}"
    if fixed := [name for name in spec.parameters if name not in sweep.parameters]:
        yield "  where " + ", ".join(f"{name} = {texts['parameters', name]}" for name in fixed)


def _of_noise(definition: Definition, spec: NoiseSpec) -> str:
    noise, terms = definition.noise(spec), []
    for name, g in zip(definition.states, noise.g, strict=True):
        increment = ("∘" if noise.calculus == "stratonovich" else "*") + "dW"
        increment += "" if noise.shared or len(noise.g) == 1 else f"_{name}"
        term = "σ" + ("" if g == ONE else f"*{_factor(definition.texts['g', name])}") + increment
        if noise.is_conservative:
            term = definition.geometry.divergence.format(term)
        terms.append(f"{'none' if g == ZERO else term} in d{name}")
    law = [spec.covariance, "Itô" if noise.calculus == "ito" else "Stratonovich"]
    if noise.covariance == "q_wiener":
        law.append(
            f"mode k has variance {definition.texts['spectrum',] if spec.spectrum else f'k^-{spec.decay:g}'}"
        )
    if spec.correlation_length:
        law.append(f"ℓ = {definition.texts['correlation_length',]}")
    return f"  noise {spec.name} ({', '.join(law)}): {', '.join(terms)}"


def _implicit_part(method: Method) -> str:
    linear = "exact" if method.is_exponential else "implicit" if method.solves_for_diffusion else "explicit"
    if (reaction := "implicit" if method.solves_for_reaction else "explicit") != linear:
        return f"diffusion and hyperdiffusion {linear}, reaction {reaction}"
    return "all explicit" if linear == "explicit" else "diffusion, hyperdiffusion and reaction implicit"


def _of_scheme(scheme: Scheme, thetas: list[float]) -> Iterator[str]:
    # Inside the range of θ no term is missing.
    theta = scheme.theta_for(min(thetas, key=lambda own: (own in (0, 1), own == 0)))
    method = scheme.method(theta)
    notes = [f"θ = {theta:g}"] * (scheme.theta is not None) + ["Stratonovich"] * (scheme.calculus != "ito")
    notes += ["the first step is by backward Euler"] * method.is_two_step
    tamed = " and tamed" * (without_tamed_terms(method) != method)
    yield f"scheme {scheme.name}: {_implicit_part(method)}{tamed}" + f" ({', '.join(notes)})" * bool(notes)
    for line in lines_of(scheme.step, theta):
        yield f"  {line.name} = {line.text}  ({'implicit' if line.is_implicit else 'explicit'})"


def equation_of(sweep: Sweep, model: int, noise: int) -> list[str]:
    definition = sweep.definition(general_place(sweep, model, noise))
    return [*_of_model(definition, sweep), _of_noise(definition, sweep.spec.noise[noise])]


def describe(sweep: Sweep) -> Iterator[str]:
    for dim, values in sweep.axes.items():
        listed = values if len(values) <= 12 else [*values[:3], "...", values[-1]]
        name = f"dt/dx^{sweep.tied_steps[0].power:g}" if dim == DT_RATIO else dim
        yield f"{name.replace(PARAMETER_PREFIX, 'parameter ')} ({len(values)}): {', '.join(map(str, listed))}"
    for m in range(sweep.shape[0]):
        yield from _of_model(sweep.definition(general_place(sweep, m, 0)), sweep)
        for n, noise in enumerate(sweep.spec.noise):
            yield _of_noise(sweep.definition(place := general_place(sweep, m, n)), noise)
            if reason := sweep.missing_limit(place):
                yield f"    no limit as Δx → 0: {reason}"
        understood = sweep.observables.understood(m)
        for name in sweep.spec.observables or ():
            yield f"  observable {name} " + (
                f"= {understood[name]}" if name in understood else "is NaN: it names what this model lacks"
            )
    for scheme in sweep.schemes:
        yield from _of_scheme(scheme, sweep.spec.theta)
