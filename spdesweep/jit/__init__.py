"""A compiler for code that is vectorised across sample paths. It knows no equation."""
