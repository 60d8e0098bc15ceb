"""The run's figures that the page holds: all that its own map and curves do not show."""

import base64
import html
from pathlib import Path

import xarray as xr

from spdesweep.report.figures.gallery import figure_plans

_MOST_BYTES = 6_000_000
# By the function of spdesweep.plot that draws each, in the page's order.
_CAPTIONS = {
    "levels": "The levels behind the means",
    "observables": "The observables' means",
    "distribution": "An observable's values over the paths",
    "paths": "The fields along a saved path",
    "errors": "The errors",
    "invariant_measure": "The invariant measure",
}


def pictures(dataset: xr.Dataset, folder: Path | None) -> str:
    """Embed the figures in this folder, each marked with the number of its model and noise."""
    if folder is None:
        return ""
    plans = [plan for plan in figure_plans(dataset) if plan.function in _CAPTIONS]
    plans.sort(key=lambda plan: list(_CAPTIONS).index(plan.function))
    parts = []
    size = 0
    for number, plan in enumerate(plans):
        path = folder / f"{plan.name}.png"
        if not path.exists():
            continue
        size += path.stat().st_size
        if size > _MOST_BYTES:
            parts.append(
                f'<p class="note">To keep this page small, {len(plans) - number} more are only in '
                "figures/.</p>"
            )
            break
        problem = plan.selection["model"][0] * dataset.sizes["noise"] + plan.selection["noise"][0]
        caption = _CAPTIONS[plan.function]
        source = f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
        parts.append(
            f'<figure data-problem="{problem}"><figcaption>{caption}: figures/{html.escape(plan.name)}.pdf'
            f'</figcaption><img src="{source}" alt="{html.escape(caption)}"></figure>'
        )
    return "\n".join(parts)
