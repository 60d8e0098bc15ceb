"""What a sweep has found, in a few sentences and one short table."""

import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spdesweep.experiments.contractivity.verdicts import UNSAFE
from spdesweep.report.faults import Faults
from spdesweep.report.text.quantities import outcomes, quantity_table
from spdesweep.report.text.recommendation import recommendations
from spdesweep.report.text.studies import studies
from spdesweep.report.text.summary import cautions, explanations, findings, trust
from spdesweep.report.wording import (
    Table,
    method_rows,
    setting_label,
    spread,
    symbol_of,
    tolerances_of,
    value_label,
)
from spdesweep.sweep.dimensions import PARAMETER_PREFIX, step_dim

_MOST_COLUMNS = 5
_MOST_THETAS = 3
_MOST_OPEN_POINTS = 3


def safe_step_label(step: float, next_verdicts: np.ndarray) -> str:
    """Write a safe step, given the verdicts at the steps that follow it. With 0 no step is safe."""
    if np.isin(next_verdicts, UNSAFE).any():
        return value_label("dt", step) if step else "none"
    if not step:
        return "undecided"
    return f"≥ {value_label('dt', step)}" + (
        ", then undecided" if (next_verdicts != "contractive").any() else ""
    )


def _safe_step(lines: xr.Dataset) -> str:
    steps = np.nan_to_num(lines.dt_safe.values)
    return safe_step_label(float(steps.min()), lines.next_verdict.values[steps == steps.min()])


def safe_lines(dataset: xr.Dataset) -> xr.Dataset:
    """Return each line's `dt_safe`, and as `next_verdict` its first verdict that is not contractive."""
    cells = dataset[["dt_safe", "verdict"]].compute()
    step = step_dim(cells.coords)
    following = cells.verdict.isel({step: (cells.verdict != "contractive").argmax(step)})
    return cells[["dt_safe"]].assign(next_verdict=following.drop_vars([step, "dt"]))


def safe_step_table(dataset: xr.Dataset) -> Table:
    """Tabulate the safe steps on the finest mesh. An entry holds along all axes without a row or column."""
    lines = safe_lines(dataset.isel(dx=0))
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
    def of(cls, dataset: xr.Dataset, faults: Faults | None = None) -> "Answer":
        """Word each part. Given `faults`, a part that fails is noted there and left out."""

        def part(word: Callable[[xr.Dataset], Any], blank: Any) -> Any:
            with faults.spared(f'the answer\'s part "{word.__name__}"') if faults else nullcontext():
                return word(dataset)
            return blank

        has_pairs = "verdict" in dataset
        if tolerances_of(dataset) and not has_pairs:
            # The cells were only tried, so their own means and failures answer nothing that was asked.
            return cls(part(recommendations, []), Table("regions.csv has each cell's errors", []), [], [])
        first = [recommendations, cautions] if tolerances_of(dataset) else [cautions, recommendations]
        parts = *first, studies, findings if has_pairs else outcomes
        sentences = [sentence for word in parts for sentence in part(word, [])]
        if not has_pairs:
            return cls(sentences, part(quantity_table, Table("No table of means", [])), [], [])
        table = part(safe_step_table, Table("No table of safe steps", []))
        return cls(sentences, table, part(trust, []), part(explanations, []))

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
        lines = [
            *self.sentences,
            *self.trust,
            *open_points,
            self.table.caption + (":" if table else "."),
            *table,
        ]
        return textwrap.indent("\n".join(lines), "  ")
