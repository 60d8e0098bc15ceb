"""The answer in words."""

import json
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.comparison import compare
from spdesweep.config.schemes import counted_cells
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING, VERDICTS
from spdesweep.reasons import Cause, Notes, Quantity
from spdesweep.report.text.notes import alike_in_words, unfinished_in_words, without_numbers
from spdesweep.report.wording import WHAT_A_CELL_IS, is_of_equation
from spdesweep.store.variables import THEORY_PROOFS
from spdesweep.sweep.scheme_checks import warnings_of_scheme
from spdesweep.sweep.sweep import sweep_from_json

_TESTS = {
    "alpha": "Biščević and D'Ambrosio's inequality α < 1",
    "gamma": "Their inequality γ < 1",
    "sharp_factor": "The sharp bound on one step's growth",
    "linear_rate": "The exact rate of the linearised scheme",
}


def _test_sentence(test: str, row: "pd.Series[int]", is_first: bool) -> str:
    """Say how a test fares on the cells that it covers, or nothing if it has none to be judged on."""
    deeds = []
    if row.contractive:
        covered = " that it covers" if row.not_covered else ""
        cells = " contractive cells" if is_first else ""
        deed = f"finds {row.found:,} of {row.contractive:,}{cells}{covered}"
        if row.found and test in THEORY_PROOFS:
            count = {0: "none", row.found: "all"}.get(row.proven, f"{row.proven:,}")
            deed += f", {count} within its proof"
        deeds.append(deed)
    if row.wrongly_passed:
        deeds.append(
            f"passes {row.wrongly_passed:,} that {'do' if row.wrongly_passed > 1 else 'does'} not contract"
        )
    return f"{_TESTS[test]} {', and '.join(deeds)}." if deeds else ""


def trust(regions: xr.Dataset) -> list[str]:
    totals = compare(regions).groupby("predictor", sort=False).sum()
    sentences = list[str]()
    for test, row in totals.iterrows():
        if sentence := _test_sentence(str(test), row, is_first=not sentences):
            sentences.append(sentence)
    if sentences and not totals.wrongly_passed.any() and regions.verdict.isin(NOT_CONTRACTING).any():
        sentences.append("No test passes a cell that does not contract.")
    return sentences


def _having(cause: Cause, regions: xr.Dataset) -> xr.DataArray:
    """Mark the counted cells whose advice holds this cause."""
    holds = np.vectorize(lambda codes: cause in codes.split(), [bool])
    return regions.verdict.copy(data=holds(regions.advice_reason.values)) & counted_cells(regions)


def _of_equations(regions: xr.Dataset) -> list[str]:
    """Say what the equations do, and warn of the contractive cells that mislead."""
    own = regions.equation_verdict
    one = "equation itself, on its mesh,"
    several = "equations themselves, each on one mesh"
    if is_of_equation(regions) and (own == own.isel(dx=0)).all() and not regions._equation_dx.any():
        own = own.isel(dx=0)
        one = "equation itself"
        several = "equations themselves"
    counts = Counter(str(verdict).replace("_", " ") for verdict in own.values.flat)
    if len(counts) > 1:
        listed = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
        sentences = [f"Of the {own.size:,} {several}: {listed}."]
    else:
        sentences = [f"The {one} is {next(iter(counts))}{' in every case' if own.size > 1 else ''}."]
    warnings = {
        Cause.SCHEME_INVENTS: "the scheme invents the contraction",
        Cause.MESH_INVENTS: "the mesh invents the contraction",
        Cause.OVERSHOOT_WITHIN_REACH: (
            "the states come near the size at which the step overshoots and blows up"
        ),
    }
    for cause, text in warnings.items():
        if count := int(_having(cause, regions).sum()):
            sentences.append(f"In {count:,} contractive cell{'s' if count > 1 else ''} {text}.")
    if count := int((regions.rare_blow_up & counted_cells(regions)).sum()):
        sentences.append(
            f"In {count:,} of the contractive cells, paths too rare to have been met make the solution's "
            "mean square unbounded."
        )
    return sentences


def cautions(regions: xr.Dataset) -> list[str]:
    """Say that a run is unfinished, and repeat the warnings of steps that solve another equation."""
    sweep = sweep_from_json(regions.attrs["config"])
    own = [scheme for scheme in sweep.schemes if scheme.name in regions.scheme.values]
    thetas = regions.theta.values.tolist()
    sentences = [f"Warning: {text}" for scheme in own for text in warnings_of_scheme(scheme, sweep, thetas)]
    if "_unfinished" in regions and (pending := json.loads(regions._unfinished.values.flat[0] or "{}")):
        sentences.insert(0, f"The time limit has stopped this run. {unfinished_in_words(pending)}")
    return sentences


def findings(regions: xr.Dataset) -> list[str]:
    is_counted = counted_cells(regions).values
    counts = Counter(regions.verdict.values[is_counted].tolist())
    size = int(is_counted.sum())
    listed = ", ".join(f"{counts[own]:,} {own.replace('_', ' ')}" for own in VERDICTS if counts[own])
    sentences = [
        f"Of {size:,} cell{'s' if size > 1 else ''}: {listed}. {WHAT_A_CELL_IS} It is contractive if two "
        "solutions under the same noise draw together in mean square."
    ]
    sentences += _of_equations(regions)
    pairs = zip(
        *(regions[name].values[is_counted].tolist() for name in ("_theory_note", "theory_note")), strict=True
    )
    for (data, words), count in Counter(pairs).items():
        if any(dict(note.figures)["missing"] == Quantity.PROOF for note in Notes.from_json(data)):
            sentences.append(f"In {count:,} cells: {words}")
    return sentences


def explanations(regions: xr.Dataset) -> list[tuple[str, int, str]]:
    """List (verdict, cells, advice).

    Advice that differs only in its figures is given once, with their range.
    """
    alike: dict[tuple[str, object], list[Notes]] = defaultdict(list)
    counts: Counter[tuple[str, object]] = Counter()
    is_counted = counted_cells(regions).values
    pairs = zip(*(regions[name].values[is_counted].tolist() for name in ("verdict", "_advice")), strict=True)
    for (verdict, data), count in Counter(pairs).items():
        notes = Notes.from_json(data)
        alike[key := (verdict, without_numbers(notes))].append(notes)
        counts[key] += count
    lines = [(key[0], count, alike_in_words(alike[key])) for key, count in counts.most_common()]
    return [line for line in lines if line[2]]
