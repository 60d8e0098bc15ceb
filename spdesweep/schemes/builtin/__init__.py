"""The built-in schemes. Each is one file, which lists it under SCHEMES."""
