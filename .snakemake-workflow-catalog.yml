# How Snakemake's workflow catalog lists this workflow.
usage:
  software-stack-deployment:
    conda: true
    singularity: false
    singularity+conda: false
  report: true
