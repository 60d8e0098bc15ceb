"""The variables of regions.zarr that speak of pairs: rates, verdicts, the theory and the safe steps."""

import logging
from collections import defaultdict
from collections.abc import Callable
from itertools import product

import numpy as np

from spdesweep.analysis.edges import edge_variables
from spdesweep.analysis.exact_rates import exact_rates
from spdesweep.analysis.moments import moment_variables
from spdesweep.analysis.predictions import MEASURED_CONSTANTS, inequalities
from spdesweep.analysis.proofs import withdraw_contradicted
from spdesweep.analysis.rates import window_rates
from spdesweep.analysis.verdicts import advice_variables, verdict_variables
from spdesweep.model.cell import is_finished
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.rounds.brackets import Bisection
from spdesweep.store.results import Results
from spdesweep.store.store import Chunk
from spdesweep.sweep.dimensions import DT, DX, Index
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import MapCalls

log = logging.getLogger(__name__)


def _chunk_rates(sweep: Sweep, chunk: Chunk, time: np.ndarray) -> dict[str, np.ndarray]:
    """Fit together the cells that share their times: those of one step, and if it is tied of one Δx."""
    found: dict[str, np.ndarray] = defaultdict(lambda: np.empty(chunk.values["status"].shape))
    steps, widths = (range(sweep.shape[axis])[chunk.region[axis]] for axis in (DT, DX))
    for (row, step), (column, dx) in product(
        enumerate(steps), enumerate(widths if sweep.tied_steps else [0])
    ):
        own = *[slice(None)] * (len(sweep.shape) + DT), row, column if sweep.tied_steps else slice(None)
        cells = {name: values[own] for name, values in chunk.values.items()}
        for name, rates in window_rates(time[step, dx], sweep.dts[step, dx], sweep.spec.paths, cells).items():
            found[name][own] = rates
    return found


def _rates_and_constants(results: Results) -> dict[str, np.ndarray]:
    """Gather each window's rates, and the constants that were measured along its paths."""
    time = results.store.times()

    def of_chunk(chunk: Chunk) -> dict[str, np.ndarray]:
        found = _chunk_rates(results.sweep, chunk, time)
        for name in (*MEASURED_CONSTANTS, "pathwise_rate", "pathwise_se"):
            found[name] = np.where(is_finished(chunk.values["status"]).T, chunk.values[name].T, np.nan).T
        return found | {"lacks_ms_state": chunk.values["lacks_ms_state"]}

    return results.gathered(of_chunk)


def _bracket_values(sweep: Sweep, bisection_of: Callable[[Index], Bisection]) -> dict[str, np.ndarray]:
    shape = *sweep.shape[:DT], sweep.shape[DX]
    lines = {line: bisection_of(line) for line in np.ndindex(shape)}
    depth = max(len(bisection.tried) for bisection in lines.values())
    safe, unsafe = np.empty(shape), np.empty(shape)
    probe_dt = np.full((*shape, depth), np.nan)
    probe_verdict = np.full((*shape, depth), "", object)
    for line, bisection in lines.items():
        safe[line], unsafe[line] = bisection.safe, bisection.unsafe
        for number, (dt, verdict) in enumerate(bisection.tried):
            probe_dt[line][number] = dt
            probe_verdict[line][number] = verdict
    probes = {"probe_dt": probe_dt, "probe_verdict": probe_verdict} if depth else {}
    return {"dt_safe": safe, "dt_unsafe": unsafe, **probes}


def pair_values(adaptive: AdaptiveSweep, map_calls: MapCalls) -> dict[str, np.ndarray]:
    sweep = adaptive.results.sweep
    measured = _rates_and_constants(adaptive.results)
    bounds = inequalities(sweep, measured)
    rates = exact_rates(sweep, map_calls)
    cells = measured | bounds | rates | {"theory_notes": rates["theory_notes"] + bounds["theory_notes"]}
    findings = list(map(adaptive.judge.finding, np.ndindex(sweep.shape)))
    cells |= verdict_variables(sweep, findings)
    if faults := withdraw_contradicted(cells, sweep.dts):
        log.warning(f"{sweep.name}: {faults:,} proofs are withdrawn as contradicted. See theory_note.")
    cells["state_range"] = cells["state_range"][..., : max(len(m.stored_fields) for m in sweep.spec.model), :]
    cells |= moment_variables(sweep, cells, map_calls)
    cells |= advice_variables(sweep, findings, adaptive.equations, cells)
    cells |= edge_variables(sweep, cells, map_calls)
    return cells | _bracket_values(sweep, adaptive.refinement.bisection)
