"""Drawing the levels of one problem until a sum of their means is as exact as it must be."""

import math
from collections.abc import Generator, Iterable, Mapping
from functools import partial

from spdesweep.config.meshes import MAX_INTERVALS
from spdesweep.experiments.accuracy.comparison import obstacle_to_sharing
from spdesweep.experiments.means.chain import Chain
from spdesweep.experiments.means.difference import Pairing, Sums
from spdesweep.experiments.means.estimator import Combination
from spdesweep.experiments.means.levels import Along, Level, first_level
from spdesweep.experiments.means.sample import Sample
from spdesweep.model.cell import Cell
from spdesweep.reasons import Lack, Notes, because
from spdesweep.rounds.planner import FAILED_NOTE, Planner
from spdesweep.space.grid import lattice_width
from spdesweep.sweep.dimensions import Index
from spdesweep.sweep.step_cost import observing_seconds, path_work
from spdesweep.sweep.tasks import CellRef, Work

# Yields the work that it lacks, and is resumed once the workers have had their turn.
Drawing = Generator[list[Work], None, None]

# Calling the kernel for one block costs each of its paths this much.
_SECONDS_A_CALL = 1.5e-6
# In one round a sample grows by at most this factor, as its variance may be far off.
_MOST_GROWTH = 8
# Of the error that is aimed at: the share above which the bias calls for a further level, the most that it
# may leave to the paths, and what is aimed at so that one round suffices.
_BIAS_SHARE = 0.55
_MOST_BIAS_SHARE = 0.8
_MARGIN = 0.93
# Changes that do not fall are given up after this many halvings along their axis.
_HALVINGS_IN_VAIN = 5
_MOST_RESTARTS = 6
_MOST_NODES = 2**18
# A path's number has 32 bits.
_MOST_PATHS = 2**32 - 2**10
# Work that would take longer is out of reach.
_MOST_SECONDS = 1e6


class OutOfReach(Exception):
    def __init__(self, reason: Notes) -> None:
        self.reason = reason


