"""The grid of cells that a config asks for, with its costs and its division into tasks."""
