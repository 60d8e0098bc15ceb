"""The rule `figures`."""

import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

from spdesweep.activity import note_activity
from spdesweep.execution.workers import Workers
from spdesweep.files import replacing_folder
from spdesweep.locks import locked
from spdesweep.report.faults import Faults
from spdesweep.report.figures.gallery import FigurePlan, figure_plans
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import withdraw_manifests, write_manifest
from spdesweep.store.opening import open_for_report, open_stores

log = logging.getLogger(__name__)

_NO_OUTPUT = logging.NullHandler()
_DPI = 130
_SECONDS_A_FIGURE = 1.0


def _draw(folder: Folder, plans: Sequence[FigurePlan], into: Path) -> tuple[set[str], Faults]:
    """Draw these figures. Return what Matplotlib warned of, and the faults of those that failed."""
    # Its notes on fonts and caches would otherwise be printed.
    logging.getLogger("matplotlib").addHandler(_NO_OUTPUT)
    # Only the processes that draw should wait for Matplotlib.
    from spdesweep import plot

    dataset = open_for_report(folder)
    faults = Faults()
    with warnings.catch_warnings(record=True) as caught:
        for name, function, selection, options in plans:
            with faults.spared(f"figures/{name}"):
                figure = getattr(plot, function)(dataset.isel(selection), **options)
                figure.savefig(into / f"{name}.png", dpi=_DPI)
                figure.savefig(into / f"{name}.pdf", dpi=_DPI, metadata={"CreationDate": None})
    return {str(warning.message) for warning in caught}, faults


def _pass_on(cautions: set[str], name: str) -> None:
    for caution in sorted(cautions):
        log.debug(f"Matplotlib warns: {caution}")
    if any("missing from font" in caution for caution in cautions):
        log.warning(
            f"{name}: warning: the figures' font lacks some letters of a name, and shows boxes for them. "
            "Set font.family in your matplotlibrc to one that has them."
        )


def figures(folder: Folder, workers: Workers) -> None:
    """Draw the figures that a sweep gets without asking, as PNG and PDF, with `spdesweep.plot`."""
    note_activity(f"{folder.path.name}: drawing the figures")
    with locked(folder.lock("figures")):
        withdraw_manifests(folder, "figures")
        dataset = open_stores(folder.store, folder.regions, curves_in_dask=False)
        plans = list[FigurePlan]()
        faults = Faults()
        with faults.spared("the figures"):
            plans = figure_plans(dataset)
        # Each call opens the stores, so there is one for each worker, with figures of every kind.
        plans.sort(key=lambda plan: plan.function)
        shares = [plans[first :: workers.processes] for first in range(min(workers.processes, len(plans)))]
        with replacing_folder(folder.path / "figures", folder.work) as scratch:
            drawn = workers.map(
                folder, _draw, [(folder, share, scratch) for share in shares], _SECONDS_A_FIGURE * len(plans)
            )
        write_manifest(folder, dataset.attrs["digest"], "figures", folder.path / "figures")
    _pass_on({caution for cautions, _ in drawn for caution in cautions}, folder.path.name)
    for own in (faults, *(own for _, own in drawn)):
        own.tell(folder.path.name)
    for plan in plans:
        log.debug(f"drew figures/{plan.name}.png and .pdf with spdesweep.plot.{plan.function}")
