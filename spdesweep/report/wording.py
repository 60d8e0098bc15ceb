"""The names, colours and line styles that the figures and the page share."""

import json
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spdesweep.config.accuracy import Tolerance, tolerances_in
from spdesweep.config.schemes import has_theta
from spdesweep.schemes import SCHEMES
from spdesweep.sweep.dimensions import DT_RATIO, PARAMETER_PREFIX, step_dim

SYMBOLS = {"sigma": "σ", "theta": "θ", "dt": "Δt", DT_RATIO: "Δt/Δxᵖ", "dx": "Δx"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# Tints of Okabe and Ito's palette that also differ in lightness.
VERDICT_COLOURS = {
    "contractive": "#b5dcf4",
    "non_contractive": "#f3bd55",
    "inconclusive": "#f7f7f7",
    "diverged": "#d9732e",
    "solver_failed": "#a8628b",
    "error": "#333333",
    "pending": "#aaaaaa",
}
_MOST_METHODS = 12
_MOST_THETAS = 5
WHAT_A_CELL_IS = "A cell is one choice of problem, scheme, θ, Δt and Δx."
RECOMMENDED: dict[str, Any] = {
    "marker": "*",
    "markersize": 10,
    "color": "k",
    "markerfacecolor": "#f0e442",
    "linestyle": "",
    "zorder": 5,
    "markeredgewidth": 0.8,
}
CURVE_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000")


class Table(NamedTuple):
    caption: str
    # The first is the head.
    rows: list[list[str]]
    label_columns: int = 1


class Theory(NamedTuple):
    """A test, as a map draws it."""

    # Its name in `theories=`.
    key: str
    label: str
    colour: str
    dash: str
    # The points from one tick of its edge to the next.
    spacing: float


# By the variable that each tests.
THEORIES = {
    "linear_rate": Theory("linear", "linear rate < 0", "#007a5a", "dashdot", 13),
    "sharp_factor": Theory("sharp", "sharp bound < 1", "#004c8c", "solid", 9),
    "alpha": Theory("alpha", "paper's α < 1", "#000000", "dashed", 11),
    "gamma": Theory("gamma", "paper's γ < 1", "#a3195b", "dotted", 15),
}
# What a map lays over a cell's colour: a shade, and a hatching.
PROVEN = "proven by the sharp bound, for all states"
PROVEN_COLOUR = "#004c8c40"
RARE_BLOW_UP = "contractive on the paths met; rarer ones blow up"
RARE_BLOW_UP_COLOUR = "#b3480a"
MARKS = {"x": "passed, but does not contract", "o": "contracts, but linear rate ≥ 0"}


def symbol_of(dim: str, coordinate: Any = None) -> str:
    """Name an axis in short. The coordinate of tied steps knows their power."""
    own = getattr(coordinate, "attrs", {}).get("long_name") if dim == DT_RATIO else None
    return own or SYMBOLS.get(dim) or dim.removeprefix(PARAMETER_PREFIX)


def is_numeric(dim: object) -> bool:
    return dim in SYMBOLS or str(dim).startswith(PARAMETER_PREFIX)


def numeric_axes(dims: Iterable[Hashable]) -> list[str]:
    """List the axes that a map can span, in the order in which they are preferred."""
    names = list(map(str, dims))
    ordered = dict.fromkeys(["theta", "dx", "sigma", *names])
    return [dim for dim in ordered if dim in names and is_numeric(dim)]


def map_axes(sizes: Mapping[Any, int], x: str | None = None, y: str | None = None) -> tuple[str, str]:
    """Choose the axes of a map that are not given, among those that have several values.

    >>> map_axes({"sigma": 3, "param_a": 4, "theta": 1, "dt": 1, "dx": 1})
    ('sigma', 'param_a')
    """
    step = step_dim(sizes)
    free = [dim for dim in dict.fromkeys([step, *numeric_axes(sizes)]) if dim not in (x, y)]
    free.sort(key=lambda dim: sizes.get(dim, 0) < 2)
    x = x or next((dim for dim in free if dim != step and (sizes[dim] > 1 or not y)), next(iter(free), step))
    return x, y or next((dim for dim in free if dim != x), step)


def any_has_theta(dataset: xr.Dataset) -> bool:
    return any(has_theta(dataset, name) for name in np.ravel(dataset.scheme))


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def value_label(dim: str, value: Any) -> str:
    """Write a value of an axis as a reader would.

    >>> value_label("dx", 0.0625), value_label("dt", 1e-4), value_label("dt", 3.1623e-4)
    ('1/16', '10⁻⁴', '3.16·10⁻⁴')
    >>> value_label("dt", 0.00390625), value_label("dt", 0.004)
    ('1/256', '4·10⁻³')
    """
    if isinstance(value, str):
        return SCHEMES[value].title if dim == "scheme" and value in SCHEMES else value
    prefers_fraction = dim == "dx" or (dim in ("dt", DT_RATIO) and float(f"{value:.2g}") != value)
    if prefers_fraction and 0 < value < 1 and abs(1 / value - round(1 / value)) < 1e-6:
        return f"1/{round(1 / value)}"
    if 0 < abs(value) < 0.01:
        mantissa, exponent = f"{value:.2e}".split("e")
        return (mantissa[:-4] if abs(float(mantissa)) == 1 else f"{float(mantissa):g}·") + power_of_ten(
            int(exponent)
        )
    return f"{value:.3g}" if abs(value) < 0.1 else f"{value:.4g}"


def distinct_labels(dim: str, values: Sequence[Any]) -> list[str]:
    """Label the values of an axis. Those that `value_label` would not tell apart get all their digits.

    >>> distinct_labels("theta", [0.5, 0.500001, 1.0])
    ['0.5', '0.500001', '1']
    """
    labels = [value_label(dim, value) for value in values]
    counts = Counter(labels)
    return [own if counts[own] == 1 else str(value) for own, value in zip(labels, values, strict=True)]


def setting_label(dim: str, value: Any) -> str:
    text = value_label(dim, np.asarray(value).item())
    if dim in ("model", "noise", "scheme", "shown", "observable"):
        return f"{text} noise" if dim == "noise" else text
    return f"{symbol_of(dim, value)} = {text}"


def spread(length: int, count: int) -> list[int]:
    """Return at most `count` evenly spread indices, with both ends.

    >>> spread(11, 3)
    [0, 5, 10]
    """
    return sorted(set(np.rint(np.linspace(length - 1, 0, min(length, count))).astype(int).tolist()))


def labelled(dim: str, values: np.ndarray, most: int) -> list[int]:
    """Return the places along an axis that get a tick. Of many steps, those are the powers of ten.

    >>> labelled("dt", np.geomspace(1e-3, 0.1, 7), 9), labelled("theta", np.linspace(0, 1, 11), 3)
    ([0, 3, 6], [0, 4, 8])
    """
    powers: Any = (
        np.flatnonzero(np.isclose(np.log10(values), np.log10(values).round())) if dim == "dt" else []
    )
    places = np.array(powers if len(powers) > 2 else range(len(values)))
    return list(places[:: -(-len(places) // most)].tolist())


def method_rows(lines: xr.Dataset) -> dict[str, dict[str, int]]:
    """List each scheme, at a few values of θ if it has one."""
    schemes = lines.scheme.values
    with_theta = sum(has_theta(lines, scheme) for scheme in schemes)
    count = int(np.clip((_MOST_METHODS - len(schemes)) // max(1, with_theta) + 1, 1, _MOST_THETAS))
    rows = {}
    for index, scheme in enumerate(schemes):
        for theta in spread(lines.sizes["theta"], count) if has_theta(lines, scheme) else [0]:
            suffix = (
                ", " + setting_label("theta", lines.theta.values[theta]) if has_theta(lines, scheme) else ""
            )
            rows[setting_label("scheme", scheme) + suffix] = {"scheme": index, "theta": theta}
    return rows


def config_of(dataset: xr.Dataset) -> dict[str, Any]:
    return dict(json.loads(dataset.attrs.get("config", "{}")))


def tolerance_of(dataset: xr.Dataset) -> float:
    """Return the sweep's `accuracy`, or 0. A mapping gives 1, as its errors are shares of tolerances."""
    return 1.0 if tolerances_of(dataset) else float(config_of(dataset).get("accuracy") or 0)


def tolerances_of(dataset: xr.Dataset) -> dict[str, Tolerance]:
    return tolerances_in(config_of(dataset).get("accuracy"))


def tolerance_label(dataset: xr.Dataset) -> str:
    """Write what a cell must be within."""
    tolerances = set(tolerances_of(dataset).values()) or {Tolerance(tolerance_of(dataset))}
    if len(tolerances) > 1:
        return "the tolerances"
    ((relative, absolute),) = tolerances
    return " or ".join(
        filter(None, [percent(relative) if relative else "", f"{absolute:g}" if absolute else ""])
    )


def end_time_of(dataset: xr.Dataset) -> float:
    """Return the time up to which errors are measured. Without `t_end`, all cells have one Δt."""
    config = config_of(dataset)
    return float(config.get("t_end") or config["steps"] * dataset["dt"].min())


def is_of_equation(dataset: xr.Dataset) -> bool:
    return config_of(dataset).get("reference") == "equation"


def axis_named(dataset: xr.Dataset, name: str) -> str:
    """Take "dt" for the axis of the steps, whatever it is called."""
    return step_dim(dataset.coords) if name == "dt" else name


def with_error(value: float, se: float) -> str:
    """Round a value to the second digit of its standard error.

    >>> with_error(0.093412, 0.00123), with_error(-1234.5, 567), with_error(-2, 0)
    ('0.0934 ± 0.0012', '-1230 ± 570', '-2')
    """
    if not 1e-6 * abs(value) < se < math.inf:
        return f"{value:.5g}"
    digits = 1 - math.floor(math.log10(se))
    return " ± ".join(f"{round(own, digits):.{max(0, digits)}f}" for own in (value, se))


def percent(share: float) -> str:
    if abs(share) > 100:
        return "over 10,000%"
    return f"{100 * share:.2g}%" if abs(share) < 0.995 else f"{share:.0%}"
