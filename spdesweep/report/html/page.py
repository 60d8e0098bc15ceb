"""report.html: one file that holds its data and its script."""

import base64
import gzip
import html
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.config.schemes import has_theta
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING, UNDECIDED
from spdesweep.report.text.answer import Answer
from spdesweep.report.wording import (
    OUTLINES,
    VERDICT_COLOURS,
    is_numeric,
    labelled,
    setting_label,
    spread,
    symbol_of,
    value_label,
)
from spdesweep.store.variables import FOLLOW_UP_CURVES, REGIONS_VARIABLES, SWEEP_VARIABLES, OnPage
from spdesweep.sweep.description import equation_of
from spdesweep.sweep.dimensions import DT_RATIO, cell_dims
from spdesweep.sweep.sweep import Sweep, sweep_from_json

_MOST_CELLS, _MOST_CURVE_POINTS = 12_000, 750_000
_FOLLOW_UP_POINTS = 17
# The page keeps this many bits of each mantissa.
_BITS, _FOLLOW_UP_BITS, _CURVE_BITS = 20, 12, {"log_ms_gap": 17, "log_ms_gap_se": 4}
_PACKED_TABLE = re.compile('"table": "[A-Za-z0-9+/=]*')
_SCRIPTS = "data", "drawing", "map", "page"
_ASSETS = Path(__file__).parent / "assets"


def _thinned(dataset: xr.Dataset) -> tuple[xr.Dataset, str]:
    counts = {dim: dataset.sizes[dim] for dim in cell_dims(dataset.dims)}
    while math.prod(counts.values()) > _MOST_CELLS:
        widest = max(filter(is_numeric, counts), key=counts.__getitem__)
        counts[widest] = max(1, int(counts[widest] * 0.9))
    samples = min(dataset.sizes["sample"], _MOST_CURVE_POINTS // math.prod(counts.values()))
    kept = {dim: count for dim, count in (counts | {"sample": samples}).items() if count < dataset.sizes[dim]}
    said = ", ".join(
        f"{count} of {dataset.sizes[dim]} values of {'time' if dim == 'sample' else symbol_of(dim)}"
        for dim, count in kept.items()
    )
    note = (
        f"Thinned to stay quick: this page shows {said}. The counts above cover every cell, as the stores do."
    )
    cells = {dim: spread(dataset.sizes[dim], count) for dim, count in kept.items() if dim != "sample"}
    return dataset.isel(cells), note if kept else ""


def _packed(values: np.ndarray, bits: int = _BITS) -> str:
    """Keep the upper half of each double, cut to these bits of mantissa, as differences, which compress."""
    upper = np.ascontiguousarray(values, "<f8").ravel().view("<u4")[1::2]
    kept = upper >> (_BITS - bits) << (_BITS - bits)
    by_byte = np.diff(kept, prepend=np.uint32(0)).view("u1").reshape(-1, 4).T
    return base64.b64encode(gzip.compress(by_byte.tobytes(), compresslevel=4, mtime=0)).decode()


def _words(values: np.ndarray) -> dict[str, Any]:
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(word, len(known)) for word in values.ravel().tolist()])
    return {"words": list(known), "codes": _packed(codes)}


