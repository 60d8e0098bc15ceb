"""Gaussian elimination of a banded system across lanes, unrolled over the entries that can be nonzero.

There is no pivoting, as lanes cannot swap different rows; the caller checks the residual.
"""

from collections.abc import Iterable, Sequence

from spdesweep.jit.lanes import Memory, Mutable, Value

# A row's entries by their distance from the diagonal.
Entries = dict[int, Value]


def filled_pattern(pattern: Sequence[Iterable[int]]) -> list[list[int]]:
    """Return the distances that are nonzero at some point of the elimination, for rows that repeat `pattern`.

    >>> filled_pattern([[-2, 0, 1, 2], [-2, 0, 2]])
    [[-2, -1, 0, 1, 2], [-2, 0, 2]]
    """
    rows = [set(row) for row in pattern]
    count = 0
    while count != (count := sum(map(len, rows))):
        for f, row in enumerate(rows):
            for back in [d for d in row if d < 0]:
                row.update([back + d for d in rows[(f + back) % len(rows)] if d > 0])
    return [sorted(row) for row in rows]


class Elimination:
    """Each row is stored with a unit diagonal: its upper entries, then its right side at distance 0."""

    def __init__(self, pattern: Sequence[Iterable[int]]) -> None:
        self.pattern = filled_pattern(pattern)
        self.fields = len(pattern)
        kept = [(f, d) for f, row in enumerate(self.pattern) for d in row if d >= 0]
        self.slots = {key: index for index, key in enumerate(kept)}
        self.reach = max(abs(d) for row in self.pattern for d in row)
        self.margin = -(-self.reach // self.fields)

    def storage_rows(self, nodes: int) -> int:
        """Count the rows of storage, with a margin at each end that must stay zero."""
        return (nodes + 2 * self.margin) * len(self.slots)

    def start(self, storage: Memory) -> None:
        """Begin a sweep. The nearest node is carried in registers, and the others are loaded."""
        self.storage = storage.from_row(self.margin * len(self.slots))
        self.carried = {key: Mutable(storage.code.number(0)) for key in self.slots}

    def _row(self, node: Value, key: tuple[int, int]) -> Value:
        return node * len(self.slots) + self.slots[key]

    def _earlier(self, node: Value, row: int, distance: int, here: dict[tuple[int, int], Value]) -> Value:
        shift, field = divmod(row, self.fields)
        if shift == 0:
            return here[field, distance]
        if abs(shift) == 1:
            return self.carried[field, distance].value
        return self.storage[self._row(node + shift, (field, distance))]

    def forward(self, node: Value, rows: Sequence[Entries], right_sides: Sequence[Value]) -> None:
        here: dict[tuple[int, int], Value] = {}
        zero = node.code.number(0)
        for f, (given, right) in enumerate(zip(rows, right_sides, strict=True)):
            row = {d: given.get(d, zero) for d in self.pattern[f]}
            for back in [d for d in row if d < 0]:
                right = right - row[back] * self._earlier(node, f + back, 0, here)
                for d in [d for d in self.pattern[(f + back) % self.fields] if d > 0]:
                    row[back + d] = row[back + d] - row[back] * self._earlier(node, f + back, d, here)
            inverse = 1 / row[0]
            here.update({(f, d): (row[d] if d else right) * inverse for d in row if d >= 0})
        for key, value in here.items():
            self.storage[self._row(node, key)] = self.carried[key].value = value

    def backward(self, node: Value) -> list[Value]:
        """Return the solution at this node."""
        here: dict[tuple[int, int], Value] = {}
        for f in reversed(range(self.fields)):
            value = self.storage[self._row(node, (f, 0))]
            for d in [d for d in reversed(self.pattern[f]) if d > 0]:
                value = value - self.storage[self._row(node, (f, d))] * self._earlier(node, f + d, 0, here)
            here[f, 0] = value
        for key, value in here.items():
            self.carried[key].value = value
            if self.margin > 1:
                self.storage[self._row(node, key)] = value
        return [here[f, 0] for f in range(self.fields)]
