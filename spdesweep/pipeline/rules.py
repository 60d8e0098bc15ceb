"""The body of each Snakemake rule. Each imports only what it needs, as each is a process of its own."""

import gc
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdesweep.errors import SweepError
from spdesweep.pipeline.messages import ANSWER_COMES_LATER, raise_failures, reporting
from spdesweep.pipeline.standby import hand_over
from spdesweep.processes import ONE_THREAD, Helpers, available_cores, collect_garbage_seldom
from spdesweep.sweep.folder import Folder, read_attributes
from spdesweep.sweep.seal import deliver

if TYPE_CHECKING:
    from spdesweep.config.sweep import Sweep
    from spdesweep.pipeline.simulate import Workers

log = logging.getLogger(__name__)

Stage = Callable[[Any, Folder], None]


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


def _run_alone(job: Any, folder: Folder) -> None:
    """With workers elsewhere the job has one core, and leaves the later stages to their rules."""
    from spdesweep.pipeline import whole
    from spdesweep.pipeline.simulate import simulate_all

    sweep, workers = _sweep(job), _workers(job)
    if not workers.dask.is_local:
        with workers:
            simulate_all(sweep, folder, workers)
        return
    with whole.helpers_for(sweep, _cores(job), forks=True) as helpers, workers:
        whole.compute(sweep, folder, workers, helpers)
        # Such a fault must not cost the tables. Its own rule meets it again, and reports it.
        with suppress(Exception):
            whole.publish(folder, workers, helpers)


def simulate(job: Any, folder: Folder) -> None:
    if _shard(job) == (0, 1):
        return _run_alone(job, folder)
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


def _delivering(stage: str) -> Callable[[Stage], Stage]:
    """The stage runs unless a lone shard has left its files ready."""

    def decorate(make: Stage) -> Stage:
        @wraps(make)
        def run(job: Any, folder: Folder) -> None:
            if not deliver(folder, stage):
                make(job, folder)
                if not deliver(folder, stage):
                    raise SweepError(f"{folder.path}: was changed during the run. Run again.")

        return run

    return decorate


@_delivering("aggregated")
def aggregate(job: Any, folder: Folder) -> None:
    from spdesweep.analysis.exact_rates import exact_rates
    from spdesweep.config.schema import DaskSpec
    from spdesweep.pipeline.aggregate import aggregate
    from spdesweep.pipeline.simulate import Workers
    from spdesweep.sweep.cost import analysis_seconds

    sweep, cores = _sweep(job), _cores(job)
    with (
        Helpers(cores, analysis_seconds(sweep), forks=True) as helpers,
        Workers(DaskSpec.model_validate({}), cores) as workers,
    ):
        aggregate(sweep, folder, workers, exact_rates(sweep, helpers))


@_delivering("drawn")
def figures(job: Any, folder: Folder) -> None:
    from spdesweep.config.sweep import sweep_from_json
    from spdesweep.pipeline.publish import drawing, results_in
    from spdesweep.sweep.cost import drawing_seconds

    seconds = drawing_seconds(sweep_from_json(read_attributes(folder.store)["config"]))
    with Helpers(_cores(job), seconds, forks=True) as helpers, drawing(folder, results_in(folder), helpers):
        pass


@_delivering("reported")
def _report(job: Any, folder: Folder) -> None:
    from spdesweep.pipeline.publish import results_in, write_report

    write_report(folder, results_in(folder))


def page(job: Any, folder: Folder) -> None:
    _report(job, folder)
    if ANSWER_COMES_LATER not in os.environ:
        log.info(folder.answer().rstrip())


def verify(job: Any, folder: Folder) -> None:
    """Fail last of all, so that the cells that did finish still get their maps."""
    raise_failures(folder.path.name, folder.failures())


_STAGES = {stage.__name__: stage for stage in (plan, simulate, refine, aggregate, figures, page, verify)}


def run(job: Any) -> str | None:
    """Returns what went wrong. The folder is found from the log, so a module's prefix carries over."""
    os.environ.update(ONE_THREAD)
    log_file = Path(job.log[0]).absolute()
    folder = Folder(log_file.parent.parent)
    try:
        with reporting(folder.path, log_file):
            _STAGES[job.params.stage](job, folder)
    except SweepError as error:
        return str(error)
    except KeyboardInterrupt:
        return "interrupted. The same command resumes."
    return None


def main(job: Any) -> None:
    collect_garbage_seldom()
    fault = hand_over(job, run) if job.params.stage in ("plan", "simulate") else run(job)
    # Spares a last collection at exit.
    gc.freeze()
    if fault:
        sys.exit(f"spdesweep: {fault}")
