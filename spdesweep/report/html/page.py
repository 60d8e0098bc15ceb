"""report.html: one file that holds its data and its script."""

import html
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.report.faults import Faults
from spdesweep.report.html.payload import Kept, kept_of, payload
from spdesweep.report.html.pictures import pictures
from spdesweep.report.text.answer import Answer
from spdesweep.report.text.description import equation_of
from spdesweep.report.text.safe_steps import safe_step_table
from spdesweep.report.wording import Table, setting_label, symbol_of
from spdesweep.sweep.sweep import Sweep, sweep_from_json

_PACKED_TABLE = re.compile('"table": "[A-Za-z0-9+/=]*')
_SCRIPTS = "data", "drawing", "map", "cell", "saving", "page"
_ASSETS = Path(__file__).parent / "assets"


def _thinning(dataset: xr.Dataset, kept: Kept) -> str:
    said = ", ".join(
        f"{len(own)} of {dataset.sizes[dim]} values of {'time' if dim == 'sample' else symbol_of(dim)}"
        for dim, own in kept.items()
        if len(own) < dataset.sizes[dim]
    )
    note = f"Thinned to stay quick: this page shows {said}. The answers cover every cell, as the stores do."
    return note if said else ""


def _rows(rows: list[list[Any]]) -> str:
    cells = [
        [f'<td class="n">{c:,}</td>' if isinstance(c, int) else f"<td>{html.escape(c)}</td>" for c in r]
        for r in rows
    ]
    return "\n".join(f"<tr>{''.join(row)}</tr>" for row in cells)


def _comparison_rows(dataset: xr.Dataset) -> list[list[Any]]:
    columns = [
        "contractive",
        "found",
        "proven",
        "missed",
        "wrongly_passed",
        "factor_exceeded",
        "rate_exceeded",
    ]
    table = compare(dataset)
    table = table.loc[table.cells > 0, columns]
    return [
        [f"{model}, {noise} noise, {setting_label('scheme', scheme)}, {PREDICTORS[test]}", *counts]
        for (model, noise, scheme, test), counts in zip(table.index, table.values.tolist(), strict=True)
    ]


def _table(table: Table) -> str:
    if not table.rows:
        return f"<p>{html.escape(table.caption)}.</p>"
    head = "".join(f"<th>{html.escape(text)}</th>" for text in table.rows[0])
    return (
        f'<p class="caption">{html.escape(table.caption)}:</p><div class="scroll tall"><table>'
        f"<thead><tr>{head}</tr></thead><tbody>{_rows(table.rows[1:])}</tbody></table></div>"
    )


def _markup(blocks: Sequence[str | Table]) -> str:
    return "\n".join(
        _table(own) if isinstance(own, Table) else f"<p>{html.escape(own)}</p>" for own in blocks
    )


def _problems(
    dataset: xr.Dataset, sweep: Sweep, whole: Answer, kept: Kept, faults: Faults | None
) -> list[dict[str, Any]]:
    """Give each model and noise its equation, its own answer, and its safe steps on each mesh."""
    problems = []
    for m, n in np.ndindex(shape := sweep.shape[:2]):
        cells = dataset.isel(model=[m], noise=[n])
        own = whole if shape == (1, 1) else Answer.of(cells, faults)
        problems.append(
            {
                "equation": equation_of(sweep, m, n),
                "lead": _markup(own.lead),
                "steps": [_table(safe_step_table(cells, mesh)) for mesh in kept["dx"]],
                "findings": _markup(own.findings),
                "trust": _markup(own.trust),
            }
        )
    return problems


def _config(sweep: Sweep) -> str:
    config = json.dumps(json.loads(sweep.json), indent=1, ensure_ascii=False)
    return html.escape(_PACKED_TABLE.sub('"table": "…', config))


def _parts_with_pairs(
    dataset: xr.Dataset, sweep: Sweep, answer: Answer, faults: Faults | None
) -> dict[str, str]:
    kept = kept_of(dataset)
    data = payload(dataset, kept) | {
        "name": sweep.name,
        "problems": _problems(dataset, sweep, answer, kept, faults),
    }
    explained = [[verdict.replace("_", " "), count, advice] for verdict, count, advice in answer.notes]
    return {
        "thinning": html.escape(_thinning(dataset, kept)),
        "comparison": _rows(_comparison_rows(dataset)),
        "notes": _rows(explained or [["none", 0, "Every cell was decided plainly."]]),
        "data": json.dumps(data).replace("<", "\\u003c"),
        "script": "\n".join((_ASSETS / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS),
    }


def render_page(
    dataset: xr.Dataset, answer: Answer, figures: Path | None = None, faults: Faults | None = None
) -> str:
    """Return the page, which holds the pictures that it finds in the folder `figures`."""
    sweep = sweep_from_json(dataset.attrs["config"])
    parts = {
        "name": html.escape(sweep.name),
        "answer": _markup(answer.blocks),
        "pictures": pictures(dataset, figures),
        "config": _config(sweep),
        "version": html.escape(dataset.attrs["spdesweep_version"]),
        "style": (_ASSETS / "page.css").read_text(encoding="utf-8"),
    }
    if "verdict" in dataset:
        template = "page.html"
        parts |= _parts_with_pairs(dataset, sweep, answer, faults)
    else:
        template = "quantities.html"
        equations = (line for m, n in np.ndindex(sweep.shape[:2]) for line in equation_of(sweep, m, n))
        parts["equations"] = html.escape("\n".join(equations))
    return (_ASSETS / template).read_text(encoding="utf-8").format(**parts)


def plain_page(name: str, answer: Answer) -> str:
    """Return a page that holds only the answer, for when the whole one cannot be made."""
    title = f"<title>{html.escape(name)}</title>"
    return f'<!doctype html><meta charset="utf-8">{title}<pre>{html.escape(answer.as_text())}</pre>'