class Levels:
    """The samples and chains of one problem. Cells that differ by powers of two share a chain."""

    def __init__(self, planner: Planner, place: Index) -> None:
        self.planner = planner
        self.place = place
        sweep = planner.sweep
        self.like = sweep.cell(place)
        self.is_of_equation = sweep.spec.reference == "equation"
        self.most_paths = max(sweep.spec.max_paths or _MOST_PATHS, sweep.spec.paths)
        self.most_steps = 10 * sweep.most_steps
        self.samples: dict[Pairing, Sample] = {}
        self.chains: dict[tuple[Level, float], Chain] = {}
        # What the paths that the present aim still lacks would take.
        self.seconds_left = math.nan

    def _seconds(self, pairing: Pairing) -> float:
        cells = pairing.cells(self.like)
        works = [path_work(cell, None) for cell in cells]
        # The Brownian tree draws and halves once more than the solutions do.
        total = max(float(work.seconds(0)) for work in works) * max(cell.steps for cell in cells)
        for cell, work in zip(cells, works, strict=True):
            watching = observing_seconds(cell.problem, list(cell.observables), cell.grid.size)
            total += _SECONDS_A_CALL + cell.steps * (float(work.seconds(1)) + watching)
        return total

    def sample_of(self, end: float, first: Level, second: Level | None) -> Sample:
        pairing = Pairing(first, second, end, self.is_of_equation)
        if pairing not in self.samples:
            self._refuse_too_fine(first.cell(self.like, end, self.is_of_equation), first.scheme is None)
            self.samples[pairing] = Sample(pairing, self.like, self._seconds(pairing))
        return self.samples[pairing]

    def _refuse_too_fine(self, cell: Cell, is_level: bool) -> None:
        grid = cell.grid
        is_too_fine = cell.steps > self.most_steps or grid.size > _MOST_NODES
        if self.is_of_equation and not is_too_fine:
            lattice = cell.space.grid(lattice_width(grid))
            has_waves = not cell.sigma or all(
                term.law.has_waves_on(lattice) for term in cell.problem.noise.terms
            )
            is_too_fine = grid.axes[0].intervals > MAX_INTERVALS or not has_waves
        if is_level and is_too_fine:
            raise OutOfReach(because(Lack.LEVEL_TOO_FINE, steps=cell.steps, nodes=grid.size))

    def draw(self, wanted: Mapping[Sample, float]) -> Drawing:
        """Bring each sample up to this many paths."""
        records = self.planner.records
        batches = [
            (sample, batch, batch.record_keys(self.like))
            for sample, paths in wanted.items()
            for batch in sample.batches_up_to(paths, self.most_paths)
        ]
        while lacking := [own for own in batches if not all(map(records.first, own[2]))]:
            if any(self.planner.has_failed(key) for *_, keys in lacking for key in keys):
                raise OutOfReach(FAILED_NOTE)
            ref = CellRef(self.place)
            yield [self.planner.work(ref, batch, len(batch.paths) * own.seconds) for own, batch, _ in lacking]
        for sample, _, keys in batches:
            for observable, record in zip(sample.sums, map(records.first, keys), strict=True):
                assert record
                sample.sums[observable] = sample.sums[observable].merged(Sums.of(record))
                if not sample.failures.any():
                    sample.failures = record["failures"]

    def begin(self, samples: Iterable[Sample]) -> Drawing:
        yield from self.draw(dict.fromkeys(samples, 1))

    def chain_of(self, cell: Cell, end: float) -> Generator[list[Work], None, Chain]:
        """Return the chain for a cell. Where its first levels fail, it starts from a smaller step."""
        if self.is_of_equation and (obstacle := obstacle_to_sharing(cell)):
            raise OutOfReach(obstacle)
        if (first := first_level(cell, end, self.is_of_equation)) is None:
            raise OutOfReach(because(Lack.FORCING_UNRESOLVED))
        level = first
        while (first, end) not in self.chains:
            if level.steps > first.steps << _MOST_RESTARTS:
                raise OutOfReach(because(Lack.REFERENCE_FAILS, steps=level.steps // 2))
            chain = Chain(level, partial(self.sample_of, end), self.is_of_equation)
            yield from self.begin(chain.samples)
            if not any(sample.failures.any() for sample in chain.samples):
                self.chains[first, end] = chain
            level = level.finer(Along.TIME)
        return self.chains[first, end]

    def _deepen(self, chain: Chain, sum_: Combination) -> Drawing:
        along = max(sum_.rests, key=lambda own: (sum_.rests[own].clear_doubt, sum_.rests[own].doubt))
        if sum_.rests[along].stalled_at and len(chain.along(along)) >= _HALVINGS_IN_VAIN:
            raise OutOfReach(because(Lack.LEVELS_STALL, axis=along.value, ratio=sum_.rests[along].stalled_at))
        # Until its new levels have paths, the chain must stay as it is for those who read it.
        deeper = chain.copy()
        deeper.deepen(along)
        yield from self.begin(deeper.samples)
        chain.adopt(deeper)

    def _affordable(self, wanted: dict[Sample, float]) -> dict[Sample, float]:
        lacking = {sample: paths for sample, paths in wanted.items() if paths > sample.paths}
        self.seconds_left = sum((paths - sample.paths) * sample.seconds for sample, paths in lacking.items())
        if not self.seconds_left < _MOST_SECONDS:
            raise OutOfReach(because(Lack.TOO_DEAR, hours=min(self.seconds_left, 1e30) / 3600))
        if all(sample.paths >= self.most_paths for sample in lacking):
            needed = max(lacking.values(), default=self.most_paths)
            raise OutOfReach(because(Lack.PATHS_LIMITED, needed=needed, seconds=self.seconds_left))
        return {sample: min(paths, _MOST_GROWTH * sample.paths) for sample, paths in lacking.items()}

    def improve(self, chain: Chain, aims: Iterable[tuple[Combination, float]]) -> Drawing:
        """Take one round towards these standard errors: a further level, or further paths.

        The round's sizes are fixed before any of its paths is drawn.
        """
        wanted: dict[Sample, float] = {}
        for sum_, aim in aims:
            estimate = sum_.estimate
            room = _MARGIN * math.sqrt(aim**2 - min(estimate.doubt, _MOST_BIAS_SHARE * aim) ** 2)
            if sum_.clear_doubt > _BIAS_SHARE * aim or (estimate.se > aim and estimate.sampling <= room):
                yield from self._deepen(chain, sum_)
                return
            of_tails = {sample: sample.paths_for_tail(sum_.observable) for sample in sum_.weights}
            for sample, paths in [*sum_.paths_for(room).items(), *of_tails.items()]:
                wanted[sample] = max(wanted.get(sample, 0), paths)
        yield from self.draw(self._affordable(wanted))
