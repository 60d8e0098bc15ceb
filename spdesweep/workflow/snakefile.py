"""What the Snakefile needs to know about a config. Imports nothing slow, as every dry run waits for it."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import psutil
from snakemake.exceptions import WorkflowError

from spdesweep.errors import SweepError
from spdesweep.execution.deadline import Deadline, tell_jobs
from spdesweep.execution.queued_job import slurm_filters
from spdesweep.store.folder import MANIFESTS, Folder
from spdesweep.store.manifests import damaged_files
from spdesweep.store.search_file import present_grid
from spdesweep.sweep import cost, estimates
from spdesweep.sweep.loading import holds_sweeps, load_file, load_from_snakemake
from spdesweep.sweep.memory import BYTES_A_CELL
from spdesweep.sweep.shards import Shard, splits_problems
from spdesweep.sweep.sweep import Sweep
from spdesweep.workflow.environment import conda_environment, shield_python_from_the_shell
from spdesweep.workflow.stopping import name_snakemake_to_its_jobs, stop_jobs_on_signals

_DEFAULT_CONFIG = Path("config/config.yaml")
_COORDINATOR_MEGABYTES = 1000
_ANALYSIS_MEGABYTES = 400
_OUTPUTS = ("regions.csv", "figures", "report.html")


def _refuse_storage_provider(workflow: Any) -> None:
    """Refuse a set-up in which only a rule's declared outputs leave its job, as the stores are none."""
    if provider := workflow.storage_settings.default_storage_provider:
        raise SweepError(
            f'the default storage provider "{provider}" would not deliver the stores, which grow in place. '
            "Add --default-storage-provider none, keep input-output in any --shared-fs-usage, and work in "
            "a folder that all nodes see."
        )


