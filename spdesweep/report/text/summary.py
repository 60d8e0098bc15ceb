"""The answer in words."""

import re
from collections import Counter, defaultdict

import numpy as np
import pandas as pd
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.analysis.proofs import FAULT
from spdesweep.config.schemes import has_theta, schemes_in
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING, UNDECIDED, VERDICTS
from spdesweep.report.wording import value_label, with_error
from spdesweep.sweep.scheme_checks import warnings_of_scheme

_LEAST_ORDER = 0.1
_FIGURE = re.compile(r"(?:(?<=t = )|(?<=about ))(\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]\d+)?)")


def _steps_sentence(regions: xr.Dataset, scheme: str) -> str:
    contracts = regions.verdict.sel(scheme=scheme) == "contractive"
    share = contracts.mean([dim for dim in contracts.dims if dim != "theta"]).values
    theta, title, best = regions.theta.values, value_label("scheme", scheme), int(np.argmax(share))
    if share[best] == 0:
        return f"{title} contracts in no cell."
    if share.min() == 1:
        return f"{title} contracts in every cell, up to Δt = {float(regions['dt'].max()):.3g}."
    if len(theta) == 1 or not has_theta(regions, scheme):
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
    if not row.cells:
        return f"The test {test} covers none of these cells."
    rest = f" {row.not_covered:,} cells are not covered." if row.not_covered else ""
    return (
        f"The test {test} finds {row.found:,} of {row.contractive:,} contractive cells, "
        f"and passes {row.wrongly_passed:,} that do not contract.{rest}"
    )


def _span_of_shares(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{share:+.1%}" for share in (low, high)))


def trust(regions: xr.Dataset) -> list[str]:
    totals = compare(regions).groupby("predictor", sort=False).sum()
    return [_test_sentence(PREDICTORS[str(predictor)], row) for predictor, row in totals.iterrows()]


def _of_equations(regions: xr.Dataset) -> list[str]:
    """Say what the systems of SDEs do, and warn of the contractive cells that mislead."""
    if "equation_verdict" not in regions:
        return []
    own, contracts = regions.equation_verdict, regions.verdict == "contractive"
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


def _of_exponents(regions: xr.Dataset) -> list[str]:
    def span(name: str) -> str:
        values = regions[name]
        if values.count() == 1:
            return with_error(float(values.max()), float(regions[f"{name}_se"].max()))
        return (
            " to ".join(dict.fromkeys(f"{float(end):.3g}" for end in (values.min(), values.max())))
            if values.count()
            else "not known (see study_note)"
        )

    return [
        f"The top Lyapunov exponent is {span('lyapunov')} in the cells, and "
        f"{span('reference_lyapunov')} for the system of SDEs."
    ]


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
    counts = {verdict: int((regions.verdict == verdict).sum()) for verdict in VERDICTS}
    listed = ", ".join(f"{count:,} {verdict.replace('_', ' ')}" for verdict, count in counts.items() if count)
    sentences = [f"Of {regions.verdict.size:,} cell{'s' * (regions.verdict.size > 1)}: {listed}."]
    sentences += [
        _steps_sentence(regions, str(s)) + _undecided(regions, str(s)) for s in regions.scheme.values
    ]
    sentences += _of_equations(regions)
    if "stationary_bias" in regions and regions.stationary_bias.notnull().any():
        bias, count = regions.stationary_bias, int(regions.stationary_ms.count())
        span = _span_of_shares(float(bias.min()), float(bias.max()))
        sentence = (
            f"{count:,} cell{'s have' if count > 1 else ' has'} an invariant measure, whose E‖U‖² is "
            f"off by {span}"
        )
        if (bias := regions.variance_bias).notnull().any():
            sentence += f", and whose variance by {_span_of_shares(float(bias.min()), float(bias.max()))}"
        sentences.append(f"{sentence}.")
    if "space_order" in regions and (orders := regions.space_order).count():
        span = " to ".join(dict.fromkeys(f"{float(end):.2f}" for end in (orders.min(), orders.max())))
        falls = "has" if orders.min() > _LEAST_ORDER else "does not fall with Δx in every problem: it has"
        sentences.append(f"The error in space {falls} the order {span}.")
    sentences += _of_exponents(regions) if "lyapunov" in regions else []
    notes = Counter(regions.theory_note.values.ravel().tolist()) if "theory_note" in regions else {}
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
    pairs = zip(regions.verdict.values.ravel().tolist(), regions.advice.values.ravel().tolist(), strict=True)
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
