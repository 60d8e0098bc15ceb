"""Many steps of many pairs: initial states, resampling, and what is measured."""
