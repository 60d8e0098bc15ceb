from pathlib import Path

from spdesweep.store.records import save_arrays
from spdesweep.workflow.job import running
from spdesweep.workflow.plan import plan

with running(snakemake) as job:
    save_arrays(Path(snakemake.output[0]), {"pending": plan(job.config, job.folder)})
