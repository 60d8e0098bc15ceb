"""Linear algebra across sample paths: banded elimination, and functions of A by fast transforms."""
