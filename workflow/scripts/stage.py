from spdesweep.pipeline.rules import main

main(snakemake)  # noqa: F821
