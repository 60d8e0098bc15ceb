"""Withdrawing the proofs that a measurement contradicts."""

from collections.abc import MutableMapping

import numpy as np

from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.reasons import NoTheory, Quantity, because


@np.errstate(all="ignore")
def withdraw_contradicted(cells: MutableMapping[str, np.ndarray], dt: np.ndarray) -> int:
    """Withdraw and count the contradicted proofs.

    Each is a fault, in spdesweep or in the proof's premises.
    """
    factor, is_global = cells["sharp_factor"], cells["sharp_global"]
    expands = np.isin(cells["verdict"], NOT_CONTRACTING)
    objections = {
        NoTheory.PROOF_LEFT_DOMAIN: is_global & (factor < 1) & cells["has_left_domain"],
        NoTheory.CONSTANT_EXCEEDED: cells["exceeds_global"],
        NoTheory.GAP_CONTRADICTS: is_global & (factor < 1) & expands,
        NoTheory.RATE_CONTRADICTS: is_global & (np.exp(cells["linear_rate"] * dt) > factor * (1 + 1e-6)),
    }
    is_withdrawn = np.zeros(factor.shape, bool)
    for objection, applies in objections.items():
        cells["theory_notes"][applies & ~is_withdrawn] = because(objection).about(Quantity.PROOF)
        is_withdrawn |= applies
    cells["sharp_global"], cells["sharp_factor"] = (
        is_global & ~is_withdrawn,
        np.where(is_withdrawn, np.nan, factor),
    )
    return int(is_withdrawn.sum())
