"""Make sweep.zarr match a config, keeping every finished cell.

A new store is built beside the old one, from all stores there are. The old one is then renamed into
set_aside/ and the new one into its place, so after a kill at any point planning simply starts again.
"""

import itertools
import json
import logging
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spdesweep.config.sweep import DIMS, Sweep
from spdesweep.files import discard_folder, flush_to_disk, locked
from spdesweep.problem.cell import is_finished
from spdesweep.sweep.folder import Folder
from spdesweep.sweep.store import Region, Store, create_store
from spdesweep.sweep.variables import MEASURED

log = logging.getLogger(__name__)


def _labels(store: Store) -> tuple[Any, np.ndarray, list[list[Any]]]:
    """What identifies a store's cells: for all alike, for each model and noise, and along the other axes."""
    config = json.loads(store.attributes["config"])
    common = store.attributes["numerics_version"], config["paths"], config["samples"], config["seed"]
    problems = np.reshape(json.loads(store.attributes["problems"]), store.shape[:2])
    axes = {dim: config[dim] for dim in DIMS[2:]}
    axes["dt"] = list(zip(axes["dt"], np.nanmax(store.read("time"), axis=1), strict=True))
    return common, problems, list(axes.values())


class _Donor:
    """An earlier store, and where its cells belong in the new one."""

    def __init__(self, path: Path, target: Store) -> None:
        self.store, self.target = Store(path), target
        self.finished = is_finished(self.store.read("status"))
        self.left_behind = self.finished.copy()
        (common, self.problems, axes), (new_common, self.new_problems, new_axes) = map(
            _labels, (self.store, target)
        )
        self.positions = []
        for axis, new_axis in zip(axes, new_axes, strict=True):
            known = {label: i for i, label in enumerate(axis)} if common == new_common else {}
            self.positions.append(np.array([known.get(label, -1) for label in new_axis]))

    def overlaps(self, region: Region) -> Iterator[tuple[Any, Any]]:
        """Pairs of outer indices, into this store and into the chunk at `region` of the new one."""
        wanted = [positions[part] for positions, part in zip(self.positions, region[2:], strict=True)]
        if all((positions >= 0).any() for positions in wanted):
            for (m, n), digest in np.ndenumerate(self.new_problems[region[:2]]):
                for old_m, old_n in np.argwhere(self.problems == digest):
                    source = np.array([old_m]), np.array([old_n]), *(p[p >= 0] for p in wanted)
                    yield source, ([m], [n], *(np.flatnonzero(p >= 0) for p in wanted))

    def fill(self, region: Region, blocks: dict[str, np.ndarray]) -> None:
        for source, place in self.overlaps(region):
            self.left_behind[np.ix_(*source)] = False
            take = self.finished[np.ix_(*source)] & ~is_finished(blocks["status"][np.ix_(*place)])
            if take.any():
                cells = tuple(np.broadcast_to(axis, take.shape)[take] for axis in np.ix_(*place))
                for name in MEASURED:
                    blocks[name][cells] = self.store.read(name, source)[take]
            if "paths_saved" in self.store.arrays:
                self._fill_paths(region, source, place, blocks)

    def _fill_paths(self, region: Region, source: Any, place: Any, blocks: dict[str, np.ndarray]) -> None:
        saved, new = self.store.read("paths_saved", source), self.target.arrays.get("u_path")
        old = self.store.arrays["u_path"]
        fields = [store.read("field").tolist() for store in (self.store, self.target) if new is not None]
        if new is None or new.shape[len(DIMS)] != old.shape[len(DIMS)] or fields[0] != fields[1]:
            self.left_behind[np.ix_(*source)] |= saved != 0
            return
        nodes = min(old.shape[-1], new.shape[-1])
        for offsets in np.argwhere(saved):
            origin, local = (
                tuple(int(axis[i]) for axis, i in zip(a, offsets, strict=True)) for a in (source, place)
            )
            paths = np.full((2, *new.shape[len(DIMS) :]), np.nan)
            paths[..., :nodes] = [self.store.read(name, origin)[..., :nodes] for name in ("u_path", "y_path")]
            self.target.write_paths(
                tuple(part.start + i for part, i in zip(region, local, strict=True)), paths
            )
            blocks["paths_saved"][local] = 1


def _rebuild(sweep: Sweep, folder: Folder) -> None:
    scratch = folder.work / "next.zarr"
    shutil.rmtree(scratch, ignore_errors=True)
    target = create_store(scratch, sweep)
    earlier = [
        path for path in (folder.store, *sorted(folder.set_aside.glob("*.zarr"))[::-1]) if path.exists()
    ]
    donors = {path: _Donor(path, target) for path in earlier}
    names = [name for name in ("paths_saved", *MEASURED) if name in target.arrays]
    for region in target.regions():
        if any(any(donor.overlaps(region)) for donor in donors.values()):
            blocks = {name: target.read(name, region) for name in names}
            for donor in donors.values():
                donor.fill(region, blocks)
            for name, block in blocks.items():
                target.write(name, region, block)
    for path in itertools.chain(
        scratch.rglob("zarr.json"), *(scratch.glob(f"{dim}/c*") for dim in (*DIMS, "time"))
    ):
        flush_to_disk(path)
    if folder.store in donors:
        aside = folder.set_aside / f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:6]}.zarr"
        folder.set_aside.mkdir(exist_ok=True)
        donors[aside] = donors.pop(folder.store)
        folder.store.rename(aside)
    scratch.rename(folder.store)
    for path, donor in donors.items():
        if count := int(donor.left_behind.sum()):
            log.info(
                f"{sweep.name}: {count:,} finished cells that this config does not cover are kept in {path}"
            )
        else:
            discard_folder(path, folder.work / "trash")
    if folder.set_aside.exists() and not any(folder.set_aside.iterdir()):
        folder.set_aside.rmdir()


def prepare(sweep: Sweep, folder: Folder) -> np.ndarray:
    """Returns where work is left to do."""
    with locked(
        folder.lock("store"), waiting_message=f"{folder.path}: waiting for another process to finish"
    ):
        if not folder.holds(sweep.digest):
            for markers in folder.markers.glob("*/"):
                if markers.name != sweep.digest:
                    shutil.rmtree(markers, ignore_errors=True)
            _rebuild(sweep, folder)
        pending = Store(folder.store).pending()
    log.info(f"{sweep.name}: {sweep.size:,} cells, {int(pending.sum()):,} to compute")
    return pending


def remove_litter(sweep: Sweep, folder: Folder) -> None:
    """Half-written chunks of killed writers, and the parts of cells that are now in the store."""
    with locked(folder.lock("store")):
        for path in folder.store.glob("*/*.partial"):
            path.unlink()
        if parts := list(folder.parts.glob("*.npz")):
            done = {
                sweep.cell(place).digest for place in np.argwhere(~Store(folder.store).pending()).tolist()
            }
            for path in parts:
                if path.name.partition("-")[0] in done:
                    path.unlink(missing_ok=True)
