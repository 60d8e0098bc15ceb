"""The user's observables and the mean and variance fields, which are by-products of a cell's window."""
