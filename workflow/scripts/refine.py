from spdesweep.workflow.job import running
from spdesweep.workflow.simulate import refine

with running(snakemake) as job, job.workers() as workers:
    job.write_marker(refine(job.sweep, job.folder, workers, job.record_files(), job.shard, job.deadline))
