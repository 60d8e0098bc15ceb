"""Figures of any selection of a sweep. Each function takes a Dataset and returns a matplotlib Figure."""

from spdesweep.report.curves import decay, paths
from spdesweep.report.maps import region_map
from spdesweep.report.steps import safe_steps

__all__ = ["decay", "paths", "region_map", "safe_steps"]
