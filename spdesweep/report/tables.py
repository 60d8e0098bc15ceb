"""The convergence tables that a run writes, as CSV and as LaTeX."""

import itertools
import math
import unicodedata
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import pandas as pd
import xarray as xr

from spdesweep.analysis.convergence import column_name, convergence_table, errors_in
from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX, cell_dims, step_dim

_MOST_TABLES = 300
# With more errors side by side, a table would be wider than a page's text.
_ERRORS_A_TABLE = 2
_SYMBOLS = {
    "dt": r"\Delta t",
    "dx": r"\Delta x",
    "theta": r"\theta",
    "sigma": r"\sigma",
    DT_RATIO: r"\Delta t/\Delta x^p",
}
_ESCAPED = {own: "\\" + own for own in "#$%&_{}"}
# The first lines make the file a document of its own, unless it is read into another.
_FRAME = r"""\makeatletter
\ifx\@nodocument\relax
  \def\spdesweep@begin{}\def\spdesweepend{}
\else
  \def\spdesweep@begin{\documentclass{article}\begin{document}}\def\spdesweepend{\end{document}}
\fi
\spdesweep@begin
\makeatother
%s
\spdesweepend
"""


def _text(name: object) -> str:
    """Write a name as plain LaTeX. A letter outside ASCII is spelt out, as no font need have it."""
    letters = (
        _ESCAPED.get(own, own)
        if own.isascii()
        else unicodedata.name(own, "?").split(" WITH ")[0].split()[-1].lower()
        for own in str(name)
    )
    return "".join(letters)


def _setting(value: float) -> str:
    """Write a number, as a power of two or a unit fraction where that is shorter.

    >>> _setting(2**-9), _setting(1 / 12), _setting(0.02)
    ('2^{-9}', '1/12', '0.02')
    """
    if 0 < value < 0.2 and math.isclose(value, 2.0 ** round(math.log2(value)), rel_tol=1e-9):
        return f"2^{{{round(math.log2(value))}}}"
    fraction = Fraction(value).limit_denominator(10_000)
    is_long = len(f"{value:.12g}") > 8 and math.isclose(fraction, value, rel_tol=1e-9)
    return str(fraction) if is_long else f"{value:.6g}".replace("e", r"\mathrm{e}")


def rounded_to_error(value: float, se: float) -> str:
    """Write a value to the second digit of its standard error, or without one to three digits.

    >>> rounded_to_error(0.093412, 0.00123), rounded_to_error(1.2345e-6, math.nan)
    ('$0.0934 \\\\pm 0.0012$', '$1.23 \\\\cdot 10^{-6}$')
    """
    if not math.isfinite(value):
        return "--"
    has_error = 1e-4 * abs(value) < se < math.inf
    if not (size := max(abs(value), se if has_error else 0)):
        return "$0$"
    leading = math.floor(math.log10(size))
    last = math.floor(math.log10(se)) - 1 if has_error else leading - 2
    power = 0 if -3 < leading < 3 and last <= 0 else leading
    text = r" \pm ".join(
        f"{own / 10**power:.{max(power - last, 0)}f}" for own in ([value, se] if has_error else [value])
    )
    if power:
        text = (f"({text})" if has_error else text) + rf" \cdot 10^{{{power}}}"
    return f"${text}$"


def _caption(row: pd.Series, dims: list[str]) -> str:
    parts = []
    for dim in dims:
        if isinstance(row[dim], str):
            parts.append(_text(row[dim]))
        elif not math.isnan(row[dim]):
            symbol = _SYMBOLS.get(dim) or rf"\mathrm{{{_text(dim.removeprefix(PARAMETER_PREFIX))}}}"
            parts.append(f"${symbol} = {_setting(row[dim])}$")
    return ", ".join(parts)


def _tabular(rows: pd.DataFrame, along: str, errors: list[tuple[str, str]], caption: str) -> str:
    heads = (f"error in {_text(name)}" if name else f"{kind} error" for kind, name in errors)
    lines = [" & ".join([f"${_SYMBOLS[along]}$", *(f"{head} & order" for head in heads)]) + r" \\ \hline"]
    for _, row in rows.iterrows():
        names = (
            column_name(*error, own + suffix)
            for error in errors
            for own in ("error", "order")
            for suffix in ("", "_se")
        )
        numbers = [row[name] for name in names]
        entries = map(rounded_to_error, numbers[::2], numbers[1::2])
        lines.append(" & ".join([f"${_setting(row[along])}$", *entries]) + r" \\")
    columns = "l" + "rr" * len(errors)
    table = "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])
    return f"\\begin{{center}}\\small\n{{}}{caption}\\\\*[2pt]\n{table}\n\\end{{center}}\n"


def _tabulars(ds: xr.Dataset, table: pd.DataFrame, along: str) -> Iterator[str]:
    axis = step_dim(ds.coords) if along == "dt" else along
    dims = [dim for dim in cell_dims(ds.dims) if dim != axis]
    fixed = {dim: ds[dim].item() for dim in dims if dim not in table and dim != "theta"}
    table = table.assign(**fixed)
    dims = [dim for dim in dims if dim in table]
    errors = [own for own in errors_in(ds).values() if column_name(*own, "error") in table]
    for _, rows in table.groupby(dims, sort=False, dropna=False):
        known = [own for own in errors if rows[column_name(*own, "error")].notna().any()]
        for first in range(0, len(known), _ERRORS_A_TABLE):
            yield _tabular(rows, along, known[first : first + _ERRORS_A_TABLE], _caption(rows.iloc[0], dims))


def write_tables(ds: xr.Dataset, folder: Path) -> None:
    """Write the tables along Δt, and along Δx where that has an order."""
    has_meshes = ds.sizes["dx"] > 1 and any(str(name).endswith("_order_dx") for name in ds)
    for along in ("dt", "dx") if has_meshes else ("dt",):
        table = convergence_table(ds, along)
        table.to_csv(folder / f"convergence_{along}.csv", index=False)
        tabulars = list(itertools.islice(_tabulars(ds, table, along), _MOST_TABLES + 1))
        if len(tabulars) > _MOST_TABLES:
            tabulars[-1] = "The CSV file has the further tables."
        text = "\n".join(tabulars) or "No error is known."
        (folder / f"convergence_{along}.tex").write_text(_FRAME % text, encoding="ascii")
