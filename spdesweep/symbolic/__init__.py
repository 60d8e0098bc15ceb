"""Expression trees, their parser, their calculus and enclosures of their values."""
