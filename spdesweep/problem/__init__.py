"""What is solved: expressions, models, grids, noises and schemes."""
