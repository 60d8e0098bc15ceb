"""The edges of stability regions on the linear test equation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import TickedStroke
from numpy.typing import ArrayLike

from spdesweep.analysis.stability import region_of
from spdesweep.errors import SweepError
from spdesweep.report.figures.panels import GivenAxes, Panels, Size
from spdesweep.report.figures.style import DASHES, style
from spdesweep.report.figures.ticks import label_evenly
from spdesweep.report.wording import CURVE_COLOURS, setting_label
from spdesweep.sweep.loading import load_scheme

_OF_EQUATION: dict[str, Any] = {"color": "0.88", "linewidth": 0}
# The logarithm of a factor is cut off here, so that a pole or a zero bends no edge.
_STEEPEST = 5.0

Entry = str | Mapping[str, Any]


def _regions(
    schemes: Entry | Sequence[Entry], theta: ArrayLike, drift: Any, noise: Any
) -> dict[str, xr.DataArray]:
    regions = {}
    for entry in [schemes] if isinstance(schemes, str | Mapping) else schemes:
        scheme, thetas = load_scheme(entry, theta)
        for own in thetas if scheme.has_theta else thetas[:1]:
            settings = [
                setting_label("scheme", scheme.name),
                *([setting_label("theta", own)] if scheme.has_theta else []),
            ]
            regions[", ".join(settings)] = region_of(scheme, own, drift, noise)
    if not 0 < len(regions) <= len(DASHES):
        raise SweepError(
            f"cannot draw {len(regions)} edges. Give from 1 to {len(DASHES)} pairs of scheme and θ."
        )
    if any(own.ndim < 2 or min(own.shape) < 2 for own in regions.values()):
        raise SweepError("cannot draw a region on one value. Give several for both drift and noise.")
    return {label: own.sortby(["drift", "noise"]) for label, own in regions.items()}


@style
def stability_region(
    scheme: Entry | Sequence[Entry],
    theta: ArrayLike = 1,
    *,
    drift: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    ax: GivenAxes = None,
    size: Size = None,
    title: str | None = None,
) -> Figure:
    """Plot the edge of each scheme's mean-square stability region, with ticks on the stable side.

    The equation's own region is grey.

    Args:
        scheme: A built-in scheme's name or a mapping as in a config, or a list of these.
        theta: One θ or several. A scheme without θ is drawn once.
        drift: The values of hλ, as for `spdesweep.stability_region`.
        noise: The values of hσ².
        ax: Axes to draw into.
        size: The new figure's width in inches, or its width and height.
        title: In place of the heading. `""` leaves it out.
    """
    regions = _regions(scheme, theta, drift, noise)
    looks = [
        {"color": colour, "linestyle": dash} for colour, dash in zip(CURVE_COLOURS, DASHES, strict=False)
    ]
    legend: list[Any] = [
        Line2D([], [], label=label, **look) for label, look in zip(regions, looks, strict=False)
    ]
    legend.append(Patch(label="the equation is stable", **_OF_EQUATION))
    panels = Panels(xr.Dataset(), (), ax, size, title)
    for axes, _ in panels.draw("Mean-square stability on dX = λX dt + σX dβ", legend):
        for region, look in zip(regions.values(), looks, strict=False):
            x, y = region.drift.values, region.noise.values
            with np.errstate(all="ignore"):
                logs = np.clip(np.nan_to_num(np.log(region.values.T), nan=_STEEPEST), -_STEEPEST, _STEEPEST)
            if logs.min() < 0 < logs.max():
                edge = axes.contour(x, y, logs, [0], colors=[look["color"]], linewidths=1.3)
                edge.set_linestyle(look["linestyle"])
                ticks = axes.contour(x, y, logs, [0], colors=[look["color"]], linewidths=0.6)
                ticks.set_path_effects([TickedStroke(spacing=9, angle=-90, length=0.35)])
        axes.fill_betweenx(y, x[0], np.clip(-y / 2, x[0], x[-1]), zorder=0, **_OF_EQUATION)
        axes.set(xlabel="hλ", ylabel="hσ²", xlim=x[[0, -1]], ylim=y[[0, -1]])
        label_evenly(axes.xaxis)
        label_evenly(axes.yaxis)
    return panels.finished()
