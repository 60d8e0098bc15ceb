"""Faults that the user can mend. They are shown as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class SweepError(Exception):
    """A run cannot go on; the message says why and what to do."""


class ConfigError(SweepError, ValueError):
    """A config is refused before any work starts."""


def _is_slip(word: str, choice: str) -> bool:
    """Tell whether two names are a letter or two apart. Implicit and explicit may both be meant."""
    longest = max(len(word), len(choice))
    matches = sum(block.size for block in difflib.SequenceMatcher(None, word, choice).get_matching_blocks())
    return longest - matches <= (longest > 2) + (longest > 8 and word[:2] == choice[:2])


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the way out of a misspelt name.

    >>> suggest("thetta", ["theta", "dt"]), suggest("nodes", ["noise", "dt"])
    ('Did you mean "theta"?', 'Use one of: noise, dt.')
    """
    choices = list(choices)
    close = [choice for choice in choices if _is_slip(word.lower()[:100], choice.lower())]
    return f'Did you mean "{close[0]}"?' if len(close) == 1 else f"Use one of: {', '.join(choices)}."
