"""When a run with a `time_limit` stops simulating."""

import json
import math
import os
import time
from collections.abc import Mapping
from typing import NamedTuple

# The Snakemake that the user started sets this for all its jobs, on any node.
_DEADLINES = "SPDESWEEP_DEADLINES"
# A shorter turn would be spent on planning and on checkpoints.
_SHORTEST_TURN_SECONDS = 4.0


class Deadline(NamedTuple):
    """Two times in seconds since the epoch: when the present work is put aside, and when the run ends."""

    pause: float = math.inf
    end: float = math.inf

    @classmethod
    def after(cls, started: float, seconds: float | None) -> "Deadline":
        return cls() if seconds is None else cls(started + seconds, started + seconds)

    @property
    def is_set(self) -> bool:
        return self.end < math.inf

    @property
    def has_passed(self) -> bool:
        return time.time() >= self.pause

    def halved(self) -> "Deadline":
        """Pause after half the time that is left, so that cheap work of a later stage gets its turn."""
        now = time.time()
        turn = max((self.pause - now) / 2, _SHORTEST_TURN_SECONDS)
        return self._replace(pause=min(self.pause, now + turn))


NO_DEADLINE = Deadline()


def tell_jobs(deadlines: Mapping[str, Deadline]) -> None:
    """Pass on each sweep's deadline. As a rule's parameter it would count as a change of the results."""
    os.environ[_DEADLINES] = json.dumps(deadlines)


def deadline_of_job(name: str) -> Deadline:
    return Deadline(*json.loads(os.environ.get(_DEADLINES, "{}")).get(name, ()))
