"""The body of each Snakemake rule. Each imports only what it needs, as each is a process of its own."""

import gc
import json
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdesweep.errors import SweepError
from spdesweep.files import replacing
from spdesweep.pipeline.messages import raise_failures, reporting
from spdesweep.processes import collect_garbage_seldom
from spdesweep.sweep.folder import Folder

if TYPE_CHECKING:
    from spdesweep.config.sweep import Sweep
    from spdesweep.pipeline.simulate import Workers

log = logging.getLogger(__name__)


def _sweep(job: Any) -> "Sweep":
    from spdesweep.config.sweep import sweep_from_json

    return sweep_from_json(job.params.sweep)


def _workers(job: Any) -> "Workers":
    from spdesweep.config.schema import DaskSpec
    from spdesweep.pipeline.simulate import Workers

    return Workers(DaskSpec.model_validate_json(job.params.dask), job.threads)


def _mark(marker: str, failures: list[str]) -> None:
    with replacing(Path(marker)) as scratch:
        scratch.write_text(json.dumps(failures))


def plan(job: Any, folder: Folder) -> None:
    from spdesweep.sweep.plan import prepare
    from spdesweep.sweep.probes import save_arrays

    save_arrays(Path(job.output[0]), {"pending": prepare(_sweep(job), folder)})


def simulate(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.simulate import simulate_shard
    from spdesweep.sweep.probes import load_arrays

    number, shards = map(int, job.wildcards.scatteritem.split("-of-"))
    planned = load_arrays(Path(job.input[0]))["pending"]
    with _workers(job) as workers:
        _mark(job.output[0], simulate_shard(_sweep(job), folder, planned, workers, number - 1, shards))


def refine(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline import simulate

    with _workers(job) as workers:
        _mark(job.output[0], simulate.refine(_sweep(job), folder, workers))


def aggregate(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.aggregate import aggregate

    aggregate(_sweep(job), folder, job.threads)


def figures(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.publish import write_figures

    write_figures(folder, job.threads)


def page(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.publish import write_report

    log.info(write_report(folder))


def verify(job: Any, folder: Folder) -> None:
    """Fail last of all, so that the cells that did finish still get their maps."""
    raise_failures(
        folder.path.name, [r for marker in job.input.markers for r in json.loads(Path(marker).read_text())]
    )
    _mark(job.output[0], [])


_STAGES = {stage.__name__: stage for stage in (plan, simulate, refine, aggregate, figures, page, verify)}


def main(job: Any) -> None:
    """The sweep's folder is found from the log, results/<name>/logs/…, so a module's prefix carries over."""
    collect_garbage_seldom()
    log_file = Path(job.log[0]).absolute()
    folder = Folder(log_file.parent.parent)
    try:
        with reporting(folder.path, log_file):
            _STAGES[job.params.stage](job, folder)
        # Spares a last collection at exit. dask-jobqueue needs that one, to remove its keys.
        if "dask_jobqueue" not in sys.modules:
            gc.freeze()
    except SweepError as error:
        sys.exit(f"spdesweep: {error}")
    except KeyboardInterrupt:
        sys.exit("spdesweep: interrupted. The same command resumes.")
