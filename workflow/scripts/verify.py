from spdesweep.workflow.job import running
from spdesweep.workflow.verify import verify

with running(snakemake) as job:
    verify(job.folder)
