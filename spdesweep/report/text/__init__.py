"""The answer of a sweep in sentences."""
