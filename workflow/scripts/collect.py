from spdesweep.workflow.collect import collect
from spdesweep.workflow.job import running

with running(snakemake) as job:
    collect(job.config, job.folder, job.record_files())