def _payload(dataset: xr.Dataset, follow_ups: xr.Dataset, sweep: Sweep) -> dict[str, Any]:
    table = {
        name: v.page
        for name, v in (SWEEP_VARIABLES | REGIONS_VARIABLES).items()
        if v.page and name in dataset
    }
    words = [name for name, page in table.items() if page is OnPage.WORDS]
    numbers = sorted((name for name in table if name not in words), key=table.__getitem__)
    by_cell = {
        name: dataset[name].broadcast_like(dataset.verdict).transpose(*dataset.verdict.dims).values
        for name in table
    }
    arrays = {name: _packed(by_cell[name]) for name in numbers}
    arrays |= {name: _packed(dataset[name].values) for name in ("time", "dt_safe", "dt_unsafe")}
    arrays |= {name: _packed(dataset[name].values, bits) for name, bits in _CURVE_BITS.items()}
    arrays |= {str(name): _packed(values.values, _FOLLOW_UP_BITS) for name, values in follow_ups.items()}
    # The script knows the axis of the steps as "dt".
    dims = {dim.replace(DT_RATIO, "dt"): dim for dim in cell_dims(dataset.dims)}
    return {
        "axes": {
            key: [value_label(dim, value) for value in dataset[dim].values.tolist()]
            for key, dim in dims.items()
        },
        "ticks": {
            key: labelled(dim, dataset[dim].values, 12 if key == "dt" else 6) for key, dim in dims.items()
        },
        "symbols": {key: symbol_of(dim, dataset[dim]) for key, dim in dims.items() if is_numeric(dim)},
        "timeDims": [key for key, dim in dims.items() if dim in dataset.time.dims],
        "hasTheta": [has_theta(dataset, name) for name in dataset.scheme.values],
        "equations": [equation_of(sweep, *pair) for pair in np.ndindex(sweep.shape[:2])],
        "samples": dataset.sizes["sample"],
        "followUpSamples": follow_ups.sizes["sample"],
        "arrays": arrays,
        "words": {name: _words(by_cell[name]) for name in words},
        "meanings": {name: dataset[name].attrs["long_name"] for name in numbers},
        "notContracting": NOT_CONTRACTING,
        "undecided": UNDECIDED,
        "colours": VERDICT_COLOURS,
        "outlines": {name: outline._asdict() for name, outline in OUTLINES.items()},
    }


def _follow_ups(dataset: xr.Dataset) -> xr.Dataset:
    """Thin each leg of the follow-ups to a few points, with both its ends."""
    curves = dataset[list(FOLLOW_UP_CURVES)].drop_vars("time", errors="ignore").compute()
    last = np.maximum(curves.follow_up_time.count("sample") - 1, 0)
    shares = xr.DataArray(np.linspace(0, 1, _FOLLOW_UP_POINTS), dims="point")
    return curves.isel(sample=(last * shares).round().astype(int)).rename(point="sample")


def _rows(rows: list[list[Any]]) -> str:
    cells = [
        [f'<td class="n">{c:,}</td>' if isinstance(c, int) else f"<td>{html.escape(c)}</td>" for c in r]
        for r in rows
    ]
    return "\n".join(f"<tr>{''.join(row)}</tr>" for row in cells)


def _comparison_rows(dataset: xr.Dataset) -> list[list[Any]]:
    columns = ["contractive", "found", "missed", "wrongly_passed", "factor_exceeded", "rate_exceeded"]
    table, rows = compare(dataset)[["cells", *columns]], []
    for (model, noise, scheme, test), (cells, *counts) in zip(
        table.index, table.values.tolist(), strict=True
    ):
        shown = counts if cells else ["not covered", *[""] * (len(columns) - 1)]
        rows.append([model, noise, setting_label("scheme", scheme), PREDICTORS[test], *shown])
    return rows


def _items(sentences: list[str]) -> str:
    return "\n".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)


def render_page(dataset: xr.Dataset, answer: Answer) -> str:
    sweep, (cells, note) = sweep_from_json(dataset.attrs["config"]), _thinned(dataset)
    shown = cells.isel(sample=spread(cells.sizes["sample"], _MOST_CURVE_POINTS // cells.verdict.size))
    explained = [[verdict.replace("_", " "), count, advice] for verdict, count, advice in answer.notes]
    parts = {
        "name": html.escape(sweep.name),
        "answer": _items(answer.sentences),
        "trust": _items(answer.trust),
        "caption": html.escape(answer.table.caption),
        "steps": _rows(answer.table.rows),
        "thinning": html.escape(note),
        "comparison": _rows(_comparison_rows(dataset)),
        "notes": _rows(explained or [["none", 0, "Every cell was decided plainly."]]),
        "config": html.escape(
            _PACKED_TABLE.sub('"table": "…', json.dumps(json.loads(sweep.json), indent=1, ensure_ascii=False))
        ),
        "version": html.escape(dataset.attrs["spdesweep_version"]),
        "data": json.dumps(_payload(shown, _follow_ups(cells), sweep)).replace("<", "\\u003c"),
        "style": (_ASSETS / "page.css").read_text(encoding="utf-8"),
        "script": "\n".join((_ASSETS / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS),
    }
    return (_ASSETS / "page.html").read_text(encoding="utf-8").format(**parts)
