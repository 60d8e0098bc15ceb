"""Many steps of many pairs: initial states, sequential Monte Carlo, and what is measured."""
