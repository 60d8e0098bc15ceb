"""One step of a block of pairs. It knows no statistics."""
