"""All planners of a sweep together."""

import numpy as np

from spdesweep.experiments.protocol import Record
from spdesweep.rounds.accuracy import AccuracyPlanner
from spdesweep.rounds.equations import EquationPlanner
from spdesweep.rounds.judge import Judge
from spdesweep.rounds.lyapunov import LyapunovPlanner
from spdesweep.rounds.means import MeanPlanner
from spdesweep.rounds.observables import ObservablePlanner
from spdesweep.rounds.planner import Planner
from spdesweep.rounds.recommendations import RecommendationPlanner
from spdesweep.rounds.refinement import RefinementPlanner
from spdesweep.rounds.stationary import StationaryPlanner
from spdesweep.rounds.verdicts import VerdictPlanner
from spdesweep.rounds.windows import WindowPlanner
from spdesweep.store.results import Results
from spdesweep.sweep.cost import Costs
from spdesweep.sweep.dimensions import DT, SCHEME, THETA, Index
from spdesweep.sweep.sweep import Sweep
from spdesweep.sweep.tasks import CellRef, Work

STUDIES = (
    AccuracyPlanner,
    MeanPlanner,
    StationaryPlanner,
    ObservablePlanner,
    LyapunovPlanner,
    RecommendationPlanner,
)


def stages_of(sweep: Sweep) -> list[type[Planner]]:
    """List the planners that a sweep has work for. Each may use what those before it have found."""
    spec = sweep.spec
    are_asked: dict[type[Planner], object] = {
        WindowPlanner: True,
        VerdictPlanner: spec.contractivity,
        EquationPlanner: spec.contractivity,
        AccuracyPlanner: spec.measures_errors and not spec.tolerances,
        MeanPlanner: spec.tolerances,
        StationaryPlanner: spec.stationary,
        ObservablePlanner: sweep.has_path_statistics,
        LyapunovPlanner: spec.lyapunov,
        RecommendationPlanner: spec.measures_errors and not spec.tolerances,
        RefinementPlanner: spec.refine,
    }
    return [kind for kind, is_asked in are_asked.items() if is_asked]


class AdaptiveSweep:
    """Decides, from the results so far, which runs a sweep still needs.

    Every decision is read back from the records, so none depends on the workers or on the order in which they
    finish. `mask` selects whole lines along Δt, because a bisection reads every verdict of its line.
    """

    def __init__(
        self,
        results: Results,
        mask: np.ndarray | None = None,
        with_studies: bool = True,
        is_last_grid: bool = True,
    ) -> None:
        self.results = results
        sweep = results.sweep
        costs = Costs(results.sweep)
        judged = self.mask = mask = np.ones(sweep.shape, bool) if mask is None else mask
        if with_studies and sweep.spec.stationary:
            judged = np.broadcast_to(mask.any(axis=(SCHEME, THETA, DT), keepdims=True), sweep.shape)
        self.windows = WindowPlanner(results, costs, judged, self._take_window)
        self.verdicts = VerdictPlanner(self.windows)
        self.equations = EquationPlanner(self.windows, mask)
        self.accuracy = AccuracyPlanner(self.windows, mask)
        self.means = MeanPlanner(self.windows, mask, is_last_grid)
        self.stationary = StationaryPlanner(self.windows, self.verdicts, mask)
        self.observables = ObservablePlanner(self.windows, mask)
        self.lyapunov = LyapunovPlanner(self.verdicts, self.equations)
        self.judge = Judge(self.verdicts, [self.accuracy, self.means, self.stationary, self.lyapunov])
        self.recommendations = RecommendationPlanner(self.accuracy, self.equations, self.judge)
        self.refinement = RefinementPlanner(self.windows, self.judge)
        made = {type(own): own for own in vars(self).values() if isinstance(own, Planner)}
        self.planners = [made[kind] for kind in stages_of(sweep) if with_studies or kind not in STUDIES]
        self.read()

    def _take_window(self, place: Index, window: Record) -> None:
        self.verdicts.judge(CellRef(place), window)
        for planner in (self.accuracy, self.means, self.observables, self.recommendations):
            if planner in self.planners:
                planner.take(place, window)

    @property
    def errors(self) -> list[str]:
        return [
            reason for planner in self.planners for reasons in planner.errors.values() for reason in reasons
        ]

    def read(self) -> None:
        """Take in the records that have come since the last reading."""
        self.results.records.scan()
        for planner in self.planners:
            planner.read()

    @property
    def lacking(self) -> list[Work]:
        """List the work that can start now."""
        return list({work.key: work for planner in self.planners for work in planner.lacking}.values())

    def pending(self) -> dict[str, int]:
        """Count for each stage the cells that lacked its result at the last reading."""
        places = list(map(tuple, np.argwhere(self.mask & self.results.sweep.counted).tolist()))
        return {planner.stage: sum(map(planner.is_pending, places)) for planner in self.planners}
