"""The means of observables to a tolerance, by multilevel Monte Carlo."""
