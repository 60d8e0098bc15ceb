"""report.html: one file that holds its data, its script and plotly.js."""

import base64
import gzip
import html
import importlib.util
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spdesweep.analysis.comparison import PREDICTORS, compare
from spdesweep.config.sweep import cell_dims
from spdesweep.report.wording import (
    OUTLINES,
    VERDICT_COLOURS,
    has_theta,
    is_numeric,
    setting_label,
    spread,
    symbol_of,
    value_label,
)

_MOST_CELLS, _MOST_CURVE_POINTS = 12_000, 750_000
_NUMBERS = (
    *("long_rate", "long_rate_se", "steps_used", "paths_used", "failed_share", "failure_time"),
    *(
        "pathwise_rate",
        "rate",
        "rate_low",
        "rate_high",
        "step_factor",
        "linear_rate",
        "semidiscrete_rate",
        "sharp_factor",
    ),
    *("alpha", "gamma", "alpha_star", "norm_a", "lambda_min", "m1", "m2", "m_sup", "mu", "lipschitz"),
)
_OF_STUDIES = (
    *("strong_error", "strong_error_se", "weak_error", "weak_error_se", "reference_norm", "path_cost"),
    *("stationary_ms", "stationary_ms_se", "stationary_bias", "stationary_bias_se"),
)
_WORDS = (
    "verdict",
    "advice",
    "scheme_effect",
    "sharp_global",
    "alpha_valid",
    "gamma_valid",
    "error",
    "theory_note",
)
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
    return dataset.isel(
        {dim: spread(dataset.sizes[dim], count) for dim, count in kept.items()}
    ), note if kept else ""


def _packed(values: np.ndarray, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(
            gzip.compress(values.astype(dtype).tobytes(), compresslevel=1, mtime=0)
        ).decode()


def _words(values: np.ndarray) -> dict[str, Any]:
    known: dict[Any, int] = {}
    codes = np.array([known.setdefault(word, len(known)) for word in values.ravel().tolist()])
    return {"words": list(known), "codes": _packed(codes, "<u2")}


def _payload(dataset: xr.Dataset) -> dict[str, Any]:
    numbers = [name for name in (*_OF_STUDIES, *_NUMBERS) if name in dataset]
    doubles = {name: dataset[name].values for name in (*numbers, "time", "dt_safe", "dt_unsafe")}
    dims = cell_dims(dataset.dims)
    return {
        "axes": {dim: [value_label(dim, value) for value in dataset[dim].values.tolist()] for dim in dims},
        "symbols": {dim: symbol_of(dim) for dim in dims if is_numeric(dim)},
        "hasTheta": list(map(has_theta, dataset.scheme.values)),
        "samples": dataset.sizes["sample"],
        "doubles": {name: _packed(values, "<f8") for name, values in doubles.items()},
        "singles": {name: _packed(dataset[name].values, "<f4") for name in ("log_ms_gap", "log_ms_gap_se")},
        "words": {
            name: _words(dataset[name].values)
            for name in (*_WORDS, "study_note", "recommended")
            if name in dataset
        },
        "meanings": {name: dataset[name].attrs["long_name"] for name in numbers},
        "colours": VERDICT_COLOURS,
        "outlines": {name: outline._asdict() for name, outline in OUTLINES.items()},
    }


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


def _plotly_source() -> str:
    package = importlib.util.find_spec("plotly")
    assert package is not None and package.origin is not None
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_text(encoding="utf-8")


def render_page(dataset: xr.Dataset, sentences: list[str], notes: list[tuple[str, int, str]]) -> str:
    config, (shown, thinning) = json.loads(dataset.attrs["config"]), _thinned(dataset)
    explained = [[verdict.replace("_", " "), count, advice] for verdict, count, advice in notes]
    parts = {
        "name": html.escape(config["name"]),
        "answer": "\n".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences),
        "thinning": html.escape(thinning),
        "comparison": _rows(_comparison_rows(dataset)),
        "notes": _rows(explained or [["none", 0, "Every cell was decided plainly."]]),
        "config": html.escape(json.dumps(config, indent=1, ensure_ascii=False)),
        "version": html.escape(dataset.attrs["spdesweep_version"]),
        "data": json.dumps(_payload(shown)).replace("<", "\\u003c"),
        "style": (_ASSETS / "page.css").read_text(encoding="utf-8"),
        "script": (_ASSETS / "page.js").read_text(encoding="utf-8"),
        "plotly": _plotly_source(),
    }
    return (_ASSETS / "page.html").read_text(encoding="utf-8").format(**parts)
