"""The schemes. Each is one file in this folder, which lists it under SCHEMES in the language of stages.py."""

import importlib
import pkgutil

from spdesweep.schemes.stages import Scheme


def _found() -> dict[str, Scheme]:
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "stages"]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return {scheme.name: scheme for module in modules for scheme in module.SCHEMES}


SCHEMES = _found()
