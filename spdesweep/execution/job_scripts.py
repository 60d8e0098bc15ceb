"""A queue's worker jobs, as dask-jobqueue writes them from the user's options and jobqueue.yaml."""

import re
import shlex
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from spdesweep.config.schema import DaskSpec
from spdesweep.errors import SweepError
from spdesweep.execution.processes import ONE_THREAD

# Dask opens an HTTP port even without a dashboard, and by default on every interface.
LOOPBACK_PORT = "127.0.0.1:0"
_JOB_CLASSES = {"slurm": "SLURM", "pbs": "PBS", "sge": "SGE", "lsf": "LSF", "htcondor": "HTCondor"}
# These are about the scheduler and the number of jobs, which spdesweep looks after itself.
_NOT_OF_A_JOB = ("scheduler_options", "shared_temp_directory", "n_workers", "silence_logs", "name")


class JobScripts:
    def __init__(self, spec: DaskSpec) -> None:
        try:
            module = import_module(f"dask_jobqueue.{spec.cluster}")
        except ImportError:
            fault = f'dask.cluster: "{spec.cluster}" needs dask-jobqueue.'
            raise SweepError(f'{fault} Install the extra "jobqueue".') from None
        self.spec = spec
        self.kind = getattr(module, _JOB_CLASSES[spec.cluster] + "Job")

    def option(self, name: str) -> Any:
        """Read an option from the config, or else from the user's jobqueue.yaml."""
        import dask

        if (given := self.spec.options.get(name)) is not None:
            return given
        section = self.spec.options.get("config_name", self.spec.cluster)
        return dask.config.get(f"jobqueue.{section}.{name}", None)

    def _listed(self, name: str) -> list[str]:
        value = self.option(name) or []
        return [value] if isinstance(value, str) else list(map(str, value))

    def job(self, address: str, name: str, folder: Path) -> Any:
        """Make a worker job.

        `folder` holds the keys, and gets a file when the job starts and one when it ends.
        """
        started, ended = (shlex.quote(str(folder / f"{name}.{event}")) for event in ("started", "ended"))
        options = {key: value for key, value in self.spec.options.items() if key not in _NOT_OF_A_JOB}
        python = self.option("python") or sys.executable
        scratch = self.option("local_directory")
        options["python"] = shlex.quote(python) if Path(python).exists() else python
        if scratch and re.search(r"[\s\[\]()&;']", scratch) and scratch[0] not in "\"'$":
            options["local_directory"] = f'"{scratch}"'
        options["processes"] = self.option("processes") or self.option("cores")
        keys = [f"--tls-{part}={shlex.quote(str(folder / part))}" for part in ("ca-file", "cert", "key")]
        # A worker that paused for memory would never resume, as it has nothing to spill.
        own = ["--no-dashboard", "--dashboard-address", LOOPBACK_PORT, "--memory-limit", "0", *keys]
        options["worker_extra_args"] = own + self._listed("worker_extra_args")
        options["job_script_prologue"] = [
            f"touch {started}",
            f"trap {shlex.quote(f'touch {ended}')} EXIT",
            *self._listed("job_script_prologue"),
            *(f"export {variable}=1" for variable in ONE_THREAD),
        ]
        try:
            job = self.kind(address, name=name, protocol="tls://", **options)
        except (TypeError, ValueError, RuntimeError) as error:
            raise SweepError(f"dask.options: dask-jobqueue refuses them: {error}") from None
        # Grid Engine may ignore the first line, and run the script under the queue's own shell.
        if self.spec.cluster == "sge" and " -S " not in job.job_header:
            job.job_header += "\n#$ -S /bin/bash"
        if job.job_header and job.log_directory and re.search(r"[^\w./~$%-]", job.log_directory):
            job.job_header = re.sub(
                rf"(?m)(?<= -[eo] )({re.escape(job.log_directory)}.*)$", r'"\1"', job.job_header
            )
        return job
