from spdesweep.workflow.job import running
from spdesweep.workflow.page import page, tell_answer

with running(snakemake) as job:
    page(job.folder)
    tell_answer(job.folder)
