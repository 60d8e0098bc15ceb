"""Figures of any selection of a sweep. Each function takes a Dataset and returns a matplotlib Figure."""

from spdesweep.report.figures.curves import decay
from spdesweep.report.figures.fields import paths
from spdesweep.report.figures.maps import region_map
from spdesweep.report.figures.observables import observables
from spdesweep.report.figures.steps import safe_steps
from spdesweep.report.figures.studies import errors, invariant_measure

__all__ = ["decay", "errors", "invariant_measure", "observables", "paths", "region_map", "safe_steps"]
