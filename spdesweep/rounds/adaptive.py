"""All planners of a sweep together."""

from collections.abc import Iterator

import numpy as np

from spdesweep.experiments.protocol import Record
from spdesweep.rounds.accuracy import AccuracyPlanner
from spdesweep.rounds.equations import EquationPlanner
from spdesweep.rounds.lyapunov import LyapunovPlanner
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
from spdesweep.sweep.tasks import CellRef, Work


class AdaptiveSweep:
    """Decides, from the results so far, which runs a sweep still needs.

    Every decision is read back from the records, so none depends on the workers or on the order in which they
    finish. `mask` selects whole lines along Δt, because a bisection reads every verdict of its line.
    """

    def __init__(self, results: Results, mask: np.ndarray | None = None, with_studies: bool = True) -> None:
        self.results, sweep, costs = results, results.sweep, Costs(results.sweep)
        judged = mask = np.ones(sweep.shape, bool) if mask is None else mask
        if with_studies and sweep.spec.stationary:
            judged = np.broadcast_to(mask.any(axis=(SCHEME, THETA, DT), keepdims=True), sweep.shape)
        self.windows = WindowPlanner(results, costs, judged, self._take_window)
        self.verdicts = VerdictPlanner(self.windows)
        self.equations = EquationPlanner(self.verdicts, mask)
        self.refinement = RefinementPlanner(self.verdicts)
        self.accuracy = AccuracyPlanner(self.windows, self.verdicts, mask)
        self.stationary = StationaryPlanner(self.windows, self.verdicts, mask)
        self.observables = ObservablePlanner(self.windows, mask)
        self.lyapunov = LyapunovPlanner(self.verdicts, self.equations)
        self.recommendations = RecommendationPlanner(self.accuracy, self.equations)
        # Each may use what those before it have found.
        self.planners: list[Planner] = [self.windows, self.verdicts, self.equations]
        studies = [
            (self.accuracy, sweep.spec.accuracy),
            (self.stationary, sweep.spec.stationary),
            (self.observables, sweep.has_path_statistics),
            (self.lyapunov, sweep.spec.lyapunov),
            (self.recommendations, sweep.spec.accuracy),
        ]
        self.planners += [planner for planner, is_asked in studies if is_asked and with_studies]
        self.planners.append(self.refinement)

    def _take_window(self, place: Index, window: Record) -> None:
        self.verdicts.judge(CellRef(place), window)
        for planner in (self.accuracy, self.observables, self.recommendations):
            if planner in self.planners:
                planner.take(place, window)

    @property
    def errors(self) -> list[str]:
        return [
            reason for planner in self.planners for reasons in planner.errors.values() for reason in reasons
        ]

    def wanted(self) -> list[Work]:
        """Read all records, and list the work that can start now."""
        self.results.records.scan()
        return list({work.key: work for planner in self.planners for work in planner.wanted()}.values())

    def rounds(self) -> Iterator[list[Work]]:
        """Yield work for the caller to do, until none is left. No work is yielded twice."""
        tried: set[str] = set()
        while works := [work for work in self.wanted() if work.key not in tried]:
            tried.update(work.key for work in works)
            yield works
