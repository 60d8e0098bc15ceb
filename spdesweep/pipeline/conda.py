"""The environment for `--use-conda`. Snakemake builds it from a copy, so it may hold no relative path."""

import hashlib
import importlib.metadata
import json
import sys
from pathlib import Path

from spdesweep.files import replacing

_ROOT = Path(__file__).parents[2]


def conda_environment(folder: Path) -> Path:
    """A wheel has no source to install from. Snakemake lends it to the job, which needs the rest."""
    packages = [f"-e {_ROOT.as_uri()}"]
    if not (_ROOT / "pyproject.toml").exists():
        packages = [line for line in importlib.metadata.requires("spdesweep") or () if "extra ==" not in line]
    python = f"python={sys.version_info.major}.{sys.version_info.minor}"
    text = json.dumps(
        {"channels": ["conda-forge"], "dependencies": [python, "pip", {"pip": packages}]}, indent=1
    )
    path = folder / f"environment-{hashlib.sha256(text.encode()).hexdigest()[:12]}.yaml"
    if not path.exists():
        with replacing(path) as scratch:
            scratch.write_text(text)
    return path
