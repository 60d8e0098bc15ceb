"""The means to a tolerance in words."""

import math

import xarray as xr

from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.reasons import Notes, Quantity
from spdesweep.report.text.notes import in_words
from spdesweep.report.wording import end_time_of, is_of_equation, tolerances_of, with_error
from spdesweep.sweep.cost import describe_seconds


def _listed(cells: xr.Dataset, variable: str, form: str) -> str:
    """Write each mean or error that has a tolerance and is known, with its 95% interval."""
    texts = []
    for name in tolerances_of(cells):
        if name in cells.observable.values:
            own = cells.sel(observable=name) if "observable" in cells.dims else cells
            value, se = (float(own[variable + suffix].values.flat[0]) for suffix in ("", "_se"))
            texts += (
                [] if math.isnan(value) else [form.format(name=name, value=with_error(value, INTERVAL * se))]
            )
    return ", ".join(texts)


def why_means_lack(cells: xr.Dataset) -> str:
    notes = Notes.from_json(cells._study_note.values.flat[0])
    of_means = (note for note in notes if dict(note.figures).get("missing") == Quantity.EQUATION_MEAN)
    return in_words(Notes(tuple(of_means)))


def means_of(cells: xr.Dataset) -> list[str]:
    """Give the means of one problem, and what those that are not finished still lack."""
    whose = "the equation" if is_of_equation(cells) else "this mesh's system of SDEs"
    sentences = []
    if means := _listed(cells, "_mean", "{name} = {value}"):
        when = f"at t = {end_time_of(cells):.6g}"
        sentences.append(f"{means}: the mean for {whose} {when}, with its 95% interval, bias included.")
    if (seconds := float(cells._seconds_left.values.flat[0])) > 0:
        sentences.append(f"The tolerance needs about {describe_seconds(seconds)} more of CPU time.")
    return [*sentences, *filter(None, [why_means_lack(cells)])]


def biases_of(cell: xr.Dataset) -> str:
    return f"Its bias is {_listed(cell, 'observed_error', '{value} in {name}')}."
