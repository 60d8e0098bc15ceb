"""The answer in words."""

import json
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.config.schemes import counted_cells
from spdesweep.experiments.contractivity.verdicts import UNDECIDED, VERDICTS
from spdesweep.reasons import Cause, Notes, Quantity
from spdesweep.report.text.notes import alike_in_words, unfinished_in_words, without_numbers
from spdesweep.report.wording import is_of_equation, value_label
from spdesweep.sweep.scheme_checks import warnings_of_scheme
from spdesweep.sweep.sweep import sweep_from_json


def _steps_sentence(regions: xr.Dataset, scheme: str) -> str:
    contracts = regions.verdict.sel(scheme=scheme) == "contractive"
    share = contracts.mean([dim for dim in contracts.dims if dim != "theta"]).values
    theta = regions.theta.values
    title = value_label("scheme", scheme)
    best = int(np.argmax(share))
    if share[best] == 0:
        is_open = regions.verdict.sel(scheme=scheme).isin(UNDECIDED).any()
        return f"{title} {'is seen to contract' if is_open else 'contracts'} in no cell."
    if share.min() == 1:
        return f"{title} contracts in every cell, up to Δt = {value_label('dt', float(regions['dt'].max()))}."
    if share.min() == share.max():
        return f"{title} contracts in {share[0]:.1%} of its cells."
    worst = int(np.argmin(share))
    if share[best:].min() == 1:
        at_worst = f"{share[worst]:.1%} of those at θ = {theta[worst]:g}"
        return f"{title} contracts in every cell from θ = {theta[best]:g} up, and in {at_worst}."
    return (
        f"{title} does best at θ = {theta[best]:g}, contracting in {share[best]:.1%} of the cells, "
        f"and worst at θ = {theta[worst]:g}, with {share[worst]:.1%}."
    )


def _undecided(regions: xr.Dataset, scheme: str) -> str:
    """Mention undecided cells, where there are enough to change the picture."""
    share = float(regions.verdict.sel(scheme=scheme).isin(UNDECIDED).mean())
    return f" {share:.0%} of its cells are undecided." if share >= 0.05 else ""


def _test_sentence(test: str, row: "pd.Series[int]") -> str:
    """Say how a test fares on the cells that it covers, or nothing if it has none to be judged on."""
    if not row.contractive:
        wrong = int(row.wrongly_passed)
        cells = "cells that do" if wrong > 1 else "cell that does"
        return f"The test {test} passes {wrong:,} {cells} not contract." if wrong else ""
    rest = f" {row.not_covered:,} cells are not covered." if row.not_covered else ""
    return (
        f"The test {test} finds {row.found:,} of {row.contractive:,} contractive cells, "
        f"and passes {row.wrongly_passed:,} that do not contract.{rest}"
    )


def trust(regions: xr.Dataset) -> list[str]:
    totals = compare(regions).groupby("predictor", sort=False).sum()
    sentences = (_test_sentence(PREDICTORS[str(predictor)], row) for predictor, row in totals.iterrows())
    return list(filter(None, sentences))


def _having(cause: Cause, regions: xr.Dataset) -> xr.DataArray:
    """Mark the counted cells whose advice holds this cause."""
    holds = np.vectorize(lambda codes: cause in codes.split(), [bool])
    return regions.verdict.copy(data=holds(regions.advice_reason.values)) & counted_cells(regions)


def _of_equations(regions: xr.Dataset) -> list[str]:
    """Say what the equations do, and warn of the contractive cells that mislead."""
    own = regions.equation_verdict
    one = "system of SDEs"
    several = "systems of SDEs"
    if is_of_equation(regions) and (own == own.isel(dx=0)).all() and not regions._equation_dx.any():
        own = own.isel(dx=0)
        one = "equation"
        several = "equations"
    counts = Counter(str(verdict).replace("_", " ") for verdict in own.values.flat)
    if len(counts) > 1:
        listed = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
        sentences = [f"Of the {own.size:,} {several}: {listed}."]
    else:
        sentences = [f"The {one} itself is {next(iter(counts))}{' in every case' if own.size > 1 else ''}."]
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
            f"In {count:,} of the contractive cells E‖U‖² is unbounded all the same, through paths too "
            "rare to "
            "have been met."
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
    sentences = [f"Of {size:,} cell{'s' if size > 1 else ''}: {listed}."]
    sentences += [
        _steps_sentence(regions, str(s)) + _undecided(regions, str(s)) for s in regions.scheme.values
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
