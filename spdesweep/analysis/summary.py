"""The answer in words."""

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.analysis.verdicts import VERDICTS
from spdesweep.problem.schemes import SCHEMES


def _steps_sentence(regions: xr.Dataset, scheme: str) -> str:
    contracts = regions.verdict.sel(scheme=scheme) == "contractive"
    share = contracts.mean([dim for dim in contracts.dims if dim != "theta"]).values
    theta, title, best = regions.theta.values, SCHEMES[scheme].title, int(np.argmax(share))
    if share[best] == 0:
        return f"{title} contracts in no cell."
    if share.min() == 1:
        return f"{title} contracts in every cell, up to Δt = {regions['dt'].values[-1]:.3g}."
    if len(theta) == 1:
        return f"{title} contracts in {share[0]:.1%} of its cells."
    worst = int(np.argmin(share))
    if share[best:].min() == 1:
        at_worst = f"{share[worst]:.1%} of those at θ = {theta[worst]:g}"
        return f"{title} contracts in every cell from θ = {theta[best]:g} up, and in {at_worst}."
    return (
        f"{title} does best at θ = {theta[best]:g}, contracting in {share[best]:.1%} of the cells, "
        f"and worst at θ = {theta[worst]:g}, with {share[worst]:.1%}."
    )


def answer(regions: xr.Dataset) -> list[str]:
    counts = {verdict: int((regions.verdict == verdict).sum()) for verdict in VERDICTS}
    listed = ", ".join(f"{count:,} {verdict.replace('_', ' ')}" for verdict, count in counts.items() if count)
    sentences = [f"Of {regions.verdict.size:,} cells: {listed}."]
    sentences += [_steps_sentence(regions, str(scheme)) for scheme in regions.scheme.values]
    for predictor, row in compare(regions).groupby("predictor", sort=False).sum().iterrows():
        sentences.append(
            f"The test {PREDICTORS[str(predictor)]} finds {row.found:,} of {row.contractive:,} contractive "
            f"cells, and passes {row.wrongly_passed:,} that do not contract."
        )
    return sentences


def explanations(regions: xr.Dataset) -> list[tuple[str, int, str]]:
    """(verdict, cells, advice) for the cells that come with advice."""
    table = regions[["verdict", "advice"]].to_dataframe().value_counts(["verdict", "advice"])
    return [(verdict, int(count), advice) for (verdict, advice), count in table.items() if advice]
