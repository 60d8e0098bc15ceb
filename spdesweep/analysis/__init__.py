"""Rates, verdicts, safe steps and predictions, derived from stored results."""
