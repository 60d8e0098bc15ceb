"""Notes as variables of regions.zarr: their words, their codes, and their figures for the report."""

from collections.abc import Mapping

import numpy as np

from spdesweep.report.text.notes import in_words

# The arrays of `Notes`, each with the names of its words and of its codes.
_NAMES = {
    "advice_notes": ("advice", "advice_reason"),
    "theory_notes": ("theory_note", "theory_reason"),
    "study_notes": ("study_note", "study_reason"),
}


def text_variables(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    variables = dict[str, np.ndarray]()
    for source in _NAMES.keys() & values.keys():
        words, codes = _NAMES[source]
        notes = values[source]
        texts = {own: (in_words(own), own.codes, own.json) for own in set(notes.flat)}
        columns = np.array([texts[own] for own in notes.flat], object).T.reshape(3, *notes.shape)
        variables |= dict(zip((words, codes, f"_{words}"), columns, strict=True))
    return variables
