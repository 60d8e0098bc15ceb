"""The answer in words."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.analysis.proofs import FAULT
from spdesweep.config.schemes import counted_cells, schemes_in
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING, UNDECIDED, VERDICTS
from spdesweep.report.wording import value_label
from spdesweep.sweep.scheme_checks import warnings_of_scheme

_FIGURE = re.compile(r"(?:(?<=t = )|(?<=about ))(\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]\d+)?)")


def _steps_sentence(regions: xr.Dataset, scheme: str) -> str:
    contracts = regions.verdict.sel(scheme=scheme) == "contractive"
    share = contracts.mean([dim for dim in contracts.dims if dim != "theta"]).values
    theta, title, best = regions.theta.values, value_label("scheme", scheme), int(np.argmax(share))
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
        return f"The test {test} passes {wrong:,} {cells} not contract." * bool(wrong)
    rest = f" {row.not_covered:,} cells are not covered." if row.not_covered else ""
    return (
        f"The test {test} finds {row.found:,} of {row.contractive:,} contractive cells, "
        f"and passes {row.wrongly_passed:,} that do not contract.{rest}"
    )


def trust(regions: xr.Dataset) -> list[str]:
    totals = compare(regions).groupby("predictor", sort=False).sum()
    sentences = (_test_sentence(PREDICTORS[str(predictor)], row) for predictor, row in totals.iterrows())
    return list(filter(None, sentences))


def _of_equations(regions: xr.Dataset) -> list[str]:
    """Say what the systems of SDEs do, and warn of the contractive cells that mislead."""
    if "equation_verdict" not in regions:
        return []
    own, contracts = regions.equation_verdict, (regions.verdict == "contractive") & counted_cells(regions)
    counts = Counter(str(verdict).replace("_", " ") for verdict in own.values.flat)
    listed = ", ".join(f"{count:,} {verdict}" for verdict, count in counts.most_common())
    alike = f"The system of SDEs itself is {next(iter(counts))}" + " in every case" * (own.size > 1)
    sentences = [f"{alike}." if len(counts) == 1 else f"Of the {own.size:,} systems of SDEs: {listed}."]
    if invented := int((contracts & own.isin(NOT_CONTRACTING)).sum()):
        sentences.append(
            f"In {invented:,} contractive cell{'s' * (invented > 1)} the scheme invents the contraction."
        )
    is_unbounded = contracts & (regions.moments == "unbounded")
    if is_unbounded.any():
        schemes = ", ".join(
            value_label("scheme", str(s)) for s in regions.scheme.values if is_unbounded.sel(scheme=s).any()
        )
        fault = "The scheme is at fault, as the equation contracts. " * bool(
            (own == "contractive").where(is_unbounded, True).all()
        )
        sentences.append(
            f"Rare paths make E‖U‖² unbounded in {int(is_unbounded.sum()):,} of the contractive cells, of "
            f"{schemes}. "
            f"{fault}See `moments` and `advice`."
        )
    return sentences


def cautions(regions: xr.Dataset) -> list[str]:
    """Repeat the warnings of steps that solve another equation."""
    schemes = schemes_in(regions.attrs.get("config", "{}"))
    own = [schemes[name] for name in regions.scheme.values.tolist() if name in schemes]
    return [
        f"Warning: {text}"
        for scheme in own
        for text in warnings_of_scheme(scheme, regions.theta.values.tolist())
    ]


def findings(regions: xr.Dataset) -> list[str]:
    is_counted = counted_cells(regions).values
    counts, size = Counter(regions.verdict.values[is_counted].tolist()), int(is_counted.sum())
    listed = ", ".join(f"{counts[own]:,} {own.replace('_', ' ')}" for own in VERDICTS if counts[own])
    sentences = [f"Of {size:,} cell{'s' * (size > 1)}: {listed}."]
    sentences += [
        _steps_sentence(regions, str(s)) + _undecided(regions, str(s)) for s in regions.scheme.values
    ]
    sentences += _of_equations(regions)
    notes = Counter(regions.theory_note.values[is_counted].tolist()) if "theory_note" in regions else {}
    return sentences + [
        f"In {count:,} cells: {note}" for note, count in notes.items() if note.startswith(FAULT)
    ]


def _span(figures: tuple[str, ...]) -> str:
    ordered = sorted(figures, key=lambda figure: float(figure.replace(",", "")))
    return ordered[0] if ordered[0] == ordered[-1] else f"{ordered[0]} to {ordered[-1]}"


def explanations(regions: xr.Dataset) -> list[tuple[str, int, str]]:
    """List (verdict, cells, advice).

    Advice that differs only in its figures is given once, with their range.
    """
    alike: dict[tuple[str, ...], list[list[str]]] = defaultdict(list)
    counts: Counter[tuple[str, ...]] = Counter()
    is_counted = counted_cells(regions).values
    pairs = zip(*(regions[name].values[is_counted].tolist() for name in ("verdict", "advice")), strict=True)
    for (verdict, advice), count in Counter(pairs).items():
        if advice:
            parts = _FIGURE.split(advice)
            alike[verdict, *parts[::2]].append(parts[1::2])
            counts[verdict, *parts[::2]] += count
    lines = []
    for (verdict, *words), count in counts.most_common():
        spans = [*map(_span, zip(*alike[verdict, *words], strict=True)), ""]
        lines.append((verdict, count, "".join(map(str.__add__, words, spans))))
    return lines
