"""Maps where time-stepping schemes keep stochastic reaction-diffusion PDEs mean-square contractive."""

import importlib
from typing import TYPE_CHECKING, Any

from spdesweep.errors import ConfigError, SweepError
from spdesweep.version import __version__

if TYPE_CHECKING:
    from spdesweep import plot
    from spdesweep.api import convergence_table, open_sweep, run

__all__ = ["ConfigError", "SweepError", "__version__", "convergence_table", "open_sweep", "plot", "run"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that reading a config waits for neither xarray nor matplotlib."""
    if name == "plot":
        return importlib.import_module("spdesweep.plot")
    if name in ("run", "open_sweep", "convergence_table"):
        return getattr(importlib.import_module("spdesweep.api"), name)
    raise AttributeError(f"module 'spdesweep' has no attribute {name!r}")
