"""The rule `verify`."""

import logging
from collections import Counter

from spdesweep.errors import SweepError
from spdesweep.store.folder import Folder

log = logging.getLogger(__name__)


def verify(folder: Folder) -> None:
    """Fail if any cell ended in error. This comes last, so that the other cells still get their maps."""
    if reasons := folder.failures():
        listed = "".join(f"\n  {count:,} × {reason}" for reason, count in Counter(reasons).most_common(5))
        fault = f"{len(reasons):,} cells ended in error; the same command retries them."
        raise SweepError(f"{folder.path.name}: {fault}{listed}")
    log.debug(f"{folder.path.name}: no cell ended in error")
