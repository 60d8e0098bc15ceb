"""What a sweep has found, in a few sentences and one short table."""

import textwrap
from typing import NamedTuple

import numpy as np
import xarray as xr

from spdesweep.analysis.summary import explanations, findings, trust
from spdesweep.config.sweep import PARAMETER_PREFIX
from spdesweep.report.recommendation import recommendations
from spdesweep.report.wording import method_rows, setting_label, spread, symbol_of, value_label

_MOST_COLUMNS, _MOST_THETAS, _MOST_OPEN_POINTS = 5, 3, 3
_FAILURES = ["non_contractive", "diverged", "solver_failed"]


class Table(NamedTuple):
    caption: str
    rows: list[list[str]]


def _safe_step(lines: xr.Dataset) -> str:
    steps = np.nan_to_num(lines.dt_safe.values)
    least, ends = float(steps.min()), lines.next_verdict.values[steps == steps.min()]
    if np.isin(ends, _FAILURES).any():
        return value_label("dt", least) if least else "none"
    if not least:
        return "undecided"
    return f"≥ {value_label('dt', least)}" + ", then undecided" * bool((ends != "contractive").any())


def safe_steps(dataset: xr.Dataset) -> Table:
    """On the finest mesh. Each entry holds for all values of the axes that have no row or column."""
    cells = dataset[["dt_safe", "verdict"]].isel(dx=0).compute()
    following = cells.verdict.isel(dt=(cells.verdict != "contractive").argmax("dt"))
    lines = cells[["dt_safe"]].assign(next_verdict=following.drop_vars("dt"))
    varying = [
        str(dim) for dim in lines.dt_safe.dims if dim not in ("scheme", "theta") and lines.sizes[dim] > 1
    ]
    varying.sort(key=lambda dim: (dim != "model", not dim.startswith(PARAMETER_PREFIX)))
    across = varying[0] if varying else "model"
    columns = spread(lines.sizes[across], _MOST_COLUMNS)
    rows = [["", *(setting_label(across, lines[across].values[column]) for column in columns)]]
    for label, place in method_rows(lines, _MOST_THETAS).items():
        rows.append([label, *(_safe_step(lines.isel(place | {across: column})) for column in columns)])
    every = f", for every {' and '.join(map(symbol_of, varying[1:]))}" if varying[1:] else ""
    return Table(f"Contractive up to this Δt, at {setting_label('dx', lines.dx.values)}{every}", rows)


class Answer(NamedTuple):
    sentences: list[str]
    table: Table
    # How far each theory can be trusted.
    trust: list[str]
    # The verdict, its cells and their advice.
    notes: list[tuple[str, int, str]]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Answer":
        sentences = [*recommendations(dataset), *findings(dataset)]
        return cls(sentences, safe_steps(dataset), trust(dataset), explanations(dataset))

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.table.rows, strict=True)]
        table = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in self.table.rows]
        open_points = [
            f"{count:,} {verdict.replace('_', ' ')}: {advice}"
            for verdict, count, advice in self.notes
            if verdict not in ("diverged", "contractive")
        ]
        if rest := len(open_points[_MOST_OPEN_POINTS:]):
            open_points[_MOST_OPEN_POINTS:] = [f"The report has {rest} more such notes."]
        lines = [*self.sentences, *self.trust, *open_points, f"{self.table.caption}:", *table]
        return textwrap.indent("\n".join(lines), "  ")
