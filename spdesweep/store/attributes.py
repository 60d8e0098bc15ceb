"""A store's root attributes. All its metadata follow from them, so they are believed only if sound."""

import json
import platform
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from spdesweep.errors import SweepError
from spdesweep.keys import digest_of
from spdesweep.version import FORMAT_VERSION, NUMERICS_VERSION, __version__

INTERNAL_GROUP = "internal"
_SUMMED = ("format_version", "spdesweep_version", "numerics_version", "config", "digest", "problems")
_FIRST_FORMAT_WITH_CHECKSUM = 3
# Earlier formats lack these.
_OF_THE_MACHINE = ("library_versions", "cpu")
_LIBRARIES = ("numpy", "scipy", "llvmlite", "xarray", "zarr", "dask")


def _checksum(attributes: Mapping[str, Any]) -> str:
    names = *_SUMMED, *(name for name in _OF_THE_MACHINE if name in attributes)
    return digest_of(*(attributes.get(name) for name in names))


def _machine() -> dict[str, str]:
    """Describe what decides the last bits of a result: the libraries, and the CPU that LLVM compiles for."""
    from spdesweep.jit.native import target

    versions = {"python": platform.python_version()} | {name: version(name) for name in _LIBRARIES}
    return {"library_versions": json.dumps(versions), "cpu": f"{platform.machine()} {target()[0]}"}


def attributes_of(config: str, digest: str, problems: list[str]) -> dict[str, Any]:
    """Make the attributes of a new store, from its config and the digests of that and of its problems."""
    values = FORMAT_VERSION, __version__, NUMERICS_VERSION, config, digest, json.dumps(problems)
    attributes = dict(zip(_SUMMED, values, strict=True)) | _machine()
    return attributes | {"checksum": _checksum(attributes)}


def _stated(group: Path) -> dict[str, Any]:
    """Read a group's attributes as they stand, or nothing if they name no format."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        attributes = json.loads((group / "zarr.json").read_bytes())["attributes"]
        if isinstance(attributes["format_version"], int):
            return dict(attributes)
    return {}


def _are_sound(attributes: Mapping[str, Any]) -> bool:
    if attributes["format_version"] >= _FIRST_FORMAT_WITH_CHECKSUM:
        return attributes.get("checksum") == _checksum(attributes)
    hashed = map(attributes.get, ("config", "numerics_version", "format_version"))
    return attributes.get("digest") == digest_of(*hashed)


def read_attributes(store: Path) -> dict[str, Any]:
    """Return a store's root attributes, or their spare copy if they are damaged; empty without a store."""
    if not store.exists():
        return {}
    sound = dict[str, Any]()
    newest = 0
    for attributes in filter(None, map(_stated, (store, store / INTERNAL_GROUP))):
        if _are_sound(attributes):
            sound = attributes
            newest = attributes["format_version"]
            break
        # A later format may have another kind of checksum.
        newest = max(newest, attributes["format_version"])
    if newest > FORMAT_VERSION:
        raise SweepError(
            f"{store}: has format_version {newest}, and this spdesweep reads up to {FORMAT_VERSION}. "
            "Upgrade spdesweep, or give the sweep another name."
        )
    if not sound:
        fix = "Run the sweep again to mend it" if store.name == "regions.zarr" else "Move it away"
        raise SweepError(f"{store}: not a spdesweep store, or its zarr.json is damaged. {fix}.")
    return sound
