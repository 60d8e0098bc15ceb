"""What the Snakefile needs to know about a config. Imports nothing slow, as every dry run waits for it."""

import shutil
from pathlib import Path
from typing import Any, BinaryIO

from snakemake.exceptions import WorkflowError

from spdesweep.config.loading import load_file, load_from_snakemake
from spdesweep.config.sweep import Sweep
from spdesweep.errors import SweepError
from spdesweep.files import try_lock
from spdesweep.sweep import cost
from spdesweep.sweep.folder import Folder, read_attributes

_DEFAULT_CONFIG = Path("config/config.yaml")
_COORDINATOR_MEGABYTES = 1000
_BYTES_A_CELL = 1500


class Sweeps:
    """The sweeps of a Snakemake run, with their targets and cluster requests."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        self.results = Path(workflow.modifier.path_modifier.replace_prefix("results")).absolute()
        self.claims: list[BinaryIO] = []
        files = workflow.overwrite_configfiles if workflow.modifier.is_main_snakefile() else []
        # The default file is never merged with a user's, so nothing of it can leak.
        if not files and "sweeps" not in config:
            files = [_DEFAULT_CONFIG]
        try:
            overrides = workflow.config_settings.config
            self.config = load_from_snakemake(config, files, overrides) if config else load_file(files[0])
            if workflow.is_main_process:
                for sweep in self.config.sweeps.values():
                    self._drop_false_markers(sweep)
        except SweepError as error:
            raise WorkflowError(str(error)) from None

    def _drop_false_markers(self, sweep: Sweep) -> None:
        """A marker must not stand for a store that is gone, or for cells that ended in error."""
        folder = Folder(self.results / sweep.name)
        markers, is_current = folder.markers / sweep.digest, folder.holds(sweep.digest)
        if markers.exists() and (idle := try_lock(folder.lock("run"))):
            with idle:
                for marker in markers.glob("*.json"):
                    if marker.read_text() != "[]":
                        marker.unlink()
                if read_attributes(folder.regions).get("digest") != sweep.digest:
                    (folder.markers / "aggregated").unlink(missing_ok=True)
                if not is_current:
                    shutil.rmtree(markers)

    def claim(self) -> None:
        try:
            self.claims = [Folder(self.results / name).claim() for name in self.config.sweeps]
        except SweepError as error:
            # Here Snakemake would print a WorkflowError with its call stack.
            raise SystemExit(f"spdesweep: {error}") from None

    def _markers(self, name: str) -> str:
        return f"results/{name}/.work/markers/{self.config.sweeps[name].digest}"

    def shard_markers(self, name: str, shards: list[str]) -> list[str]:
        return [f"{self._markers(name)}/shard-{shard}.json" for shard in shards]

    def simulation_markers(self, name: str, shards: list[str]) -> list[str]:
        refined = [f"{self._markers(name)}/refined.json"] if self.config.sweeps[name].spec.refine else []
        return self.shard_markers(name, shards) + refined

    def targets(self, shards: list[str]) -> list[str]:
        """Every marker is a target: Snakemake does not remake a missing file that only lies on the way."""
        return [
            target
            for name in self.config.sweeps
            for target in (
                *(f"{self._markers(name)}/{marker}" for marker in ("plan.npz", "verified.json")),
                *self.simulation_markers(name, shards),
                f"results/{name}/.work/markers/aggregated",
                *(
                    f"results/{name}/{output}"
                    for output in ("regions.csv", "comparison.csv", "figures", "report.html")
                ),
            )
        ]

    def resolved(self, wildcards: Any) -> str:
        return self.config.sweeps[wildcards.name].json

    def dask(self, _: Any) -> str:
        return self.config.dask.model_dump_json()

    def worker_threads(self, cores: int) -> int:
        """With workers elsewhere, the rule only hands out tasks."""
        return cores if self.config.dask.is_local else 1

    def shard_minutes(self, wildcards: Any, threads: int) -> int:
        seconds, shards = (
            cost.cell_seconds(self.config.sweeps[wildcards.name]),
            wildcards.scatteritem.split("-")[-1],
        )
        return cost.job_minutes(
            seconds.sum() / int(shards) / threads + cost.longest_batch(self.config.sweeps[wildcards.name])
        )

    def refine_minutes(self, wildcards: Any, threads: int) -> int:
        return cost.job_minutes(cost.refine_seconds(self.config.sweeps[wildcards.name]) / threads)

    def worker_megabytes(self, wildcards: Any, threads: int) -> int:
        return _COORDINATOR_MEGABYTES + threads * cost.worker_megabytes(self.config.sweeps[wildcards.name])

    def analysis_minutes(self, wildcards: Any) -> int:
        return cost.job_minutes(cost.analysis_seconds(self.config.sweeps[wildcards.name]))

    def analysis_megabytes(self, wildcards: Any, threads: int) -> int:
        return (
            _COORDINATOR_MEGABYTES
            + 400 * threads
            + self.config.sweeps[wildcards.name].size * _BYTES_A_CELL // 10**6
        )
