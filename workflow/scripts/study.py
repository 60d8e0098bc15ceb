from spdesweep.workflow.job import running
from spdesweep.workflow.simulate import study

with running(snakemake) as job, job.workers() as workers:
    job.write_marker(study(job.config, job.folder, workers, job.record_files(), job.shard, job.deadline))
