"""Figures of any selection of a sweep. Each function takes a Dataset and returns a matplotlib Figure."""

from spdesweep.report.curves import decay
from spdesweep.report.fields import paths
from spdesweep.report.maps import region_map
from spdesweep.report.steps import safe_steps
from spdesweep.report.studies import errors, invariant_measure

__all__ = ["decay", "errors", "invariant_measure", "paths", "region_map", "safe_steps"]
