"""What is solved: models, noises, their systems of SDEs, and the cells of a sweep."""
