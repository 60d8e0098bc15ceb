"""How far the search of a sweep with `auto` axes has got."""

import json
from contextlib import suppress

from spdesweep.files import replacing
from spdesweep.store.folder import Folder
from spdesweep.sweep.searched import extent_of, first_grid, grid_of
from spdesweep.sweep.sweep import Sweep


def present_grid(sweep: Sweep, folder: Folder) -> Sweep:
    """Return the explicit sweep that the folder's stores hold for this config, or are about to."""
    if sweep.automatic:
        # Without this file the search starts again, and finds its results in the stores.
        with suppress(OSError, ValueError, KeyError, TypeError):
            if grid := grid_of(sweep, json.loads(folder.search_file.read_text())[sweep.digest]):
                return grid
    return first_grid(sweep)


def note_grid(sweep: Sweep, folder: Folder, grid: Sweep) -> None:
    with replacing(folder.search_file) as scratch:
        scratch.write_text(json.dumps({sweep.digest: extent_of(grid, sweep.automatic)}))
