from spdesweep.workflow.aggregate import aggregate
from spdesweep.workflow.job import running

with running(snakemake) as job, job.workers() as workers:
    aggregate(job.sweep, job.folder, workers, job.deadline)
