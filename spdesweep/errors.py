"""Faults that the user can mend. They are shown as one message, without a traceback."""

import difflib
from collections.abc import Iterable


class SweepError(Exception):
    """A run cannot go on; the message says why and what to do."""


class ConfigError(SweepError, ValueError):
    """A config is refused before any work starts."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The way out of a misspelt name.

    >>> suggest("thetta", ["theta", "dt"])
    'Did you mean "theta"?'
    """
    by_lower = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f'Did you mean "{by_lower[close[0]]}"?'
    return f"Use one of: {', '.join(by_lower.values())}."
