"""The bodies of the Snakemake rules, which `spdesweep.run` calls in the same order."""
