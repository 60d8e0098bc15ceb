"""Runs and tests that decide whether a gap contracts. They do not use the theory that they test."""
