"""Finding any text that leaves its figure or overlaps another."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text


def drawn_texts(figure):
    """Each text that is really drawn, with its box. Ticks out of view have labels too."""
    found, draw = {}, Text.draw

    def noting(text, renderer):
        if text.get_visible() and text.get_text().strip():
            found[id(text)] = text.get_text(), text.get_window_extent(renderer).frozen()
        return draw(text, renderer)

    Text.draw = noting
    try:
        FigureCanvasAgg(figure).draw()
    finally:
        Text.draw = draw
    return list(found.values())


def faults_of(figure):
    texts, page = drawn_texts(figure), figure.bbox.padded(0.5)
    faults = [
        f"{text!r} is cut" for text, box in texts if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    pairs = itertools.combinations(((text, box.padded(-0.5)) for text, box in texts), 2)
    faults += [f"{one!r} overlaps {other!r}" for (one, a), (other, b) in pairs if a.overlaps(b)]
    around = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes)), *figure.texts]
    for artist, axes in itertools.product(around, figure.axes):
        if artist.get_window_extent().padded(-0.5).overlaps(axes.bbox):
            faults.append(f"{artist} covers a panel")
    return faults + [
        "a panel is squeezed flat" for axes in figure.axes if min(axes.bbox.size) < 0.3 * figure.dpi
    ]


def assert_legible(figure):
    assert faults_of(figure) == []
