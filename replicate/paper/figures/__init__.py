"""The figures. They read a store and solve nothing, and matplotlib is imported only to draw."""

from replicate.paper.figures.catalogue import FIGURES, FigureSpec, draw, drawn_fields
from replicate.paper.figures.diagram import draw_diagram
from replicate.paper.figures.files import picture_path

__all__ = ["FIGURES", "FigureSpec", "draw", "draw_diagram", "drawn_fields", "picture_path"]
