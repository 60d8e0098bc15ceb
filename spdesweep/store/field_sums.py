"""The sums behind a cell's field statistics, folded in the order of its batches.

A record of the first k batches takes the place of theirs, so neither memory nor disk grows with the paths.
"""

from typing import NamedTuple

from spdesweep.experiments.contractivity.window import WindowBatch
from spdesweep.experiments.observables.curves import merged
from spdesweep.experiments.protocol import Record
from spdesweep.model.cell import Cell
from spdesweep.store.records import Records, save_records


class Folded(NamedTuple):
    # The sums of so many first batches.
    sums: Record | None
    batches: int


def _key_of_first(cell: Cell, batches: int) -> str:
    own = WindowBatch(batches - 1).by_product_key(cell, None)
    return own if batches == 1 else f"{own}-folded"


def _stored(records: Records, cell: Cell) -> Folded:
    for batches in range(cell.batches, 0, -1):
        if sums := records.first(_key_of_first(cell, batches)):
            return Folded(sums, batches)
    return Folded(None, 0)


def folded_batches(records: Records, cell: Cell) -> int:
    """Count the first batches whose own sums are no longer needed."""
    return _stored(records, cell).batches


def folded_sums(records: Records, cell: Cell) -> Folded:
    """Add to the stored sums those of the batches that follow, as far as there is no gap."""
    sums, batches = _stored(records, cell)
    while sums and (following := records.first(WindowBatch(batches).by_product_key(cell, None))):
        sums = merged(sums, following)
        batches += 1
    return Folded(sums, batches)


def fold(records: Records, cell: Cell) -> None:
    """Store a cell's sums as far as they can be folded, and delete the records that they replace."""
    sums, batches = folded_sums(records, cell)
    if not sums or batches == 1:
        return
    key = _key_of_first(cell, batches)
    if not records.first(key):
        records.scan(save_records(records.folder, [{**sums, "kind": "fields", "key": key}]))
    spent = {WindowBatch(index).by_product_key(cell, None) for index in range(batches)}
    records.delete(spent | {_key_of_first(cell, count) for count in range(1, batches)})
