"""Figures of any selection of a sweep. Each function takes a Dataset and returns a matplotlib Figure."""

from spdesweep.report.figures.curves import decay
from spdesweep.report.figures.distributions import distribution
from spdesweep.report.figures.errors import errors
from spdesweep.report.figures.fields import paths
from spdesweep.report.figures.levels import levels
from spdesweep.report.figures.maps import region_map
from spdesweep.report.figures.measures import invariant_measure
from spdesweep.report.figures.observables import observables
from spdesweep.report.figures.stability import stability_region
from spdesweep.report.figures.steps import safe_steps

__all__ = [
    "decay",
    "distribution",
    "errors",
    "invariant_measure",
    "levels",
    "observables",
    "paths",
    "region_map",
    "safe_steps",
    "stability_region",
]