class Sweeps:
    """The sweeps of a Snakemake run, with their targets and cluster requests."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        self.results = Path(workflow.modifier.path_modifier.replace_prefix("results"))
        self.workflow = workflow
        self.claims = list[BinaryIO]()
        shield_python_from_the_shell()
        name_snakemake_to_its_jobs()
        # The Slurm plugin would take the jobs that these hide for dead.
        for name in slurm_filters():
            del os.environ[name]
        files = workflow.overwrite_configfiles if workflow.modifier.is_main_snakefile() else []
        # The default file is never merged with a user's, so nothing of it can leak.
        if not files and not holds_sweeps(config):
            files = [_DEFAULT_CONFIG]
        try:
            _refuse_storage_provider(workflow)
            overrides = workflow.config_settings.config
            self.config = load_from_snakemake(config, files, overrides) if config else load_file(files[0])
            checked = self.config.sweeps.values() if workflow.is_main_process else ()
            self._to_force = {str(marker) for sweep in checked for marker in self._false_markers(sweep)}
        except SweepError as error:
            raise WorkflowError(str(error)) from None
        if workflow.is_main_process:
            started = psutil.Process().create_time()
            sweeps = self.config.sweeps.items()
            tell_jobs({name: Deadline.after(started, sweep.spec.time_limit) for name, sweep in sweeps})
        # Snakemake calls no module's onstart.
        is_module = not workflow.modifier.is_main_snakefile()
        if is_module and workflow.is_main_process and not workflow.output_settings.dryrun:
            self._claim()

    def _false_markers(self, sweep: Sweep) -> Iterator[Path]:
        """Find the markers that stand for lost or damaged files, or for work that failed or is undone."""
        folder = Folder(self.results / sweep.name)
        plan = folder.markers / sweep.digest / "plan.npz"
        if not folder.markers.exists() or folder.is_claimed():
            return
        is_current = folder.holds(present_grid(sweep, folder).digest)
        if not is_current or folder.has_errors() or folder.is_unfinished():
            yield plan
        damaged = {rule: damaged_files(folder, rule) for rule in MANIFESTS}
        for name in dict.fromkeys(names[0] for names in damaged.values() if names):
            # This goes past Snakemake's logger, which `spdesweep run` sends to a file.
            print(
                f"{folder.path / name}: is lost or has changed. It will be made again.", file=sys.__stderr__
            )
        for rule, names in damaged.items():
            if names != [] and folder.manifest(rule).exists():
                # Only the plan can tell which cells a damaged store has lost.
                yield plan if rule == "collect" else folder.manifest(rule)

    def start(self) -> None:
        """Begin a run of which this workflow is the whole. A module leaves signals to its host."""
        self._claim()
        stop_jobs_on_signals()

    def _claim(self) -> None:
        try:
            self.claims = [Folder(self.results.absolute() / name).claim() for name in self.config.sweeps]
        except SweepError as error:
            # Here Snakemake would print a WorkflowError with its call stack.
            raise SystemExit(f"spdesweep: {error}") from None

    def _markers(self, name: str) -> str:
        return f"results/{name}/.work/markers/{self.config.sweeps[name].digest}"

    def plan_marker(self, name: str) -> str:
        return f"{self._markers(name)}/plan.npz"

    def simulation_input(self, wildcards: Any) -> str:
        """Return the plan, and force the rules of false markers, now that Snakemake is building its DAG.

        Deleting those markers would do the same, but a dry run must change nothing.
        """
        self.workflow.dag.forcefiles.update(self._to_force)
        return self.plan_marker(wildcards.name)

    def simulation_markers(self, name: str, shards: list[str], until: str = "confirm") -> list[str]:
        """List the outputs of the rules that simulate, up to this one, where the sweep has work for them."""
        sweep = self.config.sweeps[name]
        if sweep.automatic:
            # One job leads the search, as each grid waits for all of the one before.
            return [f"{self._markers(name)}/study-1-of-1.done"] if until in ("study", "confirm") else []
        is_wanted = {
            # Without pairs, one job of `study` steps the windows as well, which spares a process.
            "simulate": sweep.spec.contractivity or not sweep.has_studies or len(shards) > 1,
            "refine": sweep.spec.contractivity,
            "study": sweep.has_studies,
            "confirm": bool(sweep.spec.accuracy) and splits_problems(sweep, len(shards)),
        }
        rules = list(is_wanted)[: list(is_wanted).index(until) + 1]
        return [
            f"{self._markers(name)}/{rule}-{shard}.done"
            for rule in rules
            if is_wanted[rule]
            for shard in shards
        ]

    def targets(self, shards: list[str]) -> list[str]:
        """List every marker too, as Snakemake does not remake a missing file that only lies on the way."""
        return [
            target
            for name, sweep in self.config.sweeps.items()
            for target in (
                self.plan_marker(name),
                f"{self._markers(name)}/verified.done",
                *self.simulation_markers(name, shards),
                *(f"results/{name}/.work/markers/{manifest}" for manifest in MANIFESTS.values()),
                *(f"results/{name}/{output}" for output in _OUTPUTS),
                *([f"results/{name}/comparison.csv"] if sweep.spec.contractivity else []),
            )
        ]

    def names(self, with_pairs: bool) -> str:
        """Return a pattern for the names of the sweeps with `contractivity`, or of those without."""
        names = (name for name, own in self.config.sweeps.items() if own.spec.contractivity == with_pairs)
        return "|".join(map(re.escape, names)) or "/"

    def environment(self, _: Any) -> str:
        # Snakemake fills wildcards into this path.
        return str(conda_environment()).replace("{", "{{").replace("}", "}}")

    def resolved(self, wildcards: Any) -> str:
        return self.config.sweeps[wildcards.name].json

    def dask(self, _: Any) -> str:
        return self.config.dask.model_dump_json()

    def worker_threads(self, cores: int) -> int:
        """Choose the threads of a rule that simulates. With workers elsewhere, it only hands out tasks."""
        return cores if self.config.dask.is_local else 1

    def simulate_minutes(self, wildcards: Any, threads: int) -> int:
        sweep = self.config.sweeps[wildcards.name]
        workers = Shard.parse(wildcards.scatteritem).total * threads
        return cost.job_minutes(cost.cell_seconds(sweep).sum() / workers + cost.longest_batch(sweep))

    def _shared_minutes(self, seconds_of: Callable[[Sweep], float], wildcards: Any, threads: int) -> int:
        sweep = self.config.sweeps[wildcards.name]
        workers = Shard.parse(wildcards.scatteritem).total * threads
        return cost.job_minutes(seconds_of(sweep) / min(workers, sweep.size))

    def refine_minutes(self, wildcards: Any, threads: int) -> int:
        return self._shared_minutes(estimates.refine_rule_seconds, wildcards, threads)

    def study_minutes(self, wildcards: Any, threads: int) -> int:
        return self._shared_minutes(estimates.study_rule_seconds, wildcards, threads)

    def worker_megabytes(self, wildcards: Any, threads: int) -> int:
        sweep = self.config.sweeps[wildcards.name]
        return (
            _COORDINATOR_MEGABYTES
            + sweep.size * BYTES_A_CELL // 10**6
            + threads * cost.worker_megabytes(sweep)
        )

    def analysis_minutes(self, wildcards: Any) -> int:
        return cost.job_minutes(cost.analysis_seconds(self.config.sweeps[wildcards.name]))

    def analysis_megabytes(self, wildcards: Any, threads: int) -> int:
        return (
            _COORDINATOR_MEGABYTES
            + _ANALYSIS_MEGABYTES * threads
            + self.config.sweeps[wildcards.name].size * BYTES_A_CELL // 10**6
        )
