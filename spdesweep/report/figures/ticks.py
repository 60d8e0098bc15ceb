"""One style of ticks: all labels of an axis are plain decimals, or all are multiples of powers of ten."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, LogLocator, MaxNLocator, NullLocator

from spdesweep.report.wording import labelled, power_of_ten, value_label

_PLAIN_FROM = 0.01
_PLAIN_BELOW = 1e5
# Labels keep this many points apart.
_LEAST_GAP = 3.0


def _with_power(value: float, digits: int, shift: int) -> str:
    mantissa, exponent = f"{abs(value):.{digits - 1}e}".split("e")
    factor = f"{float(mantissa):.{digits}g}·" if float(mantissa) != 1 else ""
    number = (factor + power_of_ten(int(exponent) + shift)).removesuffix("·10⁰")
    return ("−" if value < 0 else "") + number if value else "0"


def number_labels(values: Sequence[float], shift: int = 0, may_be_plain: bool = True) -> list[str]:
    """Write numbers, times 10^shift, in one style and with the digits that tell them apart.

    >>> number_labels([0, 0.25, 0.5]), number_labels([1e-3, 0.01, 0.1]), number_labels([1, 1.0002])
    (['0', '0.25', '0.5'], ['10⁻³', '10⁻²', '10⁻¹'], ['1', '1.0002'])
    >>> number_labels([-6e-5, 1.5])
    ['−6·10⁻⁵', '1.5']
    """
    least_step = min(np.diff(np.unique(values)), default=math.inf)
    own = [0.0 if abs(value) < 1e-9 * least_step < math.inf else float(value) for value in values]
    digits = next(
        (k for k in range(3, 16) if all(abs(float(f"{v:.{k}g}") - v) <= 0.01 * least_step for v in own)), 16
    )
    sizes = [math.log10(abs(value)) + shift for value in own if value]
    if may_be_plain and all(
        math.log10(_PLAIN_FROM) - 1e-9 <= size < math.log10(_PLAIN_BELOW) for size in sizes
    ):
        return [f"{float(f'{value:.{digits}g}') * 10.0**shift:.15g}".replace("-", "−") for value in own]
    return [_with_power(value, digits, shift) for value in own]


class NumberFormatter(Formatter):
    def __init__(self, may_be_plain: bool = True) -> None:
        self.may_be_plain = may_be_plain

    def format_ticks(self, values: Any) -> list[str]:
        """Label the ticks that are in view, which alone decide the style."""
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        slack = 1e-10 * min(high - low, abs(low) or high - low)
        shown = [value for value in values if low - slack <= value <= high + 1e-10 * (high - low)]
        labels = dict(zip(shown, number_labels(shown, may_be_plain=self.may_be_plain), strict=True))
        return [labels.get(value, "") for value in values]

    def __call__(self, value: float, place: int | None = None) -> str:
        return number_labels([value])[0]


def label_evenly(axis: Axis, bins: int = 4) -> None:
    axis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(NumberFormatter())


def label_powers(axis: Axis, may_be_plain: bool = False) -> None:
    """Label a logarithmic axis at the powers of ten, and within two decades at 2 and 5 as well.

    Labels are powers unless they `may_be_plain`, so that panels of different ranges have one style.
    """
    low, high = axis.get_view_interval()
    finer = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=7)
    axis.set_major_locator(finer if high > 5 * low else MaxNLocator(4, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.set_major_formatter(NumberFormatter(may_be_plain))
    axis.set_minor_locator(NullLocator())


def label_logarithms(axis: Axis) -> None:
    """Label an axis that holds log₁₀ of its numbers, as a gap such as 10⁻⁵⁰⁰ fits in no float."""
    low, high = axis.get_view_interval()
    if math.floor(high) - math.ceil(low) >= 1:
        whole = np.array(MaxNLocator(5, integer=True, min_n_ticks=2).tick_values(low, high)).round()
        ticks = whole[(low <= whole) & (whole <= high)]
        axis.set_ticks(ticks, [power_of_ten(int(tick)) for tick in ticks])
        return
    # Round values, not round logarithms.
    unit = math.floor(low)
    ends = 10 ** (low - unit), 10 ** (high - unit)
    values = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*ends))
    values = values[(ends[0] <= values) & (values <= ends[1])]
    axis.set_ticks(np.log10(values) + unit, number_labels(values.tolist(), unit))


def axis_labels(dim: str, values: Sequence[float]) -> list[str]:
    """Label values of a sweep's axis: as fractions if one is written so and all can be, else as numbers."""
    are_fractions = all(0 < value <= 1 and abs(1 / value - round(1 / value)) < 1e-6 for value in values)
    if are_fractions and any("/" in value_label(dim, value) for value in values):
        return [f"1/{round(1 / value)}".removeprefix("1/" if value == 1 else "") for value in values]
    return number_labels(values)


def label_cells(axis: Axis, dim: str, values: np.ndarray, most: int) -> None:
    """Label an axis on which cell k has its centre at k."""
    ticks = labelled(dim, values, most)
    axis.set_ticks(ticks, axis_labels(dim, values[ticks].tolist()))


def thin_out(axis: Axis, inches: float, sizes: Sequence[float]) -> None:
    """Keep every second, third, … tick, until labels of these sizes fit along an axis of this length."""
    ticks = axis.get_majorticklocs()
    labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
    scaled, ends = (axis.get_transform().transform(own) for own in (ticks, axis.get_view_interval()))
    places = abs(scaled - ends[0]) / abs(ends[1] - ends[0]) * inches
    shown = np.flatnonzero(list(map(bool, labels)))
    halves = np.divide(sizes, 2) + _LEAST_GAP / 144
    for every in range(1, len(shown) + 1):
        kept = shown[::every]
        if (abs(np.diff(places[kept])) >= halves[kept][1:] + halves[kept][:-1]).all():
            if every > 1:
                axis.set_ticks(ticks[kept], [labels[index] for index in kept])
            return
