"""Withdrawing the proofs that a measurement contradicts."""

from collections.abc import MutableMapping

import numpy as np

FAULT = "The proof is withdrawn"


@np.errstate(all="ignore")
def withdraw_contradicted(cells: MutableMapping[str, np.ndarray], dt: np.ndarray) -> int:
    """Returns how many there were. Each is a fault, in spdesweep or in the proof's premises."""
    factor, is_global = cells["sharp_factor"], cells["sharp_global"]
    expands = (cells["verdict"] == "non_contractive") | (cells["verdict"] == "diverged")
    objections = {
        "a constant along the paths exceeds its bound for all states": cells["exceeds_global"],
        "the gap does not contract": is_global & (factor < 1) & expands,
        "the exact linear rate exceeds it": is_global
        & (np.exp(cells["linear_rate"] * dt) > factor * (1 + 1e-6)),
    }
    is_withdrawn = np.zeros(factor.shape, bool)
    for objection, applies in objections.items():
        cells["theory_note"][applies & ~is_withdrawn] = (
            f"{FAULT}: {objection}. This is a fault; please report it."
        )
        is_withdrawn |= applies
    cells["sharp_global"], cells["sharp_factor"] = (
        is_global & ~is_withdrawn,
        np.where(is_withdrawn, np.nan, factor),
    )
    return int(is_withdrawn.sum())
