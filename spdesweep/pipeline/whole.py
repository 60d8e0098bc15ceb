"""All stages in one process, which so imports once and reads each result once."""

from functools import cache, partial

from spdesweep.analysis.exact_rates import exact_rates
from spdesweep.config.sweep import Sweep
from spdesweep.pipeline.aggregate import aggregate
from spdesweep.pipeline.publish import DRAWING_MODULES, drawing, results_in, write_report
from spdesweep.pipeline.simulate import Workers, simulate_all
from spdesweep.processes import Helpers
from spdesweep.sweep.cost import analysis_seconds, drawing_seconds
from spdesweep.sweep.folder import Folder


def helpers_for(sweep: Sweep, cores: int, forks: bool) -> Helpers:
    return Helpers(cores, analysis_seconds(sweep) + drawing_seconds(sweep), forks, DRAWING_MODULES)


def compute(sweep: Sweep, folder: Folder, workers: Workers, helpers: Helpers) -> None:
    """Up to the tables, which wait to be delivered."""
    # The helpers start on these when the windows are done, and this process alone is busy with judging them.
    rates = cache(partial(exact_rates, sweep, helpers))
    inquiry = simulate_all(sweep, folder, workers, rates)
    aggregate(sweep, folder, workers, rates(), inquiry)


def publish(folder: Folder, workers: Workers, helpers: Helpers) -> None:
    """The figures and the report, likewise. The workers are stopped meanwhile."""
    dataset = results_in(folder)
    with drawing(folder, dataset, helpers):
        workers.close()
        write_report(folder, dataset)
