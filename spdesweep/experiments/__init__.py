"""The kinds of run that a cell can be given, all behind the interface of protocol.py."""
