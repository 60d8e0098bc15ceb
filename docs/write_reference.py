"""Print docs/reference.md, from the public functions' signatures and docstrings."""

import inspect
import re
from typing import Any

import spdesweep

HEAD = """<!-- Written by `make docs` from the docstrings. -->

# Python reference

[Working in Python](xarray.md) shows these at work.
Each function of `spdesweep.plot` returns a Matplotlib `Figure`.
"""


def call_of(name: str, function: Any) -> str:
    own = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in own.parameters.values()]
    # Ruff formats code in Markdown too.
    return f"{name}{inspect.Signature(bare)}".replace("'", '"')


def section(name: str, value: Any) -> str:
    text, _, arguments = (inspect.getdoc(value) or "").partition("\n\nArgs:\n")
    if inspect.isclass(value):
        return f"## {name}\n\n{text}\n"
    rows = re.findall(r"(?m)^    (\w+): (.*(?:\n        .*)*)", arguments)
    if [argument for argument, _ in rows] != list(inspect.signature(value).parameters):
        raise SystemExit(f"The docstring of {name} must list each argument under Args.")
    table = "".join(f"| `{argument}` | {' '.join(meaning.split())} |\n" for argument, meaning in rows)
    return (
        f"## {name}\n\n```python\n{call_of(name, value)}\n```\n\n{text}\n\n| Argument | |\n|---|---|\n{table}"
    )


if __name__ == "__main__":
    names = [
        "run",
        "simulate",
        "open_sweep",
        "answer",
        "convergence_table",
        "stability_region",
        "SweepError",
        "ConfigError",
    ]
    public = {f"spdesweep.{name}": getattr(spdesweep, name) for name in names}
    public |= {f"spdesweep.plot.{name}": getattr(spdesweep.plot, name) for name in spdesweep.plot.__all__}
    print("\n".join([HEAD, *(section(name, value) for name, value in public.items())]), end="")
