"""Draw the pictures of docs/gallery.md from the examples' results: python docs/draw_gallery.py [results]"""

import io
import re
import sys
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image

from spdesweep import open_sweep, plot

DOCS = Path(__file__).parent
PICTURES: dict[str, Callable[[xr.Dataset], Figure]] = {
    "accuracy": lambda ds: plot.errors(ds, x="path_cost"),
    "axon": lambda ds: plot.distribution(ds, "arrival"),
    "burgers": lambda ds: plot.region_map(ds, x="param_nu"),
    "cahn_hilliard_neumann": lambda ds: plot.decay(ds.sel(theta=1), hue="dt"),
    "cahn_hilliard_square": lambda ds: plot.paths(ds.isel(scheme=0, dt=0)),
    "complex_ginzburg_landau": lambda ds: plot.paths(
        ds.isel(scheme=1, dt=0).sel(param_mu=1, field=["u.real"])
    ),
    "dean_kawasaki": lambda ds: plot.decay(ds, hue="dt"),
    "dib_square": lambda ds: plot.paths(ds.sel(param_C=3, dt=1e-3, field=["u"])),
    "dib_turing": lambda ds: plot.paths(ds.isel(scheme=0).sel(theta=1, dt=1e-3, field=["u"])),
    "discretisations": lambda ds: plot.errors(ds.isel(dt=0), x="dx", y="strong_error"),
    "driven_rod": lambda ds: plot.paths(ds.isel(scheme=0, dt=0)),
    "droplet": lambda ds: plot.observables(ds.isel(scheme=0, dt=0), hue="dx"),
    "fitzhugh_nagumo": lambda ds: plot.paths(ds.isel(scheme=0, dt=0).sel(theta=1, field=["u"])),
    "kuramoto_sivashinsky": plot.errors,
    "nagumo": plot.region_map,
    "neural_field": lambda ds: plot.distribution(ds, "centre"),
    "own_scheme": plot.errors,
    "reaction_network": lambda ds: plot.observables(ds.isel(dt=0), hue="scheme"),
    "schemes": plot.safe_steps,
    "schnakenberg": lambda ds: plot.decay(ds.isel(dt=0), hue="param_d"),
    "splitting": lambda ds: plot.errors(ds.isel(dx=0), y="strong_error"),
    "stochastic_heat": lambda ds: plot.region_map(ds.sel(noise="linear")),
    "vorticity": plot.paths,
    "quickstart": lambda ds: plot.region_map(
        ds.sel(model="ginzburg_landau", noise="linear", dx=1 / 32).isel(sigma=-1)
    ),
}


def save_small(figure: Figure, path: Path) -> None:
    """Save with a palette, which keeps the repository small."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=100)
    Image.open(full).convert("RGB").quantize(128, dither=Image.Dither.NONE).save(path, optimize=True)


def readme_paths() -> Figure:
    """Run the README's own lines."""
    exec(re.findall(r"```python\n(.*?)```", (DOCS.parent / "README.md").read_text(), re.DOTALL)[-1], {})
    return plt.gcf()


if __name__ == "__main__":
    save_small(readme_paths(), DOCS / "gallery" / "paths.png")
    results = Path(sys.argv[1] if len(sys.argv) > 1 else "results")
    for name, draw in PICTURES.items():
        save_small(draw(open_sweep(results / name)), DOCS / "gallery" / f"{name}.png")
