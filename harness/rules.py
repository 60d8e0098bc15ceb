"""The rules behind the verdicts of nonlinear cells, each of which can be switched off."""

from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

from harness.calibration.tables import DECIDED
from spdesweep.experiments.contractivity import criteria, evidence, follow_up, warm_run
from spdesweep.experiments.contractivity.drift import StateAverages
from spdesweep.experiments.contractivity.evidence import Evidence
from spdesweep.experiments.contractivity.follow_up_run import FollowUpRun


class Rule(NamedTuple):
    """A function that tells something, and what it tells when it is switched off."""

    owner: Any
    function: str
    off: bool


RULES = {
    "vanished": Rule(criteria, "has_vanished", False),
    "steady rate": Rule(evidence, "rate_is_steady", True),
    "pairs merge": Rule(Evidence, "pairs_merge", False),
    "outgrown": Rule(criteria, "has_outgrown", False),
    "flat": Rule(criteria, "is_flat", False),
    "repeats": Rule(criteria, "repeats_itself", False),
    "stationary": Rule(criteria, "is_stationary", False),
    "trembles": Rule(criteria, "has_small_fluctuations", False),
    "states drift": Rule(StateAverages, "drift", False),
    "emerging field": Rule(evidence, "has_emerging_field", False),
    "noise can join": Rule(evidence, "noise_can_join", False),
    "all wells": Rule(evidence, "noise_joins_all_wells", True),
    "waited": Rule(evidence, "has_waited_for_noise", True),
    "rebound": Rule(criteria, "has_rebounded", False),
    "recurrent forcing": Rule(evidence, "forcing_is_recurrent", True),
    "moving average": Rule(evidence, "swings_slowly", False),
    "pairs differ": Rule(FollowUpRun, "_pairs_differ", False),
    "smooth pairs differ": Rule(FollowUpRun, "_smooth_pairs_differ", False),
    "seldom resampling": Rule(FollowUpRun, "_resamples_seldom", False),
    "plain round": Rule(follow_up, "may_be_level", False),
    "too slow": Rule(criteria, "drifts_too_slowly", False),
}


@contextmanager
def switched_off(name):
    owner, function, off = RULES[name]
    with (
        mock.patch.object(owner, function, lambda *_, **__: off),
        mock.patch.dict(warm_run._pilots, clear=True),
    ):
        yield


@contextmanager
def watching():
    """Give the set of rules that have told anything else than they would if they were off."""
    acted = set()

    def watched(name, real):
        def function(*arguments, **options):
            if bool(told := real(*arguments, **options)) != RULES[name].off:
                acted.add(name)
            return told

        return function

    with ExitStack() as stack:
        for name, (owner, function, _) in RULES.items():
            stack.enter_context(mock.patch.object(owner, function, watched(name, getattr(owner, function))))
        yield acted


def _judged(found):
    if found["verdict"] not in DECIDED:
        return "undecided"
    return "wrong" if found["contradicted"] else "right"


def without_each(measure, number, seed):
    """Judge a calibration's cell with all rules, and without each one that acted on it."""
    with watching() as acted:
        found = measure(number, seed)
    row = {"family": found["family"], "all rules": _judged(found), "work": found["pair_steps"]}
    for name in acted:
        with switched_off(name):
            found = measure(number, seed)
        row |= {name: _judged(found), f"work without {name}": found["pair_steps"]}
    return row
