"""Planning of the runs that a sweep still needs, from the results that it has so far."""
