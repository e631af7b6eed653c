"""Plots, one to a file, and the style that they share."""

from jaxrm._plots.demand_bands import demand
from jaxrm._plots.regret_curves import regret, scaling
from jaxrm._plots.style import BLUE, GREEN, ORANGE, PINK, SKY, VERMILION, axes, styles
from jaxrm._plots.text import add_fonts, literal

__all__ = [
    "BLUE", "GREEN", "ORANGE", "PINK", "SKY", "VERMILION",
    "add_fonts", "axes", "demand", "literal", "regret", "scaling", "styles",
]  # fmt: skip
