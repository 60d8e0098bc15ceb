"""Withdrawing the proofs that a measurement contradicts."""

from collections.abc import MutableMapping

import numpy as np

from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING

FAULT = "The proof is withdrawn"


@np.errstate(all="ignore")
def withdraw_contradicted(cells: MutableMapping[str, np.ndarray], dt: np.ndarray) -> int:
    """Withdraw and count the contradicted proofs.

    Each is a fault, in spdesweep or in the proof's premises.
    """
    factor, is_global = cells["sharp_factor"], cells["sharp_global"]
    expands = np.isin(cells["verdict"], NOT_CONTRACTING)
    fault = "This is a fault; please report it."
    objections = {
        "a path left the domain of R or g. It speaks only of paths that stay inside.": is_global
        & (factor < 1)
        & cells["has_left_domain"],
        f"a constant along the paths exceeds its bound for all states. {fault}": cells["exceeds_global"],
        f"the gap does not contract. {fault}": is_global & (factor < 1) & expands,
        f"the exact linear rate exceeds it. {fault}": is_global
        & (np.exp(cells["linear_rate"] * dt) > factor * (1 + 1e-6)),
    }
    is_withdrawn = np.zeros(factor.shape, bool)
    for objection, applies in objections.items():
        cells["theory_note"][applies & ~is_withdrawn] = f"{FAULT}: {objection}"
        is_withdrawn |= applies
    cells["sharp_global"], cells["sharp_factor"] = (
        is_global & ~is_withdrawn,
        np.where(is_withdrawn, np.nan, factor),
    )
    return int(is_withdrawn.sum())
