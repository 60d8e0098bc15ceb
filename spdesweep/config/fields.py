"""From the text of a model's fields to their expression trees. A complex field becomes two real ones."""

from collections.abc import Iterator
from operator import add

from spdesweep.config.completion import names_reached
from spdesweep.config.definitions import Definition, Names, refuse_outside
from spdesweep.config.document import ConfigFault
from spdesweep.config.initial import TableSpec
from spdesweep.config.problem_schema import PARTS_OF_DRIFT, REPLACES
from spdesweep.model.problem import Field, Model
from spdesweep.space.boundaries import default_equilibrium, walls_of
from spdesweep.space.domain import Domain
from spdesweep.space.geometry import SIDES
from spdesweep.space.methods import SPACES
from spdesweep.symbolic.calculus import derivative
from spdesweep.symbolic.complex import IMAGINARY_UNIT, Parts, parts_of
from spdesweep.symbolic.expressions import RAND, RANDN, ZERO, Expr, T, X, Y, apply, nodes
from spdesweep.symbolic.splitting import Split, split_drift

_NEGATIVE = "Give 0 to 1e30. Negative diffusion needs hyperdiffusion beside it."


class _FieldReader:
    def __init__(self, definition: Definition, name: str) -> None:
        self.definition = definition
        self.name = name
        self.spec = definition.spec.fields[name]
        self.place = ("fields", name)
        self.boundaries = definition.spec.boundaries_of(name)
        self.of_x = definition.names(definition.positions)
        self.of_all = definition.names({**definition.positions, "t": T}, definition.states)

    def read(self, text: str, names: Names, *place: str | int) -> Parts:
        return self.definition.read(text, names, *self.place, *place, is_complex=bool(self.spec.complex))

    def data(self, key: str) -> list[Parts]:
        definition = self.definition
        data = []
        for side, text in enumerate(definition.spec.side_data(self.name, key)):
            place = definition.positions | {"xy"[side // 2]: definition.spans[side // 2][side % 2], "t": T}
            if key != "boundary_slope" and (
                found := sorted(names_reached(text, definition.spec) & definition.states.keys())
            ):
                fix = "Only a boundary_slope may hold the fields."
                raise ConfigFault(f'depends on the field "{found[0]}". {fix}', *self.place, key)
            data.append(self.read(text, definition.names(place) | definition.states, key, side))
        return data

    def ends(self, values: list[Parts]) -> list[Parts]:
        slopes = self.data("boundary_slope")
        for side, text in self.definition.spec.unused_data(self.name, "boundary_slope").items():
            if slopes[side] != Parts(ZERO):
                found = f"{text} is given at the {self.boundaries[side].name} end on the {SIDES[side]}"
                raise ConfigFault(
                    f"{found}. Make that end neumann, or remove it.", *self.place, "boundary_slope"
                )
        data = {"boundary_value": values, "boundary_slope": slopes, "": [Parts(ZERO)] * len(values)}
        return [data[boundary.data_key][side] for side, boundary in enumerate(self.boundaries)]

    def texts(self) -> Split:
        definition, spec = self.definition, self.spec
        if whole := spec.drift or spec.linear:
            key = "drift" if spec.drift else "linear"
            typed = definition.parsed(whole, self.of_all, *self.place, key)
            fields = list(definition.states)
            split = split_drift(
                typed, self.of_all, fields, fields.index(self.name), len(definition.spans), not spec.drift
            )
            definition.written_out.update(split)
            if not spec.drift and split.reaction != "0":
                fault = f'"{split.reaction[:80]}" is not linear in the fields with constant coefficients'
                raise ConfigFault(f"{fault}. Move it to reaction.", *self.place, key)
            return split if spec.drift else split._replace(reaction=spec.reaction)
        for key in PARTS_OF_DRIFT[:2]:
            if found := sorted(names_reached(getattr(spec, key), definition.spec) & definition.states.keys()):
                fix = (
                    f"Write the whole right side as drift, as in diff(({getattr(spec, key)})*{self.name}_x)."
                )
                raise ConfigFault(
                    f'depends on the field "{found[0]}", but may vary with x only. {fix}', *self.place, key
                )
        return Split(spec.diffusion, spec.hyperdiffusion, "0", spec.reaction)

    def _turning(self, diffusion: Expr, kappa: Expr) -> Parts:
        """Return the part of A that the imaginary parts of the two coefficients give."""
        u = self.definition.states[self.name]
        is_uniform = X not in nodes([diffusion])
        second = (
            diffusion * apply("laplace", u) if is_uniform else apply("flux", diffusion * apply("diff", u))
        )
        own = IMAGINARY_UNIT * (second - kappa * apply("laplace", apply("laplace", u)))
        return parts_of(own, self.definition.parts)

    def drift(self) -> tuple[Expr, Expr, Parts, Parts]:
        """Return the diffusion, the hyperdiffusion, the rest of the linear part, and the reaction."""
        texts = self.texts()
        geometry = self.definition.geometry
        kappa = self.read(texts.hyperdiffusion, self.definition.names({}), "hyperdiffusion")
        diffusion = self.read(texts.diffusion, self.of_x, "diffusion")
        if not geometry.takes_variable_diffusion and {X, Y} & set(nodes(diffusion)):
            fix = (
                f"Write the whole right side as drift, with diff(d*{self.name}_x) + diff(d*{self.name}_y, y)."
            )
            raise ConfigFault(
                f"{texts.diffusion} varies, which this key cannot on {geometry.name}. {fix}",
                *self.place,
                "diffusion",
            )
        given = self.read(texts.coupling, self.of_all, "coupling")
        if texts.coupling == "0":
            refuse_outside(kappa.real, 0, "Give 0 to 1e30.", *self.place, "hyperdiffusion")
            refuse_outside(
                diffusion.real, 0 if kappa.real == ZERO else -1e30, _NEGATIVE, *self.place, "diffusion"
            )
        coupling = Parts(*map(add, given, self._turning(diffusion.imag, kappa.imag)))
        return diffusion.real, kappa.real, coupling, self.read(texts.reaction, self.of_all, "reaction")

    def drift_as_typed(self) -> tuple[Expr, Expr, Parts, Parts]:
        """Read the drift. A fault in a part that was split off is one of the key that the user gave."""
        try:
            return self.drift()
        except ConfigFault as fault:
            key = "drift" if self.spec.drift else "linear"
            if not getattr(self.spec, key) or fault.place[2] not in (*REPLACES[key], "coupling"):
                raise
            raise ConfigFault(f"in its {fault.place[2]}: {fault}", *self.place, key) from None

    def start(self, given: str | TableSpec, index: int) -> Parts:
        definition = self.definition
        place = (*self.place, "initial", index)
        if isinstance(given, str):
            return self.read(
                given,
                definition.names({**definition.positions, "t": ZERO, "rand": RAND, "randn": RANDN}),
                *place[2:],
            )
        return Parts(definition.table(given, self.boundaries, *place))

    def starts(self) -> list[Parts]:
        if len(initial := self.spec.initial) not in (1, 2):
            fix = "Give [U₀, Y₀] or U₀ alone, such as sin(pi*x); in a list, quote any that holds a comma."
            fix += " For values along x, give {file: PATH} or a NumPy array." if len(initial) > 3 else ""
            raise ConfigFault(f"holds {len(initial)} expressions. {fix}", *self.place, "initial")
        return [self.start(given, index) for index, given in enumerate(initial)]

    def fields(self) -> Iterator[Field]:
        diffusion, kappa, coupling, reaction = self.drift_as_typed()
        values = self.data("boundary_value")
        own = self.definition.spec.reflections_of(self.name)
        ends = self.ends(values)
        starts = self.starts()
        given = self.read(self.spec.equilibrium, self.of_x, "equilibrium") if self.spec.equilibrium else None
        for k, name in enumerate(self.spec.names_of_parts(self.name)):
            equilibrium = (
                given[k]
                if given
                else default_equilibrium(own, [value[k] for value in values], self.definition.spans)
            )
            yield Field(
                name,
                diffusion,
                kappa,
                reaction[k],
                tuple(end[k] for end in ends),
                tuple(start[k] for start in starts),
                equilibrium,
                coupling[k],
                () if own == self.definition.boundaries else own,
                k == 1 and any(map(_is_random_as_a_whole, starts)),
                walls_of(self.boundaries),
            )


def _is_random_as_a_whole(start: Parts) -> bool:
    """Tell whether a random number enters both parts other than as a summand, as in exp(2*pi*i*rand)."""
    both = [name for name in (RAND, RANDN) if all(name in nodes([part]) for part in start)]
    return any(name in nodes([derivative(part, name)]) for name in both for part in start)


def model_of(definition: Definition) -> Model:
    definition.check_definitions()
    space = SPACES[definition.spec.space](
        Domain(definition.extent, definition.boundaries), definition.spec.order
    )
    fields = tuple(field for name in definition.states for field in _FieldReader(definition, name).fields())
    return Model(space, fields)
