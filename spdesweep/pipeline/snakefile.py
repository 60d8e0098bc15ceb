"""What the Snakefile needs to know about a config. Imports nothing slow, as every dry run waits for it."""

import shutil
import sys
from pathlib import Path
from typing import Any, BinaryIO

from snakemake.exceptions import WorkflowError

from spdesweep.config.loading import holds_sweeps, load_file, load_from_snakemake
from spdesweep.config.sweep import Sweep
from spdesweep.errors import SweepError
from spdesweep.files import try_lock
from spdesweep.pipeline.environment import conda_environment, shield_python_from_the_shell
from spdesweep.sweep import cost
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.seal import SEALED_STAGES, broken_files

_DEFAULT_CONFIG = Path("config/config.yaml")
_COORDINATOR_MEGABYTES, _HELPER_MEGABYTES = 1000, 400
_BYTES_A_CELL = 3000
_OUTPUTS = ("regions.csv", "comparison.csv", "figures", "report.html")


class Sweeps:
    """The sweeps of a Snakemake run, with their targets and cluster requests."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        self.results = Path(workflow.modifier.path_modifier.replace_prefix("results")).absolute()
        self.claims: list[BinaryIO] = []
        shield_python_from_the_shell()
        files = workflow.overwrite_configfiles if workflow.modifier.is_main_snakefile() else []
        # The default file is never merged with a user's, so nothing of it can leak.
        if not files and not holds_sweeps(config):
            files = [_DEFAULT_CONFIG]
        try:
            overrides = workflow.config_settings.config
            self.config = load_from_snakemake(config, files, overrides) if config else load_file(files[0])
            if workflow.is_main_process:
                for sweep in self.config.sweeps.values():
                    self._drop_false_markers(sweep)
        except SweepError as error:
            raise WorkflowError(str(error)) from None
        # Snakemake calls no module's onstart.
        is_module = not workflow.modifier.is_main_snakefile()
        if is_module and workflow.is_main_process and not workflow.output_settings.dryrun:
            self.claim()

    def _drop_false_markers(self, sweep: Sweep) -> None:
        """A marker must not stand for files that are lost or damaged, or for cells that ended in error."""
        folder = Folder(self.results / sweep.name)
        markers, is_current = folder.markers / sweep.digest, folder.holds(sweep.digest)
        if not folder.markers.exists() or not (idle := try_lock(folder.lock("run"))):
            return
        with idle:
            for stage in SEALED_STAGES:
                broken = broken_files(folder.seal(stage), folder.path)
                if broken:
                    # Past Snakemake's logger, which `spdesweep run` sends to a file.
                    print(
                        f"{folder.path / broken[0]}: is lost or has changed. It will be made again.",
                        file=sys.__stderr__,
                    )
                    is_current &= not any(name.startswith(("sweep.zarr", "records")) for name in broken)
                if broken != []:
                    folder.seal(stage).unlink(missing_ok=True)
            if not is_current or folder.errors():
                shutil.rmtree(markers, ignore_errors=True)

    def claim(self) -> None:
        try:
            self.claims = [Folder(self.results / name).claim() for name in self.config.sweeps]
        except SweepError as error:
            # Here Snakemake would print a WorkflowError with its call stack.
            raise SystemExit(f"spdesweep: {error}") from None

    def _markers(self, name: str) -> str:
        return f"results/{name}/.work/markers/{self.config.sweeps[name].digest}"

    def plan_markers(self, name: str, shards: list[str]) -> list[str]:
        """A lone shard plans for itself."""
        return [f"{self._markers(name)}/plan.npz"] * (len(shards) > 1)

    def shard_markers(self, name: str, shards: list[str], stage: str = "shard") -> list[str]:
        return [f"{self._markers(name)}/{stage}-{shard}.done" for shard in shards]

    def simulation_markers(self, name: str, shards: list[str]) -> list[str]:
        """A lone shard runs the later rounds itself."""
        return self.shard_markers(name, shards) + self.shard_markers(name, shards, "refined") * (
            len(shards) > 1
        )

    def targets(self, shards: list[str]) -> list[str]:
        """Every marker is a target: Snakemake does not remake a missing file that only lies on the way."""
        return [
            target
            for name in self.config.sweeps
            for target in (
                *self.plan_markers(name, shards),
                f"{self._markers(name)}/verified.done",
                *self.simulation_markers(name, shards),
                *(f"results/{name}/.work/markers/{stage}" for stage in SEALED_STAGES),
                *(f"results/{name}/{output}" for output in _OUTPUTS),
            )
        ]

    def environment(self, _: Any) -> str:
        return str(conda_environment())

    def resolved(self, wildcards: Any) -> str:
        return self.config.sweeps[wildcards.name].json

    def dask(self, _: Any) -> str:
        return self.config.dask.model_dump_json()

    def worker_threads(self, cores: int) -> int:
        """With workers elsewhere, the rule only hands out tasks."""
        return cores if self.config.dask.is_local else 1

    def shard_minutes(self, wildcards: Any, threads: int) -> int:
        sweep, shards = self.config.sweeps[wildcards.name], int(wildcards.scatteritem.split("-")[-1])
        later = cost.later_seconds(sweep) + cost.analysis_seconds(sweep) if shards == 1 else 0
        seconds = (cost.cell_seconds(sweep).sum() + later) / shards / threads
        return cost.job_minutes(seconds + cost.longest_batch(sweep))

    def refine_minutes(self, wildcards: Any, threads: int) -> int:
        sweep, shards = self.config.sweeps[wildcards.name], int(wildcards.scatteritem.split("-")[-1])
        return cost.job_minutes(cost.later_seconds(sweep) / min(shards * threads, sweep.size))

    def worker_megabytes(self, wildcards: Any, threads: int) -> int:
        sweep = self.config.sweeps[wildcards.name]
        return (
            _COORDINATOR_MEGABYTES
            + sweep.size * _BYTES_A_CELL // 10**6
            + threads * (cost.worker_megabytes(sweep) + _HELPER_MEGABYTES)
        )

    def analysis_minutes(self, wildcards: Any) -> int:
        return cost.job_minutes(cost.analysis_seconds(self.config.sweeps[wildcards.name]))

    def analysis_megabytes(self, wildcards: Any, threads: int) -> int:
        return (
            _COORDINATOR_MEGABYTES
            + _HELPER_MEGABYTES * threads
            + self.config.sweeps[wildcards.name].size * _BYTES_A_CELL // 10**6
        )
