"""Figures, the HTML page and the printed answer, all made from a Dataset."""
