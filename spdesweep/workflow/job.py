"""What the script of every rule needs from Snakemake: its sweep, folder, shard, workers and log."""

import gc
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spdesweep.errors import SweepError
from spdesweep.execution.deadline import Deadline, deadline_of_job
from spdesweep.execution.processes import ONE_THREAD, available_cores, collect_garbage_seldom
from spdesweep.files import replacing
from spdesweep.store.folder import Folder
from spdesweep.workflow.messages import reporting
from spdesweep.workflow.stopping import stop_with_snakemake

if TYPE_CHECKING:
    from spdesweep.execution.workers import Workers
    from spdesweep.sweep.shards import Shard
    from spdesweep.sweep.sweep import Sweep

# Simulations go to workers from this much work on, so that a cell cannot take the job down with it.
_SIMULATION_SECONDS = 1.0


class Job:
    """One job of a rule. Its imports wait until they are needed, as each job is a process of its own."""

    def __init__(self, snakemake: Any) -> None:
        self.snakemake = snakemake
        self.log_file = Path(snakemake.log[0]).absolute()
        # Found from the log, so that the prefix of a module carries over.
        self.folder = Folder(self.log_file.parent.parent)

    @property
    def config(self) -> "Sweep":
        """Return the sweep as it was given, whose axes may be `auto`."""
        from spdesweep.sweep.sweep import sweep_from_json

        return sweep_from_json(self.snakemake.params.sweep)

    @property
    def sweep(self) -> "Sweep":
        from spdesweep.store.search_file import present_grid

        return present_grid(self.config, self.folder)

    @property
    def shard(self) -> "Shard":
        from spdesweep.sweep.shards import Shard

        return Shard.parse(self.snakemake.wildcards.scatteritem)

    @property
    def deadline(self) -> Deadline:
        return deadline_of_job(self.folder.path.name)

    def workers(self) -> "Workers":
        """Return those of the config's `dask` section if the rule has it, and else local ones."""
        from spdesweep.config.schema import DaskSpec
        from spdesweep.execution.workers import Workers
        from spdesweep.sweep.memory import workers_that_fit

        # Snakemake's `--cores all` does not see a container's quota.
        cores = min(self.snakemake.threads, available_cores())
        if section := self.snakemake.params.get("dask"):
            cores = workers_that_fit(self.sweep, cores)
            return Workers(cores, DaskSpec.model_validate_json(section), least_seconds=_SIMULATION_SECONDS)
        return Workers(cores)

    def record_files(self) -> list[str]:
        """Read the names of record files from the markers that are the job's input."""
        texts = (Path(marker).read_text(errors="replace") for marker in self.snakemake.input)
        return [name for text in texts for name in re.findall(r"\w+-[0-9a-f]{32}\.npz", text)]

    def write_marker(self, record_files: Iterable[str]) -> None:
        with replacing(Path(self.snakemake.output[0])) as scratch:
            scratch.write_text("\n".join(record_files))


@contextmanager
def running(snakemake: Any) -> Iterator[Job]:
    """Log the block to the job's log and the terminal. A fault that the user can mend ends in one message."""
    collect_garbage_seldom()
    os.environ.update(ONE_THREAD)
    job = Job(snakemake)
    try:
        stop_with_snakemake()
        with reporting(job.folder.path, job.log_file):
            yield job
    except BaseException as error:
        is_plain = isinstance(error, SweepError | KeyboardInterrupt)
        message = (
            (str(error) or "interrupted. The same command resumes.") if is_plain else traceback.format_exc()
        )
        with suppress(OSError), job.log_file.open("a", encoding="utf-8") as log:
            print(message, file=log)
        if is_plain:
            sys.exit(f"spdesweep: {message}")
        raise
    # This spares a last collection at exit.
    gc.freeze()
