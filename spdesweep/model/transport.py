"""How fast a system carries each field along, beside how fast that field diffuses."""

from functools import lru_cache

import numpy as np

from spdesweep.model.regularity import first_order_slopes
from spdesweep.model.semidiscrete import System
from spdesweep.space.operators import diffusion_at_faces
from spdesweep.symbolic.expressions import POSITIONS, nodes


@lru_cache(maxsize=64)
def speeds_of(system: System) -> np.ndarray:
    """Return each field's largest speed, at its initial values and at those that its ends hold."""
    model = system.problem.model
    states = (field.initial[0] for field in model.fields), model.held_values
    return np.max([first_order_slopes(model, tuple(values)) for values in states], axis=0)


@np.errstate(all="ignore")
def peclet_numbers(system: System) -> np.ndarray:
    """Return each field's speed·Δx/d, or 0 if it has no diffusion or if advection can make no gap grow."""
    model = system.problem.model
    varies = not model.has_uniform_diffusion or set(POSITIONS) & set(nodes(system.problem.sources))
    if model.domain.is_translation_invariant and model.is_linear and not varies:
        return np.zeros(system.fields)
    least = np.array([diffusion_at_faces(field.linear_part, system.grid).min() for field in model.fields])
    return np.asarray(speeds_of(system) * system.grid.dx / np.where(least > 0, least, np.inf))
