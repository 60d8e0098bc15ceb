"""Invariant measures of a scheme and of its system of SDEs."""
