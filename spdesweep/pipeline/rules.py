"""The body of each Snakemake rule. Each imports only what it needs, as each is a process of its own."""

import gc
import logging
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdesweep.errors import SweepError
from spdesweep.pipeline.messages import ANSWER_COMES_LATER, raise_failures, reporting
from spdesweep.processes import available_cores, collect_garbage_seldom
from spdesweep.sweep.folder import Folder

if TYPE_CHECKING:
    from spdesweep.config.sweep import Sweep
    from spdesweep.pipeline.simulate import Workers

log = logging.getLogger(__name__)


def _sweep(job: Any) -> "Sweep":
    from spdesweep.config.sweep import sweep_from_json

    return sweep_from_json(job.params.sweep)


def _cores(job: Any) -> int:
    """Snakemake's `--cores all` does not see a container's quota."""
    return int(min(job.threads, available_cores()))


def _workers(job: Any) -> "Workers":
    from spdesweep.config.schema import DaskSpec
    from spdesweep.pipeline.simulate import Workers

    return Workers(DaskSpec.model_validate_json(job.params.dask), _cores(job))


def _shard(job: Any) -> tuple[int, int]:
    number, shards = map(int, job.wildcards.scatteritem.split("-of-"))
    return number - 1, shards


def plan(job: Any, folder: Folder) -> None:
    from spdesweep.sweep.plan import prepare
    from spdesweep.sweep.records import save_arrays

    save_arrays(Path(job.output[0]), {"pending": prepare(_sweep(job), folder)})


def simulate(job: Any, folder: Folder) -> None:
    import numpy as np

    from spdesweep.pipeline.simulate import simulate_shard
    from spdesweep.sweep.records import load_arrays

    sweep = _sweep(job)
    planned = load_arrays(Path(job.input[0])) or {"pending": np.ones(sweep.shape, bool)}
    with _workers(job) as workers:
        simulate_shard(sweep, folder, planned["pending"], workers, *_shard(job))


def refine(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.simulate import refine_shard

    with _workers(job) as workers:
        refine_shard(_sweep(job), folder, workers, *_shard(job))


def aggregate(job: Any, folder: Folder) -> None:
    from spdesweep.config.schema import DaskSpec
    from spdesweep.pipeline.aggregate import aggregate
    from spdesweep.pipeline.simulate import Workers

    with Workers(DaskSpec.model_validate({}), _cores(job)) as workers:
        aggregate(_sweep(job), folder, workers)


def figures(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.publish import write_figures

    write_figures(folder, _cores(job))


def page(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.publish import write_report

    write_report(folder)
    if ANSWER_COMES_LATER not in os.environ:
        log.info(folder.answer().rstrip())


def verify(job: Any, folder: Folder) -> None:
    """Fail last of all, so that the cells that did finish still get their maps."""
    raise_failures(folder.path.name, folder.failures())


_STAGES = {stage.__name__: stage for stage in (plan, simulate, refine, aggregate, figures, page, verify)}


def main(job: Any) -> None:
    """The sweep's folder is found from the log, results/<name>/logs/…, so a module's prefix carries over."""
    collect_garbage_seldom()
    log_file = Path(job.log[0]).absolute()
    folder = Folder(log_file.parent.parent)
    try:
        with reporting(folder.path, log_file):
            _STAGES[job.params.stage](job, folder)
        # Spares a last collection at exit.
        gc.freeze()
    except SweepError as error:
        sys.exit(f"spdesweep: {error}")
    except KeyboardInterrupt:
        sys.exit("spdesweep: interrupted. The same command resumes.")
