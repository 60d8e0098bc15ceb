"""The means to a tolerance in words."""

import math

import xarray as xr

from spdesweep.experiments.accuracy.intervals import INTERVAL
from spdesweep.reasons import Notes, Quantity
from spdesweep.report.text.notes import in_words
from spdesweep.report.wording import end_time_of, is_of_equation, tolerances_of, with_error
from spdesweep.sweep.cost import describe_seconds


def _intervals(cells: xr.Dataset, variable: str) -> dict[str, str]:
    """Write each mean or error that has a tolerance and is known, with its 95% interval."""
    texts = {}
    for name in tolerances_of(cells):
        if name in cells.observable.values:
            own = cells.sel(observable=name) if "observable" in cells.dims else cells
            value, se = (float(own[variable + suffix].values.flat[0]) for suffix in ("", "_se"))
            if not math.isnan(value):
                texts[name] = with_error(value, INTERVAL * se)
    return texts


def mean_entries(cells: xr.Dataset) -> dict[str, str]:
    return _intervals(cells, "_mean")


def why_means_lack(cells: xr.Dataset) -> str:
    notes = Notes.from_json(cells._study_note.values.flat[0])
    of_means = (note for note in notes if dict(note.figures).get("missing") == Quantity.EQUATION_MEAN)
    return in_words(Notes(tuple(of_means)))


def _what_is_meant(cells: xr.Dataset) -> str:
    whose = "the equation" if is_of_equation(cells) else "the equation on this mesh"
    return f"mean for {whose} at t = {end_time_of(cells):.6g}, with its 95% interval, bias included"


def means_caption(cells: xr.Dataset) -> str:
    return f"Each {_what_is_meant(cells)}"


def lacks_of(cells: xr.Dataset) -> list[str]:
    """Say what the means of one problem still lack."""
    sentences = []
    if (seconds := float(cells._seconds_left.values.flat[0])) > 0:
        sentences.append(f"The tolerance needs about {describe_seconds(seconds)} more of CPU time.")
    return [*sentences, *filter(None, [why_means_lack(cells)])]


def means_of(cells: xr.Dataset) -> list[str]:
    means = ", ".join(f"{name} = {value}" for name, value in mean_entries(cells).items())
    return ([f"{means}: the {_what_is_meant(cells)}."] if means else []) + lacks_of(cells)


def biases_of(cell: xr.Dataset) -> str:
    biases = (f"{value} in {name}" for name, value in _intervals(cell, "observed_error").items())
    return f"Its bias is {', '.join(biases)}."
