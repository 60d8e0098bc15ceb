"""What a sweep can measure besides contraction: errors, and invariant measures."""
