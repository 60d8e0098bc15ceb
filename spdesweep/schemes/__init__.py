"""Schemes: from the text of a step to its stages. The built-in ones are stated in the same text."""

import importlib
import pkgutil

from spdesweep.schemes import builtin
from spdesweep.schemes.scheme import Scheme


def _found() -> dict[str, Scheme]:
    names = [module.name for module in pkgutil.iter_modules(builtin.__path__)]
    modules = [importlib.import_module(f"{builtin.__name__}.{name}") for name in names]
    return {scheme.name: scheme for module in modules for scheme in module.SCHEMES}


SCHEMES = _found()
