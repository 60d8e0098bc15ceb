"""Maps where time-stepping schemes keep stochastic reaction-diffusion PDEs mean-square contractive."""

import importlib
from typing import TYPE_CHECKING, Any

from spdesweep.errors import ConfigError, SweepError
from spdesweep.version import __version__

if TYPE_CHECKING:
    from spdesweep import plot
    from spdesweep.api import answer, convergence_table, open_sweep, run, stability_region
    from spdesweep.paths.dataset import simulate

__all__ = [
    "ConfigError",
    "SweepError",
    "__version__",
    "answer",
    "convergence_table",
    "open_sweep",
    "plot",
    "run",
    "simulate",
    "stability_region",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that reading a config waits for neither xarray nor matplotlib."""
    if name == "plot":
        return importlib.import_module("spdesweep.plot")
    if name == "simulate":
        return importlib.import_module("spdesweep.paths.dataset").simulate
    if name in ("answer", "run", "open_sweep", "convergence_table", "stability_region"):
        return getattr(importlib.import_module("spdesweep.api"), name)
    raise AttributeError(f"module 'spdesweep' has no attribute {name!r}")
