"""Every cell's inequalities, from the constants that were measured and those that hold for all states."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from spdesweep.model.forms import stepped
from spdesweep.model.problem import Problem, jumps
from spdesweep.model.semidiscrete import System, system_of
from spdesweep.reasons import NO_NOTES, Notes, NoTheory, Quantity, because
from spdesweep.schemes.scheme import Scheme
from spdesweep.space.grid import Grid
from spdesweep.space.operators import MOST_DENSE_NODES
from spdesweep.sweep.dimensions import DX, SIGMA, Index
from spdesweep.sweep.sweep import Sweep
from spdesweep.symbolic.intervals import Interval
from spdesweep.theory import paper, sharp
from spdesweep.theory.coverage import Coverage, coverage_of
from spdesweep.theory.global_constants import GlobalConstants, global_constants
from spdesweep.theory.norms import Steps, better_factor

MEASURED_CONSTANTS = ("m1", "m2", "m_sup", "mu", "lipschitz", "state_range")

Values = dict[str, Any]


def _sharp_factor(
    system: System, steps: Steps, coverage: Coverage, c: sharp.Constants, extent: Interval | None
) -> Any:
    if coverage.sharp == "maruyama":
        plain = sharp.maruyama_factor(steps.theta, steps.dt, sharp.drift_of(c))
    elif coverage.sharp == "imex":
        plain = sharp.imex_factor(steps.theta, steps.dt, c)
    else:
        plain = sharp.exponential_factor(steps.dt, c)
    return (
        np.fmin(plain, better_factor(coverage.sharp, system, steps, extent))
        if coverage.in_any_norm
        else plain
    )


def _of_the_paper(system: System, steps: Steps, kind: str, c: Values) -> Values:
    a = c["norm_a"]
    alpha = paper.Bound(np.nan, False)
    gamma = alpha
    head = (steps.theta, steps.dt, a)
    if kind == "maruyama":
        alpha = paper.maruyama_alpha(
            *head, c["m2" if system.problem.noise.is_additive else "m1"], c["lipschitz"]
        )
        gamma = paper.gamma(*head, c["m2"], c["mu"], c["lipschitz"])
    elif kind == "imex":
        alpha = paper.imex_alpha(*head, c["m1"], c["lipschitz"])
    return dict(zip(("alpha", "alpha_valid", "gamma", "gamma_valid"), (*alpha, *gamma), strict=True))


def _proven(system: System, known: GlobalConstants, sigma: np.ndarray, measured: Values) -> Values:
    variance = system.problem.noise.largest_variance(system.grid)
    slope = np.where(sigma == 0, 0, sigma**2 * known.g_slope**2 * variance)
    return {
        "mu": measured["mu"] if known.reaction_is_linear else known.mu,
        "m_sup": measured["m_sup"] if known.reaction_is_linear else known.m_sup,
        "lipschitz": measured["lipschitz"] if known.noise_is_linear else slope,
    }


def _without_jumps(system: System, sigma: np.ndarray, measured: Values) -> Values:
    """Discard the measured constants of a term that jumps, as a slope says nothing of a jump."""
    if jumps(system.problem.model.reactions + system.problem.model.reacting_ends):
        measured = measured | {name: measured[name] * np.nan for name in ("m1", "m2", "m_sup", "mu")}
    if jumps(system.problem.noise.g):
        measured = measured | {"lipschitz": np.where(sigma == 0, measured["lipschitz"], np.nan)}
    return measured


def _without_any_bound(system: System) -> Notes:
    if system.problem.noise.is_transport:
        return because(NoTheory.TRANSPORT_NOISE)
    if system.operator.is_symmetric:
        return NO_NOTES
    if system.operator.joins_fields:
        return because(NoTheory.COUPLED_OPERATOR)
    if system.operator.fits_densely or not system.problem.model.is_coupled:
        return because(NoTheory.NOT_SYMMETRIC)
    return because(NoTheory.SPECTRUM_TOO_LARGE, most=MOST_DENSE_NODES)


def _left_out(system: System, coverage: Coverage) -> Notes:
    if not coverage.paper:
        missing = Quantity.PAPERS_BOUNDS if coverage.sharp else Quantity.BOUNDS
        return because(NoTheory.SCHEME_NOT_COVERED).about(missing)
    if not system.problem.model.has_measured_slopes:
        return because(NoTheory.SLOPES_NOT_MEASURED).about(Quantity.PAPERS_BOUNDS)
    return NO_NOTES


@np.errstate(all="ignore")
def inequalities_of(system: System, scheme: Scheme, steps: Steps, measured: Values) -> Values:
    """Evaluate all inequalities for one problem, scheme and Δx, on arrays [sigma, theta, dt]."""
    known = global_constants(system)
    measured = _without_jumps(system, steps.sigma, measured)
    coverage = coverage_of(scheme)
    if coverage.theta is not None:
        steps = steps._replace(theta=np.full_like(steps.theta, coverage.theta))
    proven = _proven(system, known, steps.sigma, measured)
    spectrum = system.spectrum
    # Its constants are those of another drift than the one that the inequalities are about.
    has_own_drift = (scheme.calculus != "ito" and not system.problem.noise.is_additive) & (steps.sigma != 0)
    proven |= {name: np.where(has_own_drift, np.inf, proven[name]) for name in ("mu", "m_sup")}
    given = {name: np.where(np.isfinite(value), value, measured[name]) for name, value in proven.items()}
    exceeded = [measured[name] > value + 1e-6 * abs(value) + 1e-9 for name, value in proven.items()]
    found: Values = {"m1": measured["m1"], "m2": measured["m2"], **given}
    found |= {
        "norm_a": system.operator.norm,
        "lambda_min": system.operator.least,
        "exceeds_global": np.any(exceeded, axis=0),
    }
    found |= _of_the_paper(system, steps, coverage.paper, found)
    found["alpha_star"] = np.where(
        has_own_drift, np.nan, paper.alpha_star(found["norm_a"], given["mu"], given["lipschitz"])
    )
    does_jump = bool(jumps(system.problem.model.reactions + system.problem.model.reacting_ends)) | (
        system.problem.has_jumps & (steps.sigma != 0)
    )
    of_jump = np.array(because(NoTheory.JUMPS).about(Quantity.BOUNDS))
    found["theory_notes"] = np.where(does_jump, of_jump, np.array(_left_out(system, coverage)))
    if reason := _without_any_bound(system):
        found["theory_notes"] = np.array(reason.about(Quantity.BOUNDS))
        found |= dict.fromkeys(("alpha", "gamma", "alpha_star"), np.nan)
        return (
            found
            | dict.fromkeys(("alpha_valid", "gamma_valid", "sharp_global"), False)
            | {"sharp_factor": np.nan}
        )
    if not coverage.sharp:
        return found | {"sharp_factor": np.nan, "sharp_global": False}

    def factor(constants: Values, extent: Interval | None) -> Any:
        c = sharp.Constants(found["lambda_min"], found["norm_a"], symmetric=known.symmetric, **constants)
        return _sharp_factor(system, steps, coverage, c, extent)

    visited = measured["state_range"][..., : len(spectrum), :]
    everywhere = factor(proven, None)
    on_paths = np.where(
        np.isnan(measured["mu"]), np.inf, factor(given, Interval(visited[..., 0], visited[..., 1]))
    )
    # A proof of contraction is worth more than a smaller factor that rests on measured constants.
    is_global = ((everywhere < 1) | (np.isfinite(everywhere) & (everywhere <= on_paths))) & ~does_jump
    best = np.where(does_jump, np.nan, np.where(is_global, everywhere, on_paths))
    return found | {"sharp_factor": best, "sharp_global": is_global}


def in_ito_form(problem: Problem, grid: Grid, sigma: float) -> System:
    return system_of(stepped(problem, grid, sigma, "ito") if sigma else problem, grid)


def _systems(sweep: Sweep, head: Index, dx: int) -> Iterator[tuple[System, list[int]]]:
    """List the systems in Itô's form, each with the places along σ that have it."""
    groups = defaultdict(list)
    for index, sigma in enumerate(sweep.spec.sigma):
        place = (*head, index, 0, 0, 0, dx)
        groups[in_ito_form(sweep.problem(place), sweep.grid(place), sigma)].append(index)
    return iter(groups.items())


def inequalities(sweep: Sweep, measured: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    spec = sweep.spec
    whole = dict[str, np.ndarray]()
    for *head, dx in np.ndindex(*sweep.shape[:SIGMA], sweep.shape[DX]):
        for system, sigmas in _systems(sweep, tuple(head), dx):
            for index, scheme in enumerate(sweep.schemes):
                theta = np.array(spec.theta if scheme.has_theta else [1], float)
                steps = Steps(np.array(spec.sigma)[sigmas, None, None], theta[:, None], sweep.dts[:, dx])
                cells = (*head, sigmas, index, slice(None), slice(None), dx)
                part = {name: measured[name][cells] for name in MEASURED_CONSTANTS}
                for name, values in inequalities_of(system, scheme, steps, part).items():
                    if name not in whole:
                        whole[name] = np.empty(sweep.shape, np.asarray(values).dtype)
                    whole[name][cells] = values
    return whole
