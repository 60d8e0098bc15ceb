"""The figures' fonts, and text that is wrapped to a measured width."""

import textwrap
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import matplotlib as mpl
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

# In the user's own figure each letter is rounded to pixels, which can widen a line by this factor.
_HINTING = 1.07

# One for each colour of a curve, so that curves also differ in a grey print.
DASHES: Any = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))

# Names are text, whatever dollar signs they hold. Unhinted text has one width at every resolution.
_TEXT: Any = {"text.usetex": False, "text.parse_math": False, "text.hinting": "no_hinting"}
# A title without a height would measure all ticks in each draw.
style = mpl.rc_context({**_TEXT, "axes.titley": 1.0})


class PaperFigure(Figure):
    """A figure whose layout holds at any resolution, and whose PDFs embed TrueType fonts, as journals ask."""

    def draw(self, renderer: RendererBase) -> None:
        with mpl.rc_context(_TEXT):
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, **_TEXT}):
            super().savefig(*arguments, **options)


@lru_cache(maxsize=4096)
def _points(line: str, size: float, family: tuple[str, ...]) -> float:
    font = FontProperties(family=list(family), size=size)
    return float(text_to_path.get_text_width_height_descent(line, font, ismath=False)[0])


def inches_of(text: str, size: float) -> float:
    """Measure the widest line of a text."""
    family = tuple(mpl.rcParams["font.family"])
    return max(_points(line, size, family) for line in text.split("\n")) * _HINTING / 72


def wrapped(text: str, inches: float, size: float) -> str:
    """Break a text into lines of at most this width."""
    lines = text
    letters = len(text)
    while letters > 1 and (width := inches_of(lines, size)) > inches:
        letters = min(letters - 1, max(1, int(1.05 * max(map(len, lines.split("\n"))) * inches / width)))
        lines = "\n".join(textwrap.fill(line, letters) for line in text.split("\n"))
    return lines


def listed(labels: Iterable[str], inches: float, size: float) -> str:
    """Join labels into lines that break between labels where they can."""
    lines: list[str] = []
    for label in labels:
        if lines and inches_of(joined := f"{lines[-1]}, {label}", size) <= inches:
            lines[-1] = joined
        else:
            lines += wrapped(label, inches, size).split("\n")
    return "\n".join(lines)
