"""The config.yaml of a results folder, which runs as it stands."""

import json
import math
from pathlib import Path

import yaml

from spdesweep.config.schema import SweepSpec
from spdesweep.files import replacing
from spdesweep.store.folder import Folder
from spdesweep.sweep.sweep import Sweep
from spdesweep.version import __version__


def write_config(sweep: Sweep, folder: Folder) -> Path:
    """Write the resolved config, which holds the values of any files that it names."""
    keys = json.loads(sweep.json)
    ordered = {key: keys[key] for key in SweepSpec.model_fields if key in keys}
    text = yaml.safe_dump(
        {"sweeps": [ordered]}, sort_keys=False, allow_unicode=True, default_flow_style=None, width=math.inf
    )
    path = folder.path / "config.yaml"
    with replacing(path) as scratch:
        heading = (
            f"# The config of these results, as spdesweep {__version__} resolved it. Each run rewrites it.\n"
        )
        scratch.write_text(heading + text, encoding="utf-8")
    return path
