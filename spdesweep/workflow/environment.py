"""The Python in which Snakemake runs the rules."""

import hashlib
import importlib.metadata
import json
import shlex
import sys
from pathlib import Path

from spdesweep.files import replacing

_ROOT = Path(__file__).parents[2]
_OWN_FILES = Path(".snakemake", "spdesweep")


def _kept(text: str, name: str, folder: Path) -> Path:
    path = folder / name.format(hashlib.sha256(text.encode()).hexdigest()[:12])
    if not path.exists():
        with replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8")
            scratch.chmod(0o755)
    return path


def shield_python_from_the_shell() -> None:
    """Give Python a plain path if need be, as Snakemake puts `sys.executable` into commands unquoted."""
    if (quoted := shlex.quote(sys.executable)) != sys.executable:
        sys.executable = str(_kept(f'#!/bin/sh\nexec {quoted} "$@"\n', "python-{}", _OWN_FILES))


def conda_environment(folder: Path = _OWN_FILES) -> Path:
    """Return the environment file for `--use-conda`, which builds from a copy and so needs absolute paths.

    A wheel has no source to install from. Snakemake lends it to the job, which needs the rest.
    """
    packages = [f"-e {_ROOT.as_uri()}"]
    if not (_ROOT / "pyproject.toml").exists():
        packages = [line for line in importlib.metadata.requires("spdesweep") or () if "extra ==" not in line]
    python = f"python={sys.version_info.major}.{sys.version_info.minor}"
    text = json.dumps(
        {"channels": ["conda-forge"], "dependencies": [python, "pip", {"pip": packages}]}, indent=1
    )
    return _kept(text, "environment-{}.yaml", folder).absolute()
