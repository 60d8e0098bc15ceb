"""Independent samples with less variance and the same mean, from companions of mean zero."""

import numpy as np

_SAMPLES_A_CONTROL = 3
# A smaller gain may be chance.
_LEAST_GAIN = 1.5


def controlled(values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Subtract the least-squares multiple of controls [sample, control], if that gains enough.

    Each sample's coefficients are fitted to the other samples, so the result has no bias and its scatter is
    not flattered by the fit.

    >>> noise = np.random.default_rng(0).normal(size=(50, 1))
    >>> controlled(2 + 3 * noise[:, 0], noise)[:3].round(9).tolist()
    [2.0, 2.0, 2.0]
    """
    sizes = np.sqrt(np.mean(controls**2, axis=0))
    controls = controls[:, sizes > 0] / sizes[sizes > 0]
    if not (np.isfinite(sizes).all() and 0 < _SAMPLES_A_CONTROL * controls.shape[1] <= len(values)):
        return values
    design = np.column_stack([np.ones(len(values)), controls])
    inverse = np.linalg.pinv(design, rtol=1e-7)
    leverage = np.einsum("ij,ji->i", design, inverse)
    fitted = inverse @ values
    without_own = fitted - inverse.T * ((values - design @ fitted) / (1 - leverage))[:, None]
    adjusted = values - np.einsum("ij,ij->i", controls, without_own[:, 1:])
    return np.asarray(adjusted) if _LEAST_GAIN * adjusted.var() < values.var() else values
