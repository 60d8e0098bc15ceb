"""Saying what a run is doing, so that no long step or wait passes in silence."""

import logging

log = logging.getLogger(__name__)


def note_activity(text: str, share: float | None = None) -> None:
    """Say what is going on from now, and perhaps what `share` of it is done.

    A terminal shows this in one line that overwrites itself. Elsewhere it is printed after a silence.
    """
    log.info(text, extra={"is_activity": True, "share": share})
