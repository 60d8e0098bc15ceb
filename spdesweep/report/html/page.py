"""report.html: one file that holds its data and its script."""

import html
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.report.faults import Faults
from spdesweep.report.figures.gallery import figure_plans
from spdesweep.report.html.payload import Kept, kept_of, payload
from spdesweep.report.text.answer import Answer
from spdesweep.report.text.description import equation_of
from spdesweep.report.wording import setting_label, symbol_of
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
    columns = ["contractive", "found", "missed", "wrongly_passed", "factor_exceeded", "rate_exceeded"]
    table = compare(dataset)
    table = table.loc[table.cells > 0, columns]
    return [
        [model, noise, setting_label("scheme", scheme), PREDICTORS[test], *counts]
        for (model, noise, scheme, test), counts in zip(table.index, table.values.tolist(), strict=True)
    ]


def _items(sentences: list[str]) -> str:
    return "\n".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)


def _problems(
    dataset: xr.Dataset, sweep: Sweep, whole: Answer, faults: Faults | None
) -> list[dict[str, Any]]:
    """Give each model and noise its equation and its own answer."""
    problems = []
    for m, n in np.ndindex(shape := sweep.shape[:2]):
        own = whole if shape == (1, 1) else Answer.of(dataset.isel(model=[m], noise=[n]), faults)
        texts = {"equation": equation_of(sweep, m, n), "sentences": own.sentences, "trust": own.trust}
        problems.append(texts | own.table._asdict())
    return problems


def _config(sweep: Sweep) -> str:
    config = json.dumps(json.loads(sweep.json), indent=1, ensure_ascii=False)
    return html.escape(_PACKED_TABLE.sub('"table": "…', config))


def _page_without_pairs(dataset: xr.Dataset, answer: Answer) -> str:
    """Return a page of the answer, the equations and the figures, which it finds beside it."""
    sweep = sweep_from_json(dataset.attrs["config"])
    equations = (line for m, n in np.ndindex(sweep.shape[:2]) for line in equation_of(sweep, m, n))
    figures = (html.escape(plan.name) for plan in figure_plans(dataset))
    parts = {
        "name": html.escape(sweep.name),
        "answer": _items(answer.sentences),
        "caption": html.escape(answer.table.caption),
        "means": _rows(answer.table.rows),
        "equations": html.escape("\n".join(equations)),
        "figures": "\n".join(f'<img src="figures/{name}.png" alt="{name}">' for name in figures),
        "config": _config(sweep),
        "version": html.escape(dataset.attrs["spdesweep_version"]),
        "style": (_ASSETS / "page.css").read_text(encoding="utf-8"),
    }
    return (_ASSETS / "quantities.html").read_text(encoding="utf-8").format(**parts)


def render_page(dataset: xr.Dataset, answer: Answer, faults: Faults | None = None) -> str:
    if "verdict" not in dataset:
        return _page_without_pairs(dataset, answer)
    sweep = sweep_from_json(dataset.attrs["config"])
    kept = kept_of(dataset)
    data = payload(dataset, kept) | {
        "name": sweep.name,
        "problems": _problems(dataset, sweep, answer, faults),
    }
    explained = [[verdict.replace("_", " "), count, advice] for verdict, count, advice in answer.notes]
    parts = {
        "name": html.escape(sweep.name),
        "answer": _items(answer.sentences + answer.trust),
        "caption": html.escape(answer.table.caption),
        "steps": _rows(answer.table.rows),
        "thinning": html.escape(_thinning(dataset, kept)),
        "comparison": _rows(_comparison_rows(dataset)),
        "notes": _rows(explained or [["none", 0, "Every cell was decided plainly."]]),
        "config": _config(sweep),
        "version": html.escape(dataset.attrs["spdesweep_version"]),
        "data": json.dumps(data).replace("<", "\\u003c"),
        "style": (_ASSETS / "page.css").read_text(encoding="utf-8"),
        "script": "\n".join((_ASSETS / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS),
    }
    return (_ASSETS / "page.html").read_text(encoding="utf-8").format(**parts)


def plain_page(name: str, answer: Answer) -> str:
    """Return a page that holds only the answer, for when the whole one cannot be made."""
    title = f"<title>{html.escape(name)}</title>"
    return f'<!doctype html><meta charset="utf-8">{title}<pre>{html.escape(answer.as_text())}</pre>'
