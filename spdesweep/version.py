"""The three versions that a result carries."""

__version__ = "0.2.0"

# Raise when the same cell would give other numbers: finished cells are then set aside, not reused.
NUMERICS_VERSION = 4

# Raise, with a migration and a fixture in tests/fixtures, when the layout of the stores changes.
FORMAT_VERSION = 4
