"""Faults in wording or drawing one part of the report, which must not cost the user the other parts."""

import logging
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from spdesweep.errors import SweepError

log = logging.getLogger(__name__)


class Faults:
    def __init__(self) -> None:
        # A message and its traceback, by the part that is missing.
        self.found: dict[str, tuple[str, str]] = {}

    @contextmanager
    def spared(self, part: str) -> Iterator[None]:
        """Go on after the block if it fails. A full disk or a damaged store still ends the job."""
        try:
            yield
        except (OSError, SweepError):
            raise
        except Exception as error:
            fault = f"{type(error).__name__}: {error}"[:300]
            message = f"{part} could not be made ({fault}). The results are whole. Please report this fault."
            self.found[part] = message, traceback.format_exc()

    def tell(self, name: str) -> None:
        """Warn of each fault, and keep its traceback in the log."""
        for message, details in self.found.values():
            log.warning(f"{name}: warning: {message}")
            log.debug(details)
