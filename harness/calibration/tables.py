"""The cells of a calibration, measured on Dask workers and put in a table."""

import tempfile
from pathlib import Path

import pandas as pd

from spdesweep.execution.workers import Workers
from spdesweep.experiments.contractivity.verdicts import NOT_CONTRACTING
from spdesweep.store.folder import Folder

DECIDED = ["contractive", *NOT_CONTRACTING]


def table_of(measure, numbers, seed, processes):
    calls = [(number, seed) for number in numbers]
    with tempfile.TemporaryDirectory() as scratch, Workers(processes) as workers:
        (folder := Folder(Path(scratch))).work.mkdir()
        return pd.DataFrame(workers.map(folder, measure, calls, seconds=len(calls)))


def tabulate(measure, numbers, seed, processes):
    table = table_of(measure, numbers, seed, processes)
    return table.assign(decided=table.verdict.isin(DECIDED))
