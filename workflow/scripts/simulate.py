from pathlib import Path

import numpy as np

from spdesweep.store.records import load_arrays
from spdesweep.workflow.job import running
from spdesweep.workflow.simulate import simulate

with running(snakemake) as job, job.workers() as workers:
    # If the plan is damaged, every cell is looked at.
    plan = load_arrays(Path(snakemake.input[0])) or {"pending": np.ones(job.sweep.shape, bool)}
    job.write_marker(simulate(job.sweep, job.folder, workers, plan["pending"], job.shard, job.deadline))
