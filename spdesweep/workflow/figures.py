"""The rule `figures`."""

import logging
from collections.abc import Sequence
from pathlib import Path

from spdesweep.execution.workers import Workers
from spdesweep.files import locked, replacing_folder
from spdesweep.report.figures.gallery import FigurePlan, figure_plans
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import write_manifest
from spdesweep.store.opening import open_for_report, open_stores

log = logging.getLogger(__name__)

_DPI = 130
_SECONDS_A_FIGURE = 1.0


def _draw(folder: Folder, plans: Sequence[FigurePlan], into: Path) -> None:
    # Only the processes that draw should wait for Matplotlib.
    from spdesweep import plot

    dataset = open_for_report(folder)
    for name, function, selection, options in plans:
        figure = getattr(plot, function)(dataset.isel(selection), **options)
        figure.savefig(into / f"{name}.png", dpi=_DPI)
        figure.savefig(into / f"{name}.pdf", dpi=_DPI, metadata={"CreationDate": None})


def figures(folder: Folder, workers: Workers) -> None:
    """Draw the figures that a sweep gets without asking, as PNG and PDF, with `spdesweep.plot`."""
    with locked(folder.lock("figures")):
        folder.manifest("figures").unlink(missing_ok=True)
        plans = figure_plans(open_stores(folder.store, folder.regions, curves_in_dask=False))
        # Each call opens the stores, so there is one for each worker, with figures of every kind.
        plans.sort(key=lambda plan: plan.function)
        shares = [plans[first :: workers.processes] for first in range(min(workers.processes, len(plans)))]
        with replacing_folder(folder.path / "figures", folder.work) as scratch:
            workers.map(
                folder, _draw, [(folder, share, scratch) for share in shares], _SECONDS_A_FIGURE * len(plans)
            )
        write_manifest(folder, "figures", folder.path / "figures")
    for plan in plans:
        log.debug(f"drew figures/{plan.name}.png and .pdf with spdesweep.plot.{plan.function}")
