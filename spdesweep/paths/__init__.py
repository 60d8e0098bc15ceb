"""`spdesweep.simulate`: the paths of one cell as a lazy Dataset, with no folder and no workflow."""
