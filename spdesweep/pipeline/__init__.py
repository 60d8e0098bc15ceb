"""The stages of a run, which Snakemake and `spdesweep.run` both call."""
