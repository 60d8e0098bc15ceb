"""Which cells are computed, where, and how they are kept."""
