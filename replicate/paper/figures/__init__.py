"""The figures. They read a store and solve nothing, and matplotlib is imported only to draw."""

from replicate.paper.figures.catalogue import FIGURES, FigureSpec, draw, drawn_flows

__all__ = ["FIGURES", "FigureSpec", "draw", "drawn_flows"]
