from spdesweep.workflow.figures import figures
from spdesweep.workflow.job import running

with running(snakemake) as job, job.workers() as workers:
    figures(job.folder, workers)
