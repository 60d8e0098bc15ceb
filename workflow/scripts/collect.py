from spdesweep.workflow.collect import collect
from spdesweep.workflow.job import running

with running(snakemake) as job:
    collect(job.sweep, job.folder, job.record_files())
