"""`spdesweep clean`: finding and deleting what a sweep's present config does not use."""

import shutil
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

from spdesweep.errors import SweepError
from spdesweep.files import discard_folder, files_under, flush_to_disk
from spdesweep.rounds.adaptive import AdaptiveSweep
from spdesweep.store.folder import Folder
from spdesweep.store.manifests import amend_manifest
from spdesweep.store.records import Records
from spdesweep.store.results import Results
from spdesweep.store.search_file import present_grid
from spdesweep.sweep.sweep import Sweep


class _Unused(NamedTuple):
    what: str
    paths: list[Path]

    @property
    def size(self) -> int:
        files = [path / name for path in self.paths for name in files_under(path)]
        return sum(file.stat().st_size for file in (*files, *filter(Path.is_file, self.paths)))


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.1f} MB"


def _unused_files(folder: Folder, digest: str, checkpoints_in_use: set[str]) -> list[_Unused]:
    checkpoints = [path for path in folder.checkpoints.glob("*") if path.stem not in checkpoints_in_use]
    logs = [path for path in folder.path.glob("logs/*-*.log") if digest not in path.name]
    found = [
        _Unused("set_aside/, the cells of other configs and releases", sorted(folder.set_aside.glob("*"))),
        _Unused("refined/, of an earlier release", sorted(folder.path.glob("refined"))),
        _Unused("checkpoints of other runs", checkpoints),
        _Unused("logs of other configs", logs),
    ]
    return [unused for unused in found if unused.paths]


def _thin_records(folder: Folder, records: Records, shares: dict[str, float]) -> None:
    """Rewrite files without their unused rows. The old ones go last, so a kill loses nothing."""
    added = [name for old in shares for name in records.save_used_rows(old)]
    flush_to_disk(folder.records)
    old = [folder.records / name for name in shares]
    amend_manifest(folder, "collect", old, [folder.records / name for name in added])
    for path in old:
        path.unlink(missing_ok=True)


def _delete(folder: Folder, path: Path) -> None:
    if path.is_dir():
        discard_folder(path, folder.work / "trash")
    else:
        path.unlink(missing_ok=True)


def clean(config: Sweep, folder: Folder, deletes: bool) -> Iterator[str]:
    """Say what this sweep does not use, and delete it if asked to."""
    sweep = present_grid(config, folder)
    if not folder.store.exists():
        yield f"{sweep.name}: has no results in {folder.path}."
        return
    if not folder.holds(sweep.digest):
        raise SweepError(
            f"{folder.path}: was last run with another config, so what this one uses is not known yet. "
            "Run it first; with --time-limit 0 nothing is simulated."
        )
    with folder.claim() if deletes else nullcontext():
        records = (results := Results(sweep, folder)).records
        adaptive = AdaptiveSweep(results)
        wanted = adaptive.lacking
        checkpoints = {work.experiment.checkpoint_key(sweep.cell(*work.ref)) for work in wanted}
        files = _unused_files(folder, config.digest, checkpoints)
        # What an unfinished run will ask for next depends on results that it does not have yet.
        shares = {} if wanted or adaptive.errors else records.unused_shares()
        sizes = {unused.what: float(unused.size) for unused in files}
        if shares:
            size = sum(share * (folder.records / name).stat().st_size for name, share in shares.items())
            sizes["records/, the follow-ups and studies of other configs"] = size
        if not sizes:
            yield f"{sweep.name}: nothing is unused."
        else:
            yield f"{sweep.name}: {_megabytes(sum(sizes.values()))} are not used by this config:"
            yield from (f"  {_megabytes(size)}: {what}" for what, size in sizes.items())
        if wanted or adaptive.errors:
            yield "  The sweep is unfinished and may yet need any of records/, which is kept."
        if sizes and not deletes:
            yield "  Add --yes to delete them."
        elif sizes:
            if shares:
                _thin_records(folder, records, shares)
            for path in (path for unused in files for path in unused.paths):
                _delete(folder, path)
            shutil.rmtree(folder.set_aside, ignore_errors=True)
            yield "  They are deleted."
