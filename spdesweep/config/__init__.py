"""From a file as people type it to checked sweeps. Imports neither LLVM nor matplotlib."""
