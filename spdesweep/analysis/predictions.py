"""The theory of every cell, from the constants that were measured and those that hold for all states."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from spdesweep.config.sweep import Index, Sweep, sweep_from_json
from spdesweep.problem.intervals import Interval
from spdesweep.problem.schemes import SCHEMES
from spdesweep.problem.semidiscrete import System, system_of
from spdesweep.processes import call_each
from spdesweep.sweep.cost import analysis_seconds
from spdesweep.theory import paper, sharp
from spdesweep.theory.global_constants import global_constants
from spdesweep.theory.linear import linear_rate, semidiscrete_rate
from spdesweep.theory.linearisation import linearise
from spdesweep.theory.norms import Steps, better_factors

NEEDED = ("m1", "m2", "m_sup", "mu", "lipschitz", "state_range")
_SECONDS_A_PROCESS = 10


def _system(sweep: Sweep, model: int, noise: int, dx: int) -> System:
    problem = sweep.problems[model, noise]
    return system_of(problem, problem.model.grid(sweep.spec.dx[dx]))


def _exact_rates(
    config: str, model: int, noise: int, dx: int, sigma_index: int, steps: slice
) -> tuple[np.ndarray, float, str]:
    """linear_rate[scheme, theta, dt], semidiscrete_rate, and why they are NaN if they are."""
    sweep = sweep_from_json(config)
    spec, sigma = sweep.spec, sweep.spec.sigma[sigma_index]
    parts, obstacle = linearise(_system(sweep, model, noise, dx), sigma != 0)
    weights = [[(theta, SCHEMES[name].beta(theta)) for theta in spec.theta] for name in spec.scheme]
    distinct = {pair for row in weights for pair in row}
    rates = {pair: [linear_rate(parts, sigma, *pair, dt) for dt in spec.dt[steps]] for pair in distinct}
    return (
        np.array([[rates[pair] for pair in row] for row in weights]),
        semidiscrete_rate(parts, sigma),
        obstacle,
    )


def exact_rates(sweep: Sweep, processes: int) -> dict[str, np.ndarray]:
    linear, semidiscrete = np.full(sweep.shape, np.nan), np.full(sweep.shape, np.nan)
    note = np.full(sweep.shape, "", object)
    groups = [
        (sweep.json, m, n, d, s)
        for m, n in sweep.problems
        for d in range(len(sweep.spec.dx))
        for s in range(len(sweep.spec.sigma))
    ]
    processes = max(1, min(processes, int(analysis_seconds(sweep) / _SECONDS_A_PROCESS)))
    shares = min(len(sweep.spec.dt), math.ceil(processes / max(1, len(groups))))
    calls = [(*group, slice(share, None, shares)) for group in groups for share in range(shares)]
    for (_, m, n, d, s, steps), rates in zip(calls, call_each(_exact_rates, calls, processes), strict=True):
        linear[m, n, s, ..., steps, d], semidiscrete[m, n, s, ..., steps, d], obstacle = rates
        note[m, n, s, ..., d] = obstacle and f"There is no linear rate: {obstacle}."
    note[np.isnan(linear) & (note == "")] = (
        "There is no linear rate: the step is singular, or its eigenvalues are."
    )
    effect = np.full(sweep.shape, "", object)
    effect[(linear < 0) & (semidiscrete >= 0)] = "invents"
    effect[(linear >= 0) & (semidiscrete < 0)] = "destroys"
    return {
        "linear_rate": linear,
        "semidiscrete_rate": semidiscrete,
        "scheme_effect": effect,
        "theory_note": note,
    }


@np.errstate(all="ignore")
def _inequalities(sweep: Sweep, system: System, measured: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """For one model, noise and Δx, on arrays [sigma, scheme, theta, dt]."""
    spec, noise, known = sweep.spec, system.problem.noise, global_constants(system)
    theta, dt = np.array(spec.theta)[:, None], np.array(spec.dt)
    sigma = np.array(spec.sigma)[:, None, None, None]
    spectrum = system.problem.model.spectrum(system.grid)
    a, lambda_min = spectrum.max(), spectrum.min()
    slope = np.where(sigma == 0, 0, sigma**2 * known.g_slope**2 * noise.largest_variance(system.grid))
    proven: dict[str, Any] = {
        "mu": measured["mu"] if known.reaction_is_linear else known.mu,
        "m_sup": measured["m_sup"] if known.reaction_is_linear else known.m_sup,
        "lipschitz": measured["lipschitz"] if known.noise_is_linear else slope,
    }
    given = {name: np.where(np.isfinite(value), value, measured[name]) for name, value in proven.items()}
    exceeded = [measured[name] > value + 1e-6 * abs(value) + 1e-9 for name, value in proven.items()]
    visited = measured["state_range"][..., : len(spectrum), :]
    m1, m2, mu, lipschitz = measured["m1"], measured["m2"], given["mu"], given["lipschitz"]

    def by_scheme(**values: Any) -> np.ndarray:
        """The value named after each cell's scheme, or NaN for a scheme without such a theorem."""
        names = np.array(spec.scheme)[:, None, None]
        return np.select(
            [names == name for name in values], [np.asarray(v, float) for v in values.values()], np.nan
        )

    def sharp_factor(constants: Mapping[str, Any], extent: Interval | None) -> np.ndarray:
        c = sharp.Constants(lambda_min, a, symmetric=known.symmetric, **constants)
        better = better_factors(system, Steps(sigma, theta, dt), extent)
        return by_scheme(
            theta_maruyama=np.fmin(sharp.maruyama_factor(theta, dt, sharp.drift_of(c)), better.maruyama),
            theta_imex=np.fmin(sharp.imex_factor(theta, dt, c), better.imex),
        )

    maruyama = paper.maruyama_alpha(theta, dt, a, m2 if noise.is_additive else m1, lipschitz)
    imex, gamma = paper.imex_alpha(theta, dt, a, m1, lipschitz), paper.gamma(theta, dt, a, m2, mu, lipschitz)
    everywhere = sharp_factor(proven, None)
    on_paths = np.where(
        np.isnan(measured["mu"]), np.inf, sharp_factor(given, Interval(visited[..., 0], visited[..., 1]))
    )
    # A proof of contraction is worth more than a smaller factor that rests on measured constants.
    is_global = (everywhere < 1) | (np.isfinite(everywhere) & (everywhere <= on_paths))
    return {
        "exceeds_global": np.any(exceeded, axis=0),
        **given,
        "norm_a": a,
        "lambda_min": lambda_min,
        "alpha": by_scheme(theta_maruyama=maruyama.factor, theta_imex=imex.factor),
        "alpha_valid": by_scheme(theta_maruyama=maruyama.proof_holds, theta_imex=imex.proof_holds) == 1,
        "gamma": by_scheme(theta_maruyama=gamma.factor),
        "gamma_valid": by_scheme(theta_maruyama=gamma.proof_holds) == 1,
        "alpha_star": paper.alpha_star(a, mu, lipschitz),
        "sharp_factor": np.where(is_global, everywhere, on_paths),
        "sharp_global": is_global,
    }


def inequalities(sweep: Sweep, measured: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    groups: dict[str, dict[Index, Any]] = defaultdict(dict)
    for m, n in sweep.problems:
        for d in range(len(sweep.spec.dx)):
            part = {name: measured[name][m, n].take(d, axis=4) for name in NEEDED}
            for name, values in _inequalities(sweep, _system(sweep, m, n, d), part).items():
                groups[name][m, n, d] = values
    whole = {}
    for name, parts in groups.items():
        whole[name] = np.empty(sweep.shape, np.asarray(parts[0, 0, 0]).dtype)
        for (m, n, d), values in parts.items():
            whole[name][m, n, ..., d] = values
    return whole
