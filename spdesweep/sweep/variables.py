"""The variables of sweep.zarr: each one's further dimensions, type, meaning and value while unwritten."""

from typing import Any, NamedTuple

import numpy as np

from spdesweep.config.sweep import PARAMETER_PREFIX


class Variable(NamedTuple):
    long_name: str
    dims: tuple[str, ...] = ()
    dtype: Any = "float64"
    fill: Any = np.nan


CURVE = ("sample",)
# Only a sweep with a rectangle has "y".
PATH = ("pair", "field", "sample", "y", "node")

# In the order of writing. The status comes last, so that it never outlives its data.
MEASURED = {
    "log_ms_gap": Variable("ln E‖U−Y‖²", CURVE),
    "log_ms_gap_se": Variable("standard error of ln E‖U−Y‖²", CURVE),
    "ms_state": Variable("E‖U‖²", CURVE),
    "ess": Variable("effective number of paths", CURVE),
    "rate_se": Variable("standard error of the slope of ln E‖U−Y‖² over the second half of the window"),
    "pathwise_rate": Variable("mean over pairs of the slope of ln‖U−Y‖² over the second half of the window"),
    "round_off": Variable("most that round-off can add to ln E‖U−Y‖² in one step"),
    "m1": Variable("M₁, the largest E‖R′(U)‖ over time"),
    "m2": Variable("M₂, the largest E‖R′(U)‖² over time"),
    "m_sup": Variable("largest ‖R′‖ met along the paths"),
    "mu": Variable("μ, the largest one-sided Lipschitz constant of R met along the paths"),
    "lipschitz": Variable("L, the largest σ²‖g′‖²·max Qᵢᵢ met along the paths"),
    "failed_share": Variable("share of the pairs that had failed by the window's end"),
    "failure_time": Variable("time at which the first pair failed"),
    "cpu_seconds": Variable("CPU seconds that the cell's window took"),
    "error": Variable("why the cell has the status error", dtype=str, fill=""),
    "status": Variable("state of the cell", dtype="int8", fill=0),
}

# What verdicts and bounds need besides. They lie in a group of their own, which xarray does not show.
INTERNAL = {
    "failure": Variable("how the first pair failed", dtype="int8", fill=0),
    "pathwise_se": Variable("standard error of pathwise_rate"),
    "seed_variance": Variable("least variance of the initial gap's white part"),
    "conserved_gap": Variable("sum of squares of the initial gap's conserved part"),
    "state_range": Variable("least and largest value of each field along the paths", ("own_field", "end")),
}
CHECKSUMS = {
    "checksum": Variable("1 + CRC-32 of a finished cell's values", dtype="int64", fill=0),
    "paths_checksum": Variable("1 + CRC-32 of a cell's saved paths", dtype="int64", fill=0),
}

SAVED_PATHS = {
    "u_path": Variable("U along the saved paths", PATH),
    "y_path": Variable("Y along the saved paths", PATH),
    "paths_saved": Variable("1 where u_path and y_path are written", dtype="int8", fill=0),
}

_COORDINATES = {
    "model": "model",
    "noise": "noise",
    "sigma": "noise amplitude σ",
    "scheme": "scheme",
    "theta": "implicitness θ",
    "dt": "time step Δt",
    "dx": "mesh width Δx",
    "time": "time",
    "field": "field",
    "x": "position",
    "y_position": "position along y",
}


def coordinate_name(name: str) -> str:
    return _COORDINATES.get(name) or name.replace(PARAMETER_PREFIX, "model parameter ", 1)
