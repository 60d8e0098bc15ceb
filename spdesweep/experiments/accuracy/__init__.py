"""Strong and weak errors, against a reference solution on the same Brownian path."""
