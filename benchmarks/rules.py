"""What each rule behind the nonlinear verdicts is worth: the calibrations' cells are judged without it.

python -m benchmarks.rules [--cells 153] [--attractors 136] [--transients 100] [--seed 0] [--processes 2]
"""

from functools import partial

import pandas as pd

from benchmarks.options import options
from harness.calibration import nonlinear, transients, unseen
from harness.calibration.tables import table_of
from harness.rules import RULES, without_each


def worth(table: pd.DataFrame, rule: str) -> dict:
    cells = table[table[rule].notna()] if rule in table else table.iloc[:0]
    off = cells.get(rule, cells["all rules"])
    on = cells["all rules"]
    return {
        "acted on": len(cells),
        "wrong without": int(((off == "wrong") & (on != "wrong")).sum()),
        "undecided without": int(((off == "undecided") & (on == "right")).sum()),
        "decided without": int(((off == "right") & (on == "undecided")).sum()),
        "work without": cells.get(f"work without {rule}", cells.work).sum() / max(cells.work.sum(), 1),
    }


def main() -> None:
    given = options(__doc__, 153, attractors=136, transients=100)
    counts = {unseen: given["cells"], nonlinear: given["attractors"], transients: given["transients"]}
    tables = [
        table_of(partial(without_each, calibration.measure), range(count), given["seed"], given["processes"])
        for calibration, count in counts.items()
    ]
    table = pd.concat(tables, ignore_index=True)
    print(table["all rules"].value_counts().to_string())
    print(pd.DataFrame({rule: worth(table, rule) for rule in RULES}).T.round(2).to_string())


if __name__ == "__main__":
    main()
